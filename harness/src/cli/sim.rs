//! `pos-harness sim`, which builds a scenario from a file, a chaos seed and the flags, and simulates one seed or
//! many.

use std::{ops::Range, path::PathBuf, time::Duration};

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use simulator::internal::FORK;
use stake_file::internal::is_scenario;

use super::flags::{ChainFlags, OutputFlags};
use super::{Recording, read_stakes, tell};
use crate::{Catalog, Churn, Failure, InputError, Scenario, Simulator};

/// What `--crashes` sets [`Faults::crashes`](crate::Faults::crashes) to.
const CRASHES: f64 = 0.002;

#[derive(Args)]
pub(super) struct SimFlags {
    /// A scenario in TOML, as --save writes it; flags override it
    #[arg(value_name = "SCENARIO", conflicts_with = "chaos")]
    file: Option<PathBuf>,
    #[command(flatten)]
    chain: ChainFlags,
    /// Fixes the whole run [default: 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Run the seeds from A up to B, without B, on all cores
    #[arg(long, value_name = "A..B", value_parser = seeds, conflicts_with_all = ["seed", "out", "trace", "save"])]
    seeds: Option<Range<u64>>,
    /// Let the seed pick the size, stakes, mapping, churn, faults and attack; flags override it
    #[arg(long)]
    chaos: bool,
    /// δ, a fixed delay for every packet after GST [default: any up to Δ]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    delay: Option<Duration>,
    /// Or spread the processes over six regions of the world, 1 to 140 ms apart
    #[arg(long, conflicts_with = "delay")]
    wan: bool,
    /// The megabits a second that each process can send [default: any number]
    #[arg(long, value_name = "MBIT/S")]
    bandwidth: Option<std::num::NonZeroU32>,
    /// The longest that a disk takes to sync, within Δ; the seed then picks which processes run pipelined [default: no time]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    disk_latency: Option<Duration>,
    /// Until then: any delay, loss, duplication, reordering, partitions and clock drift
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    gst: Option<Duration>,
    /// The chance that a packet is lost, until GST or else until the load stops
    #[arg(long, value_name = "CHANCE", allow_negative_numbers = true)]
    loss: Option<f64>,
    /// Cut the power of correct processes at any write or send, for as long as --loss
    #[arg(long)]
    crashes: bool,
    /// The share of stake that is faulty [default with --attack: 0.33; with fork, between 1 − 2ρ and 1 − ρ for
    /// a protocol of resilience ρ]
    #[arg(long, value_name = "SHARE", allow_negative_numbers = true)]
    faulty: Option<f64>,
    /// silent, twins, censor, withhold, replay, garbage, flood, rush, double-vote or fork; on the reference
    /// protocols also equivocate, forge, slow or far-ahead [default: silent]
    #[arg(long, value_name = "NAME")]
    attack: Option<String>,
    /// With --eaac and --attack fork, split the network for longer than Δ′; the chain may then halt for good,
    /// but must not go on as two
    #[arg(long)]
    break_delta_prime: bool,
    /// Add this many faulty members with the least stake that gets a seat, which try to use up the memory, time and
    /// disk of the others
    #[arg(long, value_name = "N")]
    dust: Option<usize>,
    /// Halt the chain for good, and relaunch it without the faulty; they fork it with --attack fork, and otherwise
    /// leave [default --faulty: 0.5]
    #[arg(long)]
    relaunch: bool,
    /// Print every packet, step and crash on standard error
    #[arg(long)]
    trace: bool,
    /// Also write the scenario to this new file
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    #[command(flatten)]
    output: OutputFlags,
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let range = || {
        let (start, end) = text.split_once("..")?;
        let end = match end.strip_prefix('=') {
            Some(last) => last.parse::<u64>().ok()?.checked_add(1)?,
            None => end.parse().ok()?,
        };
        Some(start.parse().ok()?..end).filter(|range| !range.is_empty())
    };
    range().ok_or("expected a range with some seed in it, such as 0..100")
}

impl SimFlags {
    /// Takes back a scenario that came right after the files of `--stake`, and so among them.
    pub fn with_scenario(mut self) -> Self {
        if self.file.is_none() && !self.chaos && self.chain.stake.len() > 1 {
            self.file = self.chain.stake.pop_if(|last| last.is_file() && is_scenario(last));
        }
        self
    }

    pub fn run(&self, catalog: &Catalog) -> Result<bool, InputError> {
        let stakes = read_stakes(&self.chain)?;
        let saved = self.file.as_deref().map(Scenario::load).transpose()?.unwrap_or_default();
        let make = |seed| {
            let mut scenario = match self.chaos {
                true => Scenario::chaos(catalog, self.chain.protocol.as_deref(), seed)?,
                false => {
                    let mut scenario = saved.clone();
                    scenario.seed = seed;
                    scenario
                }
            };
            if self.chaos {
                self.chain.make_way(self.attack.as_deref() == Some(FORK), &mut scenario);
                if self.attack.is_some() {
                    (scenario.faults.faulty, scenario.window) = (None, None);
                }
                if self.relaunch {
                    (scenario.faults.attack, scenario.faults.faulty) = (None, None);
                    if scenario.churn == Churn::Replace {
                        scenario.churn = Churn::Drift;
                    }
                }
                if self.dust.is_some_and(|dust| dust > 0) {
                    (scenario.mapping, scenario.faults.faulty) = (None, None);
                }
            }
            self.chain.apply(stakes.as_ref(), &mut scenario);
            self.apply(&mut scenario);
            Ok(scenario)
        };
        let simulator = Simulator::new(catalog).trace(self.trace).out(self.output.out.clone());
        let mut recording = Recording::start(&self.output)?;
        let Some(seeds) = self.seeds.clone() else {
            let scenario = make(self.seed.unwrap_or(saved.seed))?;
            self.save
                .as_deref()
                .map_or(Ok(()), |path| scenario.check().and_then(|()| scenario.save(path)))?;
            let events = &mut |event| self.output.show(event);
            let report = simulator.run_recorded(&scenario, recording.timeline(), events)?;
            self.output.conclude(&report);
            if !report.ok {
                tell(format_args!(
                    "reproduce with: {} (add --trace to see it happen)",
                    command(scenario.seed)
                ));
            }
            recording.finish(&scenario, &report)?;
            return Ok(report.ok);
        };
        let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left");
        let bar = ProgressBar::new(seeds.end - seeds.start)
            .with_style(style.expect("the template is valid"));
        let done = |seed, failures: &[Failure]| {
            bar.inc(1);
            if let Some(failure) = failures.first() {
                bar.suspend(|| {
                    tell(format_args!(
                        "seed {seed} FAILED {failure}\n  reproduce with: {}",
                        command(seed)
                    ))
                });
            }
        };
        let sweep = simulator.sweep(seeds.clone(), make, done);
        bar.finish_and_clear();
        let sweep = sweep?;
        self.output.conclude(&sweep);
        if let Some(timeline) = recording.timeline() {
            // A seed fixes its run, so only this one need be recorded, in a second run.
            let scenario = make(sweep.failed_seeds.first().copied().unwrap_or(seeds.start))?;
            let report = simulator.run_recorded(&scenario, Some(timeline), &mut drop)?;
            recording.finish(&scenario, &report)?;
        }
        Ok(sweep.ok)
    }

    fn apply(&self, scenario: &mut Scenario) {
        let faults = &mut scenario.faults;
        faults.delay = self.delay.or(faults.delay.filter(|_| !self.wan));
        faults.wan = self.wan || (faults.wan && self.delay.is_none());
        faults.bandwidth = self.bandwidth.or(faults.bandwidth);
        faults.disk_latency = self.disk_latency.or(faults.disk_latency);
        faults.gst = self.gst.or(faults.gst);
        faults.loss = self.loss.or(faults.loss);
        faults.faulty = self.faulty.or(faults.faulty);
        faults.attack = self.attack.clone().or(faults.attack.take());
        faults.break_delta_prime |= self.break_delta_prime;
        faults.dust = self.dust.unwrap_or(faults.dust);
        faults.relaunch |= self.relaunch;
        faults.sleep |= !self.chaos && self.file.is_none();
        if self.crashes && faults.crashes == 0.0 {
            faults.crashes = CRASHES;
        }
    }
}

/// This process's command line, for one seed, and without the flags that write files.
fn command(seed: u64) -> String {
    let mut words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    let mut kept = Vec::new();
    while let Some(word) = words.next() {
        let flag = word.split('=').next().unwrap_or_default();
        if !["--seed", "--seeds", "--out", "--save", "--report"].contains(&flag) {
            let plain = !word.is_empty()
                && word.chars().all(|c| c.is_alphanumeric() || "-_./=".contains(c));
            kept.push(if plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) });
        } else if flag == word {
            words.next();
        }
    }
    format!("{} --seed {seed}", kept.join(" "))
}
