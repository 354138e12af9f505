//! The flags that describe a chain and its workload.

use std::num::{NonZeroU64, NonZeroUsize};
use std::{path::PathBuf, time::Duration};

use clap::Args;

use epoch_compiler::ChainRules;
use stake::Mapping;

use super::values::{ChurnFlag, HintFlags};
use crate::{EpochLength, InputError, Rate, Scenario, StakeFile};

#[derive(Args, Clone, Default)]
pub(super) struct ChainFlags {
    /// The inner protocol: tendermint or pbft, unless this binary has its own [default: the first]
    #[arg(long, value_name = "NAME")]
    pub protocol: Option<String>,
    /// Have every validator vote for this protocol in the first epoch, so that the chain changes to it
    #[arg(long, value_name = "NAME")]
    switch_to: Option<String>,
    /// The version of the chain's rules [default: 1]
    #[arg(long, value_name = "1|2")]
    rules: Option<ChainRules>,
    /// This many validators with equal stakes [default: seven uneven ones]
    #[arg(long, value_name = "N", conflicts_with_all = ["stake", "stake_column", "decimal_mark"])]
    validators: Option<usize>,
    /// Take names and stakes from a file, or its pages, as `stake` reads them; keys are generated
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub stake: Vec<PathBuf>,
    #[command(flatten)]
    hints: HintFlags,
    /// Keep only the N heaviest validators of the file
    #[arg(long, value_name = "N", requires = "stake", conflicts_with = "validators")]
    top: Option<NonZeroUsize>,
    /// How stake becomes permissioned ids: weighted, per-unit, tickets, or tickets:1/5 to name the
    /// share of stake that may be faulty [default: weighted, or tickets for a protocol of unit weights]
    #[arg(long)]
    mapping: Option<Mapping>,
    /// How stake moves between epochs [default: drift]
    #[arg(long)]
    churn: Option<ChurnFlag>,
    /// Add this many processes that never hold stake
    #[arg(long, value_name = "N")]
    followers: Option<usize>,
    /// Stop the load once this many epochs have closed
    #[arg(long, value_name = "N", conflicts_with = "duration")]
    epochs: Option<NonZeroU64>,
    /// Stop the load after this long, such as 10s
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Client transactions a second, over all processes
    #[arg(long, value_name = "N|max")]
    rate: Option<Rate>,
    /// The size of each [default: 128]
    #[arg(long, value_name = "BYTES")]
    tx_size: Option<usize>,
    /// Δ, the bound on a message's delay
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    delta: Option<Duration>,
    /// How long an epoch lasts; full is the paper's ℓ + Δ
    #[arg(long, value_name = "TIME|full")]
    epoch_length: Option<EpochLength>,
    /// Confirm each checkpoint, and recover from forks by slashing the guilty
    #[arg(long)]
    eaac: bool,
    /// Δ′, the bound on delay that must always hold for that [default: 20Δ in run, 600Δ in sim]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, requires = "eaac")]
    delta_prime: Option<Duration>,
    /// Sign with a fresh key in each epoch, and erase the old
    #[arg(long)]
    key_erasure: bool,
}

#[derive(Args, Clone, Default)]
pub(super) struct OutputFlags {
    /// Print one JSON object on standard output, and nothing else there
    #[arg(long)]
    pub json: bool,
    /// Write genesis.json, certificates.jsonl, log.hex and evidence.json to this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Write a page that shows the run and needs no network; with --seeds, the first that fails, or else the first
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
}

impl ChainFlags {
    /// The validators of `--stake`, cut to `--top`.
    pub fn stake_file(&self) -> Result<Option<StakeFile>, InputError> {
        let read = || StakeFile::read_pages(&self.stake, &self.hints.hints());
        let mut file = (!self.stake.is_empty()).then(read).transpose()?;
        file.iter_mut().zip(self.top).for_each(|(file, top)| file.validators.truncate(top.get()));
        Ok(file)
    }

    /// Drops from a scenario of chaos whatever could not go with these flags.
    pub fn make_way(&self, forks: bool, scenario: &mut Scenario) {
        if self.eaac || forks || self.delta.is_some() || self.epoch_length.is_some() {
            (scenario.eaac, scenario.delta_prime) = (false, None);
        }
        // Short epochs are too short for EAAC, and leave no time for a split within the evidence window.
        scenario.epoch_length = scenario.epoch_length.filter(|_| !self.eaac && !forks);
        if self.eaac || self.mapping.is_some() || self.switch_to.is_some() {
            scenario.mapping = scenario.mapping.filter(|mapping| *mapping == Mapping::PerUnit);
            scenario.eaac &= !matches!(self.mapping, Some(Mapping::Tickets(_)));
            scenario.delta_prime = scenario.delta_prime.filter(|_| scenario.eaac);
            // The share that is tolerated may be another.
            (scenario.switch_to, scenario.faults.faulty) = (None, None);
        }
        if self.rules == Some(ChainRules::V2) {
            // Chaos has Δ′ = Δ. Version 2 needs 20Δ, and epochs must last over 4Δ′.
            let fits = |delta_prime: &Duration| match scenario.epoch_length {
                Some(EpochLength::Exactly(length)) => length > *delta_prime * 4,
                _ => true,
            };
            scenario.delta_prime = scenario.delta_prime.map(|delta| delta * 20).filter(fits);
            scenario.eaac = scenario.delta_prime.is_some();
        } else if self.delta_prime.is_some() {
            // Version 2 may refuse that Δ′.
            scenario.rules = 1;
        }
        if let Some(delta) = self.delta {
            scenario.faults.delay = scenario.faults.delay.map(|delay| delay.min(delta));
        }
        if self.eaac && forks {
            // A long spell of asynchrony, or a drifting clock, would break Δ′.
            let most =
                self.delta_prime.map_or(Duration::from_secs(10), |delta_prime| delta_prime / 6);
            (scenario.faults.gst, scenario.faults.clock_drift) =
                (scenario.faults.gst.min(Some(most)), None);
        }
    }

    /// Sets in `scenario` whatever was given.
    pub fn apply(&self, file: Option<&StakeFile>, scenario: &mut Scenario) {
        if file.is_some() || self.validators.is_some() {
            scenario.validators = self.validators;
            (scenario.names, scenario.stakes) =
                file.into_iter().flat_map(|file| file.validators.clone()).unzip();
        }
        if self.epochs.is_some() || self.duration.is_some() {
            (scenario.epochs, scenario.duration) = (self.epochs, self.duration);
        }
        scenario.protocol = self.protocol.clone().or(scenario.protocol.take());
        scenario.rules = self.rules.map_or(scenario.rules, |rules| rules.version());
        scenario.mapping = self.mapping.or(scenario.mapping);
        scenario.switch_to = self.switch_to.clone().or(scenario.switch_to.take());
        scenario.churn = self.churn.map_or(scenario.churn, ChurnFlag::churn);
        scenario.followers = self.followers.unwrap_or(scenario.followers);
        scenario.rate = self.rate.or(scenario.rate);
        scenario.tx_size = self.tx_size.unwrap_or(scenario.tx_size);
        scenario.delta = self.delta.or(scenario.delta);
        scenario.epoch_length = self.epoch_length.or(scenario.epoch_length);
        scenario.eaac |= self.eaac;
        scenario.delta_prime = self.delta_prime.or(scenario.delta_prime);
        scenario.key_erasure |= self.key_erasure;
    }
}
