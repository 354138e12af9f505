//! The command line, which a team's binary gets through [`Node::main`].
//!
//! Each command is a struct of flags with a `run` method, in a module of its own. Clap turns the doc
//! comments of those flags into the text of `--help`.

mod check;
mod client;
mod error;
mod genesis;
mod keygen;
mod load;
mod local;
mod relaunch;
mod run;
mod sign_from;
mod wallet;

use std::{fmt::Display, io::Write, path::PathBuf, process::ExitCode};

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::node::{Application, Node};
use error::CommandError;

/// Runs a validator of a proof-of-stake chain, and talks to one.
///
/// It exits with 0 on success, 2 on bad input or files, 3 if the outcome is not known yet, and 1 on any other
/// failure. RUST_LOG sets what a node logs.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write keys, a genesis and configs for a chain on this machine
    Init(local::Init),
    /// Run a node until it is interrupted or terminated
    Run(run::Run),
    /// Do both, with all the nodes in this process
    Testnet(run::Testnet),
    /// Make the keys and the config of one node, and print what others need to know of it
    Keygen(keygen::Keygen),
    /// Make a genesis from public keys and stakes
    Genesis(genesis::MakeGenesis),
    /// Tell a stopped node whose signer.record was lost or restored from which epoch it may sign
    SignFrom(sign_from::SignFrom),
    /// Give a chain that has stopped for good a new start, at a stopped node
    Relaunch(relaunch::Relaunch),
    /// Send some of an account's balance to another
    Transfer(wallet::Transfer),
    /// Put some of an account's balance behind a validator, from the next epoch on
    Bond(wallet::Stake),
    /// Take back what an account has bonded
    Unbond(wallet::Stake),
    /// Vote, as a validator, for the protocol that the chain should run
    Vote(wallet::Vote),
    /// Check that a transaction is final, trusting only the genesis and its relaunches
    Check(check::Check),
    /// Submit transactions, and report throughput and latency
    Load(load::Load),
}

impl<S: Application> Node<S> {
    /// The whole `pos-node` command line. Unlike [`builder`](Self::builder), it takes over the process:
    /// it reads the arguments, handles signals and sets up logging.
    pub fn main(self) -> ExitCode {
        main(&self)
    }
}

fn main<S: Application>(node: &Node<S>) -> ExitCode {
    let program = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
    let name = program.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let cli = Cli::from_arg_matches(&Cli::command().name(name).get_matches());
    let outcome: Result<(), CommandError> = match cli.unwrap_or_else(|error| error.exit()).command {
        Command::Init(init) => init.run(node),
        Command::Run(run) => run.run(node),
        Command::Testnet(testnet) => testnet.run(node),
        Command::Keygen(keygen) => keygen.run(),
        Command::Genesis(genesis) => genesis.run(node),
        Command::SignFrom(sign_from) => sign_from.run::<S>(),
        Command::Relaunch(relaunch) => relaunch.run::<S>(),
        Command::Transfer(transfer) => transfer.run::<S>(),
        Command::Bond(stake) => stake.bond::<S>(),
        Command::Unbond(stake) => stake.unbond::<S>(),
        Command::Vote(vote) => vote.run(node),
        Command::Check(check) => check.run::<S>(),
        Command::Load(load) => load.run::<S>(),
    };
    outcome.map_or_else(
        |error| {
            _ = writeln!(std::io::stderr(), "error: {error}");
            ExitCode::from(error.exit_code())
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Prints a line. Unlike `println!`, it does not panic if standard output has been closed.
fn print(line: impl Display) {
    _ = writeln!(std::io::stdout(), "{line}");
}

fn parse_amount(text: &str) -> Result<stake::Stake, String> {
    let amount = text.parse().ok().filter(|amount| *amount > 0).map(stake::Stake);
    amount.ok_or_else(|| format!("{text:?} is not a whole number from 1 to 2^128 - 1"))
}
