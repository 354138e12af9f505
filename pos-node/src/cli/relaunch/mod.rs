//! The command `relaunch`, by which the operators of a chain that has stopped for good agree on a new start.
//!
//! [`RelaunchPlan`] does the work on the store. This module adds what belongs to a node's folder: it [saves](export)
//! what is dropped, and writes `relaunches.json`. `docs/relaunch.md` gives the procedure.

mod export;
mod report;

use std::collections::BTreeMap;
use std::{path::PathBuf, time::SystemTime};

use certify::{Epoch, Sequence, ValidatorId};
use clap::Args;
use epoch_compiler::{ChainRules, Key, Records, RelaunchError, RelaunchPlan, RelaunchTerms, Table};

use super::{error::CommandError, print};
use crate::home::{Home, read_genesis};
use crate::keys::{Card, parse_id};
use crate::{driver::read_options, error::Error, node::Application, relaunches, store::DiskStore};
use report::{Outcome, Report};

#[derive(Args)]
#[command(
    after_help = "Every operator must give the same flags, and get the same id. See docs/relaunch.md."
)]
pub(super) struct Relaunch {
    /// The folder of a node that is stopped
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// The last checkpoint that stays final [default: this node's last]
    #[arg(long, value_name = "SEQUENCE")]
    at: Option<u64>,
    /// A validator that never gets a seat again, and keeps its stake; may be repeated
    #[arg(long, value_name = "ID", value_parser = parse_id)]
    without: Vec<ValidatorId>,
    /// Drop the certificates and votes that come after the checkpoint. They are saved to a file first
    #[arg(long)]
    discard: bool,
    /// The version of the rules from now on [default: as before]
    #[arg(long, value_name = "VERSION")]
    rules: Option<ChainRules>,
    /// The number of the new epoch, if the operators get different ones; give the highest [default: the lowest
    /// that is safe]
    #[arg(long, value_name = "N")]
    epoch: Option<u64>,
    /// Under key erasure, a card that this command has printed at some node; may be repeated
    #[arg(long, value_name = "CARD")]
    key: Vec<Card>,
    /// Print the relaunch, but do not make it
    #[arg(long)]
    dry_run: bool,
    /// Print the same as JSON
    #[arg(long)]
    json: bool,
}

impl Relaunch {
    pub fn run<S: Application>(&self) -> Result<(), CommandError> {
        let (home, terms) = (Home(self.home.clone()), self.terms()?);
        let config = home.config()?;
        let genesis = read_genesis::<S>(&home.genesis_path())?;
        let chain = genesis.id()?;
        let mut store = DiskStore::open(&home.0, home.id()?, chain)?;
        let mut options = read_options(&home, &config, &genesis)?;
        options.sign_from = sign_from_after_relaunch(&store)?;
        let explain = |error| self.explain(error);
        let mut plan =
            RelaunchPlan::new(&genesis, &options, &terms, &mut store).map_err(explain)?;
        let mut report = Report::new(plan.relaunch().clone(), plan.rules());
        let checkpoints = options.relaunches.iter().map(|it| it.sequence);
        report.earlier = checkpoints.filter(|at| *at < report.relaunch.sequence).max();
        if plan.is_done() {
            report.outcome = Outcome::MadeBefore;
        } else if self.dry_run {
            report.outcome = Outcome::NotMade;
        }
        if self.discard || self.dry_run {
            let dropped = plan.discard();
            report.dropped = (!dropped.is_empty()).then(|| dropped.to_string());
            if report.dropped.is_some() && !self.dry_run {
                report.export = Some(export::save(&home, chain, &report.relaunch, dropped)?);
            }
        }
        if !self.dry_run {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let crossed = plan.carry_out(now).map_err(explain)?;
            // The file comes last. A node that found a relaunch there first would cross it without saving what it drops.
            // And a file that goes on to later relaunches stays, since the node has yet to reach those.
            if !options.relaunches.starts_with(&crossed) {
                let replaced = options.relaunches.iter().filter(|it| !crossed.contains(it));
                report.replaced = replaced.map(certify::Relaunch::id).collect();
                relaunches::write(&home.relaunches_path(), chain, crossed)?;
            }
        }
        print(if self.json { report.to_json().to_string() } else { report.to_string() });
        Ok(())
    }

    fn terms(&self) -> Result<RelaunchTerms, CommandError> {
        let mut keys = BTreeMap::new();
        for Card { id, signing } in &self.key {
            if keys.insert(*id, *signing).is_some_and(|other| other != *signing) {
                return Err(CommandError::flag("key", format!("{id} is given two keys")));
            }
        }
        let mut terms = RelaunchTerms::default();
        terms.at = self.at.map(Sequence);
        terms.without = self.without.iter().copied().collect();
        terms.rules = self.rules;
        terms.epoch = self.epoch.map(Epoch);
        terms.keys = keys;
        Ok(terms)
    }

    /// Names the flag that is wrong or missing, and says what to do.
    fn explain(&self, error: RelaunchError) -> CommandError {
        const COPY: &str = "copy relaunches.json into the folder from a node that has made the relaunch, and start";
        if let RelaunchError::Local(cause) = error {
            return Error::from(cause).into();
        }
        let (flag, advice) = match &error {
            RelaunchError::NoLog => ("home", format!(". Instead, {COPY}")),
            RelaunchError::NotReached { .. } => ("at", format!(". This node lags, so {COPY}")),
            RelaunchError::NotKept(_) => ("at", format!(". Move data/ away, {COPY}")),
            RelaunchError::UnknownValidator(id) if !self.without.contains(id) => {
                ("key", String::new())
            }
            RelaunchError::UnknownValidator(_) | RelaunchError::NobodyLeft => {
                ("without", String::new())
            }
            RelaunchError::Rules(_) | RelaunchError::EarlierRules => ("rules", String::new()),
            RelaunchError::Epoch { .. } => ("epoch", ". Every operator must give the same".into()),
            RelaunchError::NoErasure => ("key", String::new()),
            RelaunchError::KeyErased { id, key } => {
                let card = Card { id: *id, signing: **key };
                ("key", format!(". Every operator, and you too, must add --key {card}"))
            }
            RelaunchError::WouldDrop(_) => (
                "discard",
                ". If another node has a later checkpoint that can stay, relaunch there. If you mean to drop this, give this \
                 flag, which saves what is dropped to a file"
                    .into(),
            ),
            _ => return CommandError::Refused(error.to_string()),
        };
        CommandError::flag(flag, format!("{error}{advice}"))
    }
}

/// The first epoch that the store will let the node sign in. A relaunch removes the cases of the forked epochs that it
/// discards, and the store never signs in or before an epoch whose case is gone.
fn sign_from_after_relaunch(store: &DiskStore) -> Result<Epoch, Error> {
    let cases = store.keys(Key::span(Table::Cases, 0..=u64::MAX)).map_err(Error::store)?;
    let after_cases = cases.last().map_or(Epoch(1), |last| Epoch(last.number).next());
    Ok(store.sign_from().max(after_cases))
}
