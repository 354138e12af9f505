//! Checks every output against one log that it verifies for itself, from the genesis.

use certify::{CertifiedLog, Checkpoint, EpochCommittee, Sequence};
use epoch_compiler::Finalized;
use log_core::{Digest, Hasher};

use super::{Claim, Failure};

pub(crate) struct Consistency {
    log: CertifiedLog,
    /// Every epoch so far, from the first.
    epochs: Vec<EpochCommittee>,
    /// Every checkpoint so far, with a digest of what it added.
    checkpoints: Vec<(Checkpoint, Digest)>,
    /// The last output of each process.
    reached: Vec<Sequence>,
}

impl Consistency {
    pub fn new(first: EpochCommittee, processes: usize) -> Self {
        let (log, reached) = (CertifiedLog::new(first.clone()), vec![Sequence(0); processes]);
        Self { log, epochs: vec![first], checkpoints: Vec::new(), reached }
    }

    pub fn log(&self) -> &CertifiedLog {
        &self.log
    }

    pub fn epochs(&self) -> &[EpochCommittee] {
        &self.epochs
    }

    /// The last checkpoint of any process.
    pub fn sequence(&self) -> Sequence {
        Sequence(self.checkpoints.len() as u64)
    }

    pub fn reached(&self, process: usize) -> Sequence {
        self.reached[process]
    }

    pub fn checkpoint(&self, sequence: Sequence) -> Option<&Checkpoint> {
        self.checkpoints
            .get((sequence.0 as usize).checked_sub(1)?)
            .map(|(checkpoint, _)| checkpoint)
    }

    /// Checks one output of the process `name`. Returns whether no process had output it before.
    pub fn output(
        &mut self,
        (process, name): (usize, &str),
        finalized: &Finalized,
    ) -> Result<bool, Failure> {
        let Finalized { start, segment, succession, .. } = finalized;
        let (certificate, last) = (&segment.certificate, self.reached[process]);
        let checkpoint = certificate.checkpoint();
        let len = self.checkpoint(last).map_or(0, |checkpoint| checkpoint.head.len);
        if checkpoint.sequence != last.next() || start.0 != len {
            let found = format!("checkpoint {} from entry {start}", checkpoint.sequence);
            return Err(Claim::NoRollBack.failed(format!(
                "{name} output {found}, after checkpoint {last} of {len} entries"
            )));
        }
        self.reached[process] = checkpoint.sequence;
        let uncertified = |cause: &dyn std::fmt::Display| {
            Claim::FullyCertified
                .failed(format!("checkpoint {} at {name}: {cause}", checkpoint.sequence))
        };
        let mut hasher = Hasher::new("output");
        segment
            .ids()
            .chain(succession.iter().map(|next| next.digest()))
            .for_each(|id| _ = hasher.digest(&id));
        let Some(first) = self.checkpoints.get(last.0 as usize) else {
            self.log
                .extend(segment.ids(), certificate, succession.as_ref())
                .map_err(|cause| uncertified(&cause))?;
            self.checkpoints.push((*checkpoint, hasher.finish()));
            self.epochs.extend(checkpoint.completed().then(|| self.log.epoch().clone()));
            return Ok(true);
        };
        if *first != (*checkpoint, hasher.finish()) {
            let detail = format!(
                "{name} output other entries as {checkpoint:?} than another process did as {:?}",
                first.0
            );
            return Err(Claim::NoDivergence.failed(detail));
        }
        let epoch = &self.epochs[checkpoint.epoch.0 as usize - 1];
        certificate.verify(epoch).map(|()| false).map_err(|cause| uncertified(&cause))
    }
}
