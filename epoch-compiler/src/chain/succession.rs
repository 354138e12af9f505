//! What follows an epoch: after its closing, or after a ruling that it forked.

use std::sync::Arc;

use certify::{Epoch, EpochCommittee, Members, Succession};
use log_core::{Digest, Hasher};

use super::{Chain, register::Register};
use crate::{Candidate, Error, ProtocolChoice, StakeFunction, Warning};

/// Evidence is never taken for longer than this many epochs, since their committees stay in memory.
const MAX_EVIDENCE_EPOCHS: u32 = 64;

/// The start of the next epoch.
pub(crate) struct Handover {
    pub succession: Succession,
    /// Why the committee or the protocol stays as it was.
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

/// The bytes that a succession commits to.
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
    /// Slashes the convicted, closes the epoch with this `number`, and chooses who follows `last`.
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
        // A committee that is kept can vote too, and so leave a mapping that no longer works.
        if let Some(next) =
            ProtocolChoice::elected(&members, &candidates).filter(|next| **next != protocol)
        {
            match self.committee_for(next, &candidates) {
                Ok(first) => {
                    (members, warning, protocol, register.protocol) =
                        (first, None, next.clone(), Some(next.clone()))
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
