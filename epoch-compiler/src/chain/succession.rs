//! Works out the next epoch's committee, protocol and stake state.
//!
//! The chain does this when it drafts a closing, and when a recovery restarts it after a fork. The result is a
//! [`Succession`], which the closing's checkpoint or the ruling commits to.

use std::sync::Arc;

use certify::{Epoch, EpochCommittee, Members, Succession};
use log_core::{Digest, Hasher};

use super::{Chain, register::Register};
use crate::{Candidate, Error, ProtocolChoice, StakeFunction, Warning};

/// Evidence is accepted for at most this many past epochs, since the committee of each must stay in memory.
const MAX_EVIDENCE_EPOCHS: u32 = 64;

/// What governs the next epoch, and what to report about that.
pub(crate) struct Handover {
    pub succession: Succession,
    /// Set if the committee or the protocol should have changed and could not, with the reason.
    pub warning: Option<Warning>,
}

/// The state that the next epoch starts in.
pub(super) struct Next<S> {
    pub handover: Handover,
    pub state: S,
    pub register: Arc<Register>,
}

pub(super) fn evidence_epochs(state: &impl StakeFunction) -> u64 {
    state.evidence_epochs().min(MAX_EVIDENCE_EPOCHS).into()
}

/// The oldest epoch whose offences can still be slashed in `epoch`.
pub(super) fn oldest_liable(state: &impl StakeFunction, epoch: Epoch) -> Epoch {
    Epoch(epoch.0.saturating_sub(evidence_epochs(state)))
}

/// Encodes the stake function's state and the register. A succession holds the digest of these bytes.
pub(super) fn encode_state(
    state: &impl StakeFunction,
    register: &Register,
) -> Result<Vec<u8>, Error> {
    postcard::to_stdvec(&(state, register)).map_err(|_| Error::Unencodable)
}

pub(super) fn digest_of_state(encoded: &[u8]) -> Digest {
    Hasher::new("stake state").bytes(encoded).finish()
}

impl<S: StakeFunction> Chain<S> {
    /// Slashes the convicted, closes the epoch with this `number` in the stake function, and chooses the next committee
    /// and protocol. The members of `last` stay if the candidates make no committee.
    pub(super) fn succeed(
        &self,
        last: &EpochCommittee,
        number: Epoch,
        mut state: S,
        mut register: Register,
    ) -> Result<Next<S>, Error> {
        for (offence, validator) in register.close(oldest_liable(&state, number.next())) {
            state.slash(&validator, offence);
        }
        state.close_epoch(number);
        let (epoch, candidates) = (number.next(), state.candidates());
        let mut protocol = register.protocol.as_ref().unwrap_or(&self.params.protocol).clone();
        let (mut members, mut warning) = match protocol.members(&candidates) {
            Ok(members) => (members, None),
            Err(cause) => (last.members().clone(), Some(Warning::CommitteeKept { epoch, cause })),
        };
        // The votes are counted even if the old committee was kept, so that the chain can vote its way out of a stake
        // mapping that no longer yields a committee.
        if let Some(next) =
            ProtocolChoice::elected(&members, &candidates).filter(|next| **next != protocol)
        {
            match self.committee_for(next, &candidates) {
                Ok(first) => {
                    members = first;
                    warning = None;
                    protocol = next.clone();
                    register.protocol = Some(next.clone());
                }
                Err(reason) => warning = warning.or(Some(Warning::ProtocolKept { epoch, reason })),
            }
        }
        let members = members.rekeyed(|id| register.keys.get(id).map(|(_, key)| *key));
        let digest = digest_of_state(&encode_state(&state, &register)?);
        let succession = Succession { members, protocol: protocol.digest(), state: digest };
        Ok(Next { handover: Handover { succession, warning }, state, register: Arc::new(register) })
    }

    /// The first committee of a protocol that has been voted for, or why the chain cannot change to it.
    fn committee_for(
        &self,
        next: &ProtocolChoice,
        candidates: &[Candidate],
    ) -> Result<Members, String> {
        if self.params.eaac.is_some() && !next.is_proportional() {
            return Err(format!("recovery from forks cannot work under {}", next.mapping));
        }
        let members = next.members(candidates).map_err(|cause| cause.to_string())?;
        let wanted = ProtocolChoice::elected(&members, candidates) == Some(next);
        wanted
            .then_some(members)
            .ok_or_else(|| "its voters would be no quorum under its rules".into())
    }
}
