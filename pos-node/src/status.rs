//! A summary of the validator, which the driver publishes after each step for other threads to read.

use std::{collections::BTreeSet, sync::Arc};

use certify::{Epoch, EpochCommittee, EpochId, Sequence, ValidatorId};
use epoch_compiler::{
    Archive, ChainRules, Error, Output, ProtocolChoice, Records, StakeFunction, Stall, Validator,
    Warning,
};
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
    /// The chain's rules in this epoch.
    pub rules: ChainRules,
    /// The number of the last certified checkpoint.
    pub sequence: Sequence,
    /// The length and the root of the final log.
    pub head: Head,
    /// Whether this node signs in this epoch.
    pub validating: bool,
    /// Why this node signs nothing in this epoch, if it is a member all the same.
    pub sitting_out: Option<Arc<Warning>>,
    /// Whether the proof of a fork keeps this node from signing and finalizing.
    pub halted: bool,
    /// Who is missing, if there is work and the log has stopped growing.
    pub stall: Option<Arc<Stall>>,
    /// Whether this node has started from a snapshot, and has yet to catch up with its peers. Submissions wait until
    /// it has.
    pub joining: bool,
    /// How many entries wait to be finalized.
    pub pending: usize,
    /// Every recovery from a fork and every relaunch, oldest first. Nothing else shortens the log.
    pub recoveries: Arc<[Rollback]>,
    /// The validators that a relaunch has excluded from every later committee.
    pub excluded: Arc<BTreeSet<ValidatorId>>,
}

/// One recovery from a fork, or one relaunch. A relaunch is listed even if it took nothing from this node's log, since
/// other nodes may have had more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Rollback {
    /// The epoch that the recovery undid, or that the relaunch ended.
    pub epoch: Epoch,
    /// The log that remained.
    pub head: Head,
    /// The id of the relaunch, if it is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relaunch: Option<EpochId>,
    /// A number that rises with each rollback, and is the same at every node. A recovery adds one. A relaunch can undo
    /// earlier rollbacks, so it does not count on from them, but takes the number of the epoch that it opens.
    #[serde(skip)]
    pub(crate) generation: u64,
}

impl Status {
    /// The status at the start of an epoch, without the node's [role](Self::take_role).
    pub(crate) fn of<S: StakeFunction>(
        validator: &Validator<S>,
        store: &dyn Records,
    ) -> Result<Self, Error> {
        let epoch = validator.epoch();
        let excluded = validator.relaunches().last().map(|last| last.excluded.clone());
        Ok(Self {
            epoch: epoch.clone(),
            protocol: validator.protocol().clone().into(),
            rules: validator.rules(),
            sequence: validator.sequence(),
            head: validator.head(),
            validating: false,
            sitting_out: None,
            halted: validator.is_halted(),
            stall: None,
            joining: false,
            pending: validator.pending(),
            recoveries: rollbacks(validator, store)?.into(),
            excluded: excluded.unwrap_or_default().into(),
        })
    }

    /// Updates the fields that change within an epoch.
    pub(crate) fn refresh<S: StakeFunction>(&mut self, validator: &Validator<S>) {
        self.sequence = validator.sequence();
        self.head = validator.head();
        self.halted = validator.is_halted();
        self.pending = validator.pending();
        if self.stall.as_deref() != validator.stall() {
            self.stall = validator.stall().cloned().map(Arc::new);
        }
    }

    /// Sets whether the node `own` validates, from its status before a step and the `output` of that step.
    pub(crate) fn take_role(&mut self, before: Option<&Self>, own: &ValidatorId, output: &Output) {
        let epoch = self.epoch.id();
        if let Some(start) = output.entered.last().filter(|start| start.epoch.id() == epoch) {
            self.validating = start.validating;
        } else if let Some(before) = before.filter(|before| before.epoch.id() == epoch) {
            self.validating = before.validating;
            self.sitting_out.clone_from(&before.sitting_out);
        }
        let stops_signing = |warning: &&Warning| match warning {
            Warning::NotSigning { epoch, .. }
            | Warning::WrongKey { epoch, .. }
            | Warning::CannotRun { epoch, .. } => *epoch == self.epoch.number(),
            _ => false,
        };
        if let Some(cause) = output.warnings.iter().find(stops_signing)
            && self.epoch.committee().member(own).is_some()
        {
            self.validating = false;
            self.sitting_out = Some(cause.clone().into());
        }
    }

    /// The ids of the relaunches that the log has crossed, oldest first.
    pub(crate) fn relaunches(&self) -> impl Iterator<Item = EpochId> {
        self.recoveries.iter().filter_map(|rollback| rollback.relaunch)
    }

    /// The generation of the last rollback, or 0 if there has been none.
    pub(crate) fn generation(&self) -> u64 {
        self.recoveries.last().map_or(0, |last| last.generation)
    }
}

fn rollbacks<S: StakeFunction>(
    validator: &Validator<S>,
    store: &dyn Records,
) -> Result<Vec<Rollback>, Error> {
    let archive = Archive::new(store, validator.sequence());
    let relaunched = validator.relaunches().iter().map(|relaunch| Rollback {
        epoch: relaunch.ended,
        head: relaunch.head,
        relaunch: Some(relaunch.id()),
        generation: relaunch.epoch.0,
    });
    let mut rollbacks: Vec<_> = relaunched.collect();
    for epoch in validator.recoveries(store)?.iter().map(|ruling| ruling.verdict.epoch) {
        let Some(head) = archive.opening(epoch)? else { continue };
        let place = rollbacks.partition_point(|earlier| earlier.epoch < epoch);
        let generation = rollbacks[..place].last().map_or(0, |last| last.generation) + 1;
        rollbacks.insert(place, Rollback { epoch, head, relaunch: None, generation });
    }
    Ok(rollbacks)
}
