//! Hands each output of a correct process to the checkers that it concerns.

mod epochs;
mod progress;
mod recording;
mod relaunch;
mod summary;
mod warnings;

use std::collections::{BTreeMap, BTreeSet};
use std::{path::Path, sync::Arc, time::Duration};

use certify::{Epoch, Ruling, Sequence};
use epoch_compiler::{Finalized, Output};
use log_core::Digest;
use protocol_kit::internal::ShortDuration;

use super::accountability::Accountability;
use super::branches::Branches;
use super::consistency::{Consistency, OutputKind, Restart};
use super::{Claim, Failure, latencies::Latencies, signature_cache, transactions::Transactions};
use crate::{Event, InputError, export::Export, timeline::Timeline, world::World};

/// Watches a run, keeps its verdicts and makes its report.
#[doc(hidden)]
pub struct Observer<'a> {
    world: &'a World,
    events: &'a mut dyn FnMut(Event),
    export: Option<Export>,
    /// The timeline to record on. Only a run that writes a report page has one.
    pub(crate) timeline: Option<&'a mut Timeline>,
    pub(crate) consistency: Consistency,
    pub(crate) transactions: Transactions,
    pub(crate) accountability: Accountability,
    /// `None` unless forks are expected.
    branches: Option<Branches>,
    /// Whether a fork has stopped the chain for good, as it may when Δ′ is broken.
    progress_waived: bool,
    /// The main log, kept if a recovery or a relaunch may have to retract some of it.
    history: Vec<Finalized>,
    /// The load goes on until this many epochs have closed, to show that the chain works after it has gone back.
    pub(crate) least_epochs: u64,
    /// The length that the main log had each time that it went back.
    pub(crate) went_back_to: Vec<u64>,
    pub(crate) checked: Vec<Claim>,
    failures: Vec<Failure>,
    notes: BTreeSet<String>,
    /// For each checkpoint, when its oldest accepted transaction was submitted.
    pub(crate) oldest: Vec<Option<Duration>>,
    /// The longest ℓ and epoch length so far.
    pub(crate) liveness_bound: Duration,
    pub epoch_length: Duration,
    /// When the current epoch opened, and how many transactions were final then.
    pub opened: (Duration, u64),
    last_transaction: Duration,
    handovers: Latencies,
    /// The digest of the protocol of each epoch after the first.
    protocols: BTreeMap<Epoch, Digest>,
}

impl<'a> Observer<'a> {
    pub fn new(
        world: &'a World,
        out: Option<&Path>,
        events: &'a mut dyn FnMut(Event),
    ) -> Result<Self, InputError> {
        // The checker has its own cache, so it verifies each signature once, however many certificates hold it.
        let first = world
            .first_epoch
            .clone()
            .with_signature_cache(Some(Arc::new(signature_cache::VerifiedSignatures::default())));
        Ok(Self {
            world,
            events,
            export: out.map(|folder| Export::create(folder, &world.genesis)).transpose()?,
            timeline: None,
            consistency: Consistency::new(first, world.actors.len(), world.forks_expected),
            transactions: Transactions::new(world),
            checked: Claim::of(world),
            accountability: Accountability::default(),
            branches: world.forks_expected.then(|| Branches::new(world.actors.len())),
            progress_waived: false,
            history: Vec::new(),
            least_epochs: 0,
            went_back_to: Vec::new(),
            failures: Vec::new(),
            notes: BTreeSet::new(),
            oldest: Vec::new(),
            liveness_bound: Duration::ZERO,
            epoch_length: Duration::ZERO,
            opened: (Duration::ZERO, 0),
            last_transaction: Duration::ZERO,
            handovers: Latencies::default(),
            protocols: BTreeMap::new(),
        })
    }

    /// Keeps the first failure of each claim.
    pub fn fail(&mut self, failure: Failure) {
        // A claim can fail where it was not expected to apply, as when a run without a fork attack forks.
        if !self.checked.contains(&failure.claim) {
            self.checked.push(failure.claim.clone());
        }
        if !self.has_broken(&failure.claim) {
            self.failures.push(failure);
        }
    }

    fn has_broken(&self, claim: &Claim) -> bool {
        self.failures.iter().any(|failure| failure.claim == *claim)
    }

    pub fn has_failed(&self) -> bool {
        !self.failures.is_empty()
    }

    /// Tells the user something, once.
    pub fn note(&mut self, note: String) {
        if self.notes.insert(note.clone()) {
            self.timeline.iter_mut().for_each(|timeline| timeline.note(&note));
            (self.events)(Event::Note(note));
        }
    }

    pub(crate) fn tell(&mut self, event: Event) {
        (self.events)(event);
    }

    /// The paper's 2Δ + 2ℓ.
    pub fn bound(&self) -> Duration {
        self.liveness_bound.saturating_add(self.world.delta()).saturating_mul(2)
    }

    /// Notes that `process` took `count` more client transactions.
    pub fn submit(&mut self, process: usize, count: usize, at: Duration) {
        self.transactions.submit(process, count, at);
    }

    /// The latest checkpoint of the main log.
    pub fn sequence(&self) -> Sequence {
        self.consistency.sequence()
    }

    /// The latest checkpoint that `process` has output.
    pub fn reached(&self, process: usize) -> Sequence {
        self.consistency.reached(process)
    }

    /// Takes in all of a correct process's output but its packets.
    pub fn observe(&mut self, process: usize, at: Duration, output: &Output) {
        output.accepted.iter().for_each(|batch| self.transactions.accept(batch));
        for pace in output.entered.iter().filter_map(|start| start.pace) {
            self.liveness_bound = self.liveness_bound.max(pace.liveness_bound);
            self.epoch_length = self.epoch_length.max(pace.length);
        }
        output.entered.iter().for_each(|start| self.check_excluded(&start.epoch));
        output.recovered.iter().for_each(|recovery| self.recover(process, at, &recovery.ruling));
        output.finalized.iter().for_each(|finalized| self.finalize(process, at, finalized));
        for accusation in &output.accusations {
            let judged = self.accountability.accuse(
                (process, at),
                accusation,
                self.consistency.log_of(process),
                self.world,
            );
            judged.unwrap_or_else(|failure| self.fail(failure));
        }
        output.warnings.iter().for_each(|warning| self.judge(process, warning));
    }

    pub(crate) fn finalize(&mut self, process: usize, at: Duration, finalized: &Finalized) {
        // After a failure the one true log is no longer known.
        if self.has_failed() {
            return;
        }
        if let Some(branches) = &mut self.branches {
            branches.finalize(process, finalized.segment.certificate.checkpoint());
        }
        match self.consistency.output((process, &self.world.actors[process].name), finalized) {
            Err(failure) => self.fail(failure),
            Ok(OutputKind::First) => self.append(process, at, finalized),
            Ok(OutputKind::Again) => self.measure(process, at, finalized),
            Ok(OutputKind::Fork(epoch)) => self.accountability.diverge(&epoch, at),
            Ok(OutputKind::Astray) => {}
        }
    }

    /// Takes in that a correct process has gone back by `ruling`.
    pub(crate) fn recover(&mut self, process: usize, at: Duration, ruling: &Ruling) {
        let name = &self.world.actors[process].name;
        let restart = self.consistency.recover((process, name), ruling);
        if let Some(branches) = &mut self.branches {
            branches.restart(process, self.consistency.reached(process), &ruling.verdict);
        }
        match restart {
            Ok(Restart::First) => {}
            Ok(Restart::Again) => return,
            Ok(Restart::Rival) if self.world.breaks_delta_prime => {
                return self.note("correct processes restart by different rulings".into());
            }
            Ok(Restart::Rival) => {
                let detail = format!("{name} went back, but by another verdict than others did");
                return self.fail(Claim::Recovery.failed(detail));
            }
            Err(failure) => return self.fail(failure),
        }
        let log = self.consistency.log();
        let (sequence, epochs) = (
            log.sequence(),
            (log.epoch_at(ruling.verdict.epoch).unwrap_or(log.epoch()), log.epoch()),
        );
        let judged = self.accountability.recover(ruling, epochs, at, self.world);
        judged.unwrap_or_else(|failure| self.fail(failure));
        let restart = ruling.verdict.restart.iter().map(|restart| restart.protocol);
        self.protocols
            .extend(restart.map(|protocol| (self.consistency.log().epoch().number(), protocol)));
        self.record_recovery(ruling.verdict.epoch, at);
        self.export.iter_mut().for_each(|export| export.recover(sequence, ruling));
        self.go_back(at, 1);
        self.note(format!(
            "epoch {} is undone at {}, and the guilty are slashed",
            ruling.verdict.epoch,
            ShortDuration(at)
        ));
    }

    /// Retracts what the main log has just lost, and asks for `more_epochs` to close.
    fn go_back(&mut self, at: Duration, more_epochs: u64) {
        let kept = self.consistency.sequence().0 as usize;
        self.went_back_to.push(self.consistency.log().head().len);
        self.oldest.truncate(kept);
        self.history.drain(kept..).for_each(|undone| self.transactions.retract(&undone.segment));
        self.opened = (at, self.transactions.finalized);
        self.least_epochs = self.closed_epochs() + more_epochs;
    }

    /// Fails the run once the logs of `running` processes have been in conflict for longer than `grace`.
    pub(crate) fn check_branches(&mut self, running: &[usize], now: Duration, grace: Duration) {
        if let Some(branches) = &mut self.branches
            && let Some(pair) = branches.lasting_conflict(running, now, grace)
        {
            let [one, other] = pair.map(|process| &self.world.actors[process].name);
            self.fail(Claim::NoLastingFork.failed(format!(
                "at {} neither {one} nor {other} is halted, although they have been able to talk for {}",
                ShortDuration(now),
                ShortDuration(grace)
            )));
        }
    }

    fn measure(&mut self, process: usize, at: Duration, finalized: &Finalized) {
        let scatter = self.timeline.as_mut().map(|timeline| &mut timeline.finalized);
        self.transactions.measure(process, &finalized.segment, at, scatter);
    }

    /// Takes in a segment that no process had output before.
    fn append(&mut self, process: usize, at: Duration, finalized: &Finalized) {
        self.measure(process, at, finalized);
        self.history.extend(self.world.may_go_back().then(|| finalized.clone()));
        let oldest =
            self.transactions.append(&finalized.segment, at).map_err(|failure| self.fail(failure));
        self.oldest.push(oldest.ok().flatten());
        if let Ok(Some(_)) = oldest {
            self.last_transaction = at;
        }
        self.export.iter_mut().for_each(|export| export.append(finalized));
        self.follow_epochs(at, finalized);
    }
}
