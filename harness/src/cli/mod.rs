//! The `pos-harness` command line. It parses the flags, hands the work to the threads, the simulator or the stake
//! reader, and prints the outcome.

mod flags;
mod recording;
mod sim;
mod stake;
mod values;

use std::{fmt::Display, io::Write, path::PathBuf, process::ExitCode};

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use serde::Serialize;
use stake_file::internal::printable_lines;

use crate::{Catalog, Event, InputError, Scenario, StakeFile};
use flags::{ChainFlags, OutputFlags};
use recording::Recording;

/// Runs a permissioned BFT protocol as a proof-of-stake chain, and checks what it outputs.
///
/// With no command it runs a built-in chain for ten seconds. It exits with 0 if every check held, 1 if
/// one failed, and 2 on bad input.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run a chain in real time, with one thread a validator
    Run(Box<RunFlags>),
    /// Simulate a chain in virtual time, with faults and attacks that a seed fixes
    Sim(Box<sim::SimFlags>),
    /// Read the stakes in a chain's JSON or YAML, a table or a list, and print who holds how much
    Stake(stake::StakeFlags),
    /// Check an exported run from its files alone, and print who is guilty
    Verify {
        /// A folder that --out wrote
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args, Default)]
struct RunFlags {
    #[command(flatten)]
    chain: ChainFlags,
    #[command(flatten)]
    output: OutputFlags,
}

/// The whole `pos-harness` command line, for the protocols in `catalog`.
pub fn main(catalog: &Catalog) -> ExitCode {
    let program = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
    let name = program.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let cli = Cli::from_arg_matches(&Cli::command().name(name).get_matches());
    let outcome = match cli.unwrap_or_else(|error| error.exit()).command {
        None => run(catalog, &RunFlags::default()),
        Some(Command::Run(flags)) => run(catalog, &flags),
        Some(Command::Sim(flags)) => flags.with_scenario().run(catalog),
        Some(Command::Stake(flags)) => flags.run().map(|()| true),
        Some(Command::Verify { folder, json }) => crate::verify(&folder).map(|found| {
            OutputFlags { json, ..OutputFlags::default() }.conclude(&found);
            found.ok
        }),
    };
    match outcome {
        Ok(held) => ExitCode::from(u8::from(!held)),
        Err(error) => {
            tell(format_args!("error: {error}"));
            ExitCode::from(2)
        }
    }
}

fn run(catalog: &Catalog, RunFlags { chain, output }: &RunFlags) -> Result<bool, InputError> {
    let mut scenario = Scenario::default();
    chain.apply(read_stakes(chain)?.as_ref(), &mut scenario);
    let mut recording = Recording::start(output)?;
    let (out, events) = (output.out.as_deref(), &mut |event| output.show(event));
    let report =
        crate::threads::run_recorded(catalog, &scenario, out, recording.timeline(), events)?;
    output.conclude(&report);
    recording.finish(&scenario, &report)?;
    Ok(report.ok)
}

fn read_stakes(flags: &ChainFlags) -> Result<Option<StakeFile>, InputError> {
    let file = flags.stake_file()?;
    file.iter()
        .flat_map(|file| &file.warnings)
        .for_each(|warning| tell(format_args!("warning: {warning}")));
    Ok(file)
}

impl OutputFlags {
    fn show(&self, event: Event) {
        match event {
            Event::Note(note) => tell(format_args!("note: {note}")),
            Event::Trace(line) => tell(line),
            Event::Epoch(_) if self.json => {}
            Event::Epoch(epoch) => print(epoch),
            _ => unreachable!("this crate pins the version that has only those events"),
        }
    }

    fn conclude(&self, report: &(impl Serialize + Display)) {
        if self.json {
            print(serde_json::to_string(report).expect("a report is plain data"));
        } else {
            print(format_args!("\n{report}"));
        }
    }
}

/// A line on standard output, which cannot steer the terminal. A reader that has gone away is no reason to stop.
fn print(line: impl Display) {
    _ = writeln!(std::io::stdout(), "{}", printable_lines(&line.to_string()));
}

/// The same on standard error.
fn tell(line: impl Display) {
    _ = writeln!(std::io::stderr(), "{}", printable_lines(&line.to_string()));
}
