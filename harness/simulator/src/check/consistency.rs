//! Checks every output against a log that it verifies for itself, from the genesis.

use certify::{
    CertifiedLog, Checkpoint, EpochCommittee, Relaunch, Ruling, RulingOutcome, Sequence, Succession,
};
use epoch_compiler::Finalized;
use log_core::{Batch, Digest, Hasher};

use super::{Claim, Failure};

/// Tracks each process's log against the *main* log, which holds, at each checkpoint, whatever a correct process
/// output first.
pub(crate) struct Consistency {
    first: EpochCommittee,
    log: CertifiedLog,
    /// The epochs that have closed in it, and the current one.
    epochs: Vec<EpochCommittee>,
    checkpoints: Vec<(Checkpoint, Added)>,
    recoveries: Vec<Digest>,
    relaunch: Option<Relaunch>,
    /// The first checkpoint at which a correct process has left the main log.
    diverged_at: Option<Sequence>,
    processes: Vec<Process>,
}

struct Process {
    reached: Sequence,
    recoveries: usize,
    /// Whether this process's log has stopped being a prefix of the main log.
    astray: bool,
    /// Whether it has followed a restart that the main log has not. If so, it never rejoins the main log.
    rival: bool,
    /// Its own log, where forks are expected.
    branch: Option<CertifiedLog>,
}

/// Digests of what a checkpoint added: its entries, and what follows if it closes an epoch.
struct Added {
    by_batches: Digest,
    by_ids: Digest,
}

impl Added {
    fn of(finalized: &Finalized) -> Self {
        Self { by_batches: Self::by_batches(finalized), by_ids: Self::by_ids(finalized) }
    }

    /// Whether `finalized` added the same entries. They are nearly always in the same batches, so the batches'
    /// digests, which are already computed, are compared first.
    fn is_in(&self, finalized: &Finalized) -> bool {
        self.by_batches == Self::by_batches(finalized) || self.by_ids == Self::by_ids(finalized)
    }

    fn by_batches(finalized: &Finalized) -> Digest {
        Self::digest(finalized, |hasher, batch| hasher.digest(&batch.digest()))
    }

    fn by_ids(finalized: &Finalized) -> Digest {
        Self::digest(finalized, |hasher, batch| hasher.digests(batch.ids()))
    }

    fn digest(
        finalized: &Finalized,
        add: impl for<'a> Fn(&'a mut Hasher, &Batch) -> &'a mut Hasher,
    ) -> Digest {
        let mut hasher = Hasher::new("output");
        hasher.digest(&finalized.succession.as_ref().map(Succession::digest).unwrap_or_default());
        finalized.segment.batches.iter().fold(&mut hasher, add).finish()
    }
}

/// How one output of a process relates to the main log.
pub(crate) enum OutputKind {
    /// It extends the main log.
    First,
    Again,
    /// It leaves the main log, in this epoch.
    Fork(EpochCommittee),
    /// It is on another branch.
    Astray,
}

/// How a process's restart relates to the main log.
pub(crate) enum Restart {
    /// The main log follows it.
    First,
    Again,
    /// Others have restarted by another verdict, or it restarts an epoch of another branch.
    Rival,
}

impl Consistency {
    pub fn new(first: EpochCommittee, processes: usize, forks_expected: bool) -> Self {
        let log = CertifiedLog::new(first.clone());
        let process = |_| Process {
            reached: Sequence(0),
            recoveries: 0,
            astray: false,
            rival: false,
            branch: forks_expected.then(|| log.clone()),
        };
        Self {
            processes: (0..processes).map(process).collect(),
            log,
            epochs: vec![first.clone()],
            first,
            checkpoints: Vec::new(),
            recoveries: Vec::new(),
            relaunch: None,
            diverged_at: None,
        }
    }

    pub fn log(&self) -> &CertifiedLog {
        &self.log
    }

    /// The log that this process is on.
    pub fn log_of(&self, process: usize) -> &CertifiedLog {
        self.processes[process].branch.as_ref().unwrap_or(&self.log)
    }

    pub fn epochs(&self) -> &[EpochCommittee] {
        &self.epochs
    }

    /// The last checkpoint of the main log.
    pub fn sequence(&self) -> Sequence {
        self.log.sequence()
    }

    pub fn reached(&self, process: usize) -> Sequence {
        self.processes[process].reached
    }

    pub fn is_astray(&self, process: usize) -> bool {
        self.processes[process].astray
    }

    pub fn recoveries(&self) -> usize {
        self.recoveries.len()
    }

    pub fn recoveries_of(&self, process: usize) -> usize {
        self.processes[process].recoveries
    }

    pub fn checkpoint(&self, sequence: Sequence) -> Option<&Checkpoint> {
        self.checkpoints
            .get((sequence.0 as usize).checked_sub(1)?)
            .map(|(checkpoint, _)| checkpoint)
    }

    /// Whether the main log has just this checkpoint, with these entries.
    pub fn holds(&self, finalized: &Finalized) -> bool {
        let checkpoint = finalized.segment.certificate.checkpoint();
        let known = self.checkpoints.get(checkpoint.sequence.0 as usize - 1);
        known.is_some_and(|(first, added)| first == checkpoint && added.is_in(finalized))
    }

    /// The last checkpoint of the main log that no correct process has contradicted.
    pub fn last_common(&self) -> Sequence {
        self.diverged_at.map_or(self.sequence(), |first| Sequence(first.0 - 1))
    }

    pub fn relaunch(&self) -> Option<&Relaunch> {
        self.relaunch.as_ref()
    }

    /// Takes the main log back to `relaunch` and across it, with every process that has got that far. `kept` is the main
    /// log up to its checkpoint.
    pub fn cross(&mut self, relaunch: &Relaunch, kept: &[Finalized]) -> Result<(), Failure> {
        let mut log = CertifiedLog::new(self.first.clone());
        let crossed = kept.iter().try_for_each(|Finalized { segment, succession, .. }| {
            log.extend(segment.ids(), &segment.certificate, succession.as_ref())
        });
        let crossed = crossed.and_then(|()| log.relaunch(relaunch));
        crossed.map_err(|cause| Claim::Relaunch.failed(format!("it is off the log: {cause}")))?;
        self.checkpoints.truncate(kept.len());
        self.epochs.retain(|epoch| epoch.number() < relaunch.ended);
        self.epochs.push(log.epoch().clone());
        for process in self.processes.iter_mut().filter(|it| it.reached >= relaunch.sequence) {
            process.reached = relaunch.sequence;
            process.astray = false;
            process.branch = process.branch.as_ref().map(|_| log.clone());
        }
        self.log = log;
        self.relaunch = Some(relaunch.clone());
        Ok(())
    }

    /// Checks one output of the process `name`.
    pub fn output(
        &mut self,
        (process, name): (usize, &str),
        finalized: &Finalized,
    ) -> Result<OutputKind, Failure> {
        let Finalized { start, segment, succession, .. } = finalized;
        let (certificate, last) = (&segment.certificate, self.reached(process));
        let checkpoint = certificate.checkpoint();
        let own = self.processes[process]
            .branch
            .as_ref()
            .map(|branch| (branch.head().len, branch.epoch().clone()));
        let len = own
            .as_ref()
            .map_or_else(|| self.checkpoint(last).map_or(0, |c| c.head.len), |(len, _)| *len);
        if checkpoint.sequence != last.next() || start.0 != len {
            let found = format!("checkpoint {} from entry {start}", checkpoint.sequence);
            return Err(Claim::NoRollBack.failed(format!(
                "{name} output {found}, after checkpoint {last} of {len} entries"
            )));
        }
        let uncertified = |cause: &dyn std::fmt::Display| {
            Claim::FullyCertified
                .failed(format!("checkpoint {} at {name}: {cause}", checkpoint.sequence))
        };
        let extend = |log: &mut CertifiedLog| {
            log.extend(segment.ids(), certificate, succession.as_ref())
                .map_err(|cause| uncertified(&cause))
        };
        let process = &mut self.processes[process];
        process.reached = checkpoint.sequence;
        process.branch.as_mut().map_or(Ok(()), extend)?;
        if let Some((branch, relaunch)) = process.branch.as_mut().zip(self.relaunch.as_ref())
            && relaunch.sequence == checkpoint.sequence
        {
            branch.relaunch(relaunch).map_err(|cause| uncertified(&cause))?;
        }
        if process.astray {
            return Ok(OutputKind::Astray);
        }
        match (self.checkpoints.get(last.0 as usize), own) {
            (None, _) => {
                extend(&mut self.log)?;
                self.checkpoints.push((*checkpoint, Added::of(finalized)));
                self.epochs.extend(checkpoint.completed().then(|| self.log.epoch().clone()));
                Ok(OutputKind::First)
            }
            (Some((first, added)), _) if first == checkpoint && added.is_in(finalized) => {
                let epoch = self.log.epoch_at(checkpoint.epoch).unwrap_or(self.log.epoch());
                certificate.verify(epoch).map(|()| OutputKind::Again).map_err(|cause| uncertified(&cause))
            }
            (Some(_), Some((_, epoch))) if self.relaunch.is_none() => {
                process.astray = true;
                let first = self.diverged_at.get_or_insert(checkpoint.sequence);
                *first = checkpoint.sequence.min(*first);
                Ok(OutputKind::Fork(epoch))
            }
            (Some((first, _)), _) => Err(Claim::NoDivergence
                .failed(format!("{name} output other entries as {checkpoint:?} than another process did as {first:?}"))),
        }
    }

    /// Checks that a process goes back by a valid ruling.
    pub fn recover(
        &mut self,
        (process, name): (usize, &str),
        ruling: &Ruling,
    ) -> Result<Restart, Failure> {
        let invalid = |cause: &dyn std::fmt::Display| {
            Claim::Recovery.failed(format!("{name} went back, but {cause}"))
        };
        let branch = self.processes[process]
            .branch
            .as_mut()
            .ok_or_else(|| Claim::NoRollBack.failed(format!("{name} went back")))?;
        let forked_in =
            |log: &CertifiedLog| log.epoch_at(ruling.verdict.epoch).map(EpochCommittee::id);
        let is_on_main_log = forked_in(branch) == forked_in(&self.log);
        if branch.recover(ruling).map_err(|cause| invalid(&cause))? == RulingOutcome::Dismissed {
            return Err(invalid(&"the ruling is a dismissal"));
        }
        let (branch, count) = (branch.clone(), self.recoveries_of(process));
        let restart = match self.recoveries.get(count) {
            _ if self.processes[process].rival => Restart::Rival,
            None if is_on_main_log => Restart::First,
            Some(verdict) if *verdict == ruling.verdict.digest() => Restart::Again,
            _ => Restart::Rival,
        };
        if let Restart::First = restart {
            self.recoveries.push(ruling.verdict.digest());
            self.checkpoints.truncate(branch.sequence().0 as usize);
            self.epochs.retain(|epoch| epoch.number() < ruling.verdict.epoch);
            self.epochs.push(branch.epoch().clone());
            self.processes.iter_mut().for_each(|process| process.astray = true);
            self.log = branch.clone();
        }
        let rival = matches!(restart, Restart::Rival);
        self.processes[process] = Process {
            reached: branch.sequence(),
            recoveries: count + 1,
            astray: rival || count + 1 < self.recoveries.len(),
            rival,
            branch: Some(branch),
        };
        Ok(restart)
    }
}
