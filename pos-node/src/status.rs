//! A summary of the validator, which the driver publishes after each step for other threads to read.

use std::sync::Arc;

use certify::{Epoch, EpochCommittee, Sequence};
use epoch_compiler::{Archive, Error, ProtocolChoice, Records, StakeFunction, Validator};
use log_core::Head;
use serde::Serialize;

/// Where a node stands. The log that it describes is durable.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The current epoch and its committee.
    pub epoch: EpochCommittee,
    /// The protocol that this epoch runs.
    pub protocol: Arc<ProtocolChoice>,
    /// The number of the last certified checkpoint.
    pub sequence: Sequence,
    /// The length and the root of the final log.
    pub head: Head,
    /// Whether this node signs in this epoch.
    pub validating: bool,
    /// Whether the proof of a fork keeps this node from signing and finalizing.
    pub halted: bool,
    /// How many entries wait to be finalized.
    pub pending: usize,
    /// Every recovery from a fork, oldest first. Only a recovery shortens the log.
    pub recoveries: Arc<[Rollback]>,
}

/// One recovery from a fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Rollback {
    /// The epoch that was undone.
    pub epoch: Epoch,
    /// The log that remained.
    pub head: Head,
}

impl Status {
    /// The status at the start of an epoch. Only a step's output tells whether the node validates,
    /// so the caller passes that in.
    pub(crate) fn of<S: StakeFunction>(
        validator: &Validator<S>,
        store: &dyn Records,
        validating: bool,
    ) -> Result<Self, Error> {
        let archive = Archive::new(store, validator.sequence());
        let mut recoveries = Vec::new();
        for epoch in validator.recoveries(store)?.iter().map(|ruling| ruling.verdict.epoch) {
            recoveries.extend(archive.opening(epoch)?.map(|head| Rollback { epoch, head }));
        }
        Ok(Self {
            epoch: validator.epoch().clone(),
            protocol: validator.protocol().clone().into(),
            sequence: validator.sequence(),
            head: validator.head(),
            validating,
            halted: validator.is_halted(),
            pending: validator.pending(),
            recoveries: recoveries.into(),
        })
    }

    /// Updates the fields that change within an epoch. Returns whether there is a new checkpoint.
    pub(crate) fn refresh<S: StakeFunction>(&mut self, validator: &Validator<S>) -> bool {
        let advanced = self.sequence != validator.sequence();
        self.sequence = validator.sequence();
        self.head = validator.head();
        self.halted = validator.is_halted();
        self.pending = validator.pending();
        advanced
    }
}
