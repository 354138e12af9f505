//! What other threads know of the validator. All of it is durable.

use std::sync::Arc;

use certify::{Epoch, EpochCommittee, Sequence};
use epoch_compiler::{Archive, Error, ProtocolChoice, Records, StakeFunction, Validator};
use log_core::Head;
use serde::Serialize;

#[derive(Clone)]
pub(crate) struct Status {
    pub epoch: EpochCommittee,
    pub protocol: Arc<ProtocolChoice>,
    pub sequence: Sequence,
    pub head: Head,
    pub validating: bool,
    pub halted: bool,
    /// Entries that wait to be finalized.
    pub pending: usize,
    pub recoveries: Arc<[Rollback]>,
}

/// One recovery from a fork.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Rollback {
    /// The epoch that was undone.
    pub epoch: Epoch,
    /// The log that stayed.
    pub head: Head,
}

impl Status {
    pub fn of<S: StakeFunction>(
        validator: &Validator<S>,
        store: &dyn Records,
    ) -> Result<Self, Error> {
        let (archive, mut recoveries) = (Archive::new(store, validator.sequence()), Vec::new());
        for epoch in validator.recoveries(store)?.iter().map(|ruling| ruling.verdict.epoch) {
            recoveries.extend(archive.opening(epoch)?.map(|head| Rollback { epoch, head }));
        }
        Ok(Self {
            epoch: validator.epoch().clone(),
            protocol: validator.protocol().clone().into(),
            sequence: validator.sequence(),
            head: validator.head(),
            validating: false,
            halted: validator.is_halted(),
            pending: validator.pending(),
            recoveries: recoveries.into(),
        })
    }

    /// Takes in what may change within an epoch. Returns whether the log has grown.
    pub fn refresh<S: StakeFunction>(&mut self, validator: &Validator<S>) -> bool {
        (self.head, self.halted, self.pending) =
            (validator.head(), validator.is_halted(), validator.pending());
        std::mem::replace(&mut self.sequence, validator.sequence()) != self.sequence
    }
}
