//! Works out the next epoch's committee, protocol and stake state.
//!
//! The chain does this when it drafts a closing, when a recovery restarts it after a fork, and at a relaunch. The result
//! is a [`Succession`], which the closing's checkpoint, the ruling or the relaunch commits to.

use std::sync::Arc;

use certify::{Epoch, EpochCommittee, Succession};
use log_core::{Digest, Hasher};

use super::{Chain, eligibility::Eligibility, register::Register, snapshot::MAX_STATE};
use crate::protocol::Seats;
use crate::{Candidate, ChainRules, Error, ProtocolChoice, StakeFunction, Warning};

/// Evidence is accepted for at most this many past epochs, since the committee of each must stay in memory.
const MAX_EVIDENCE_EPOCHS: u32 = 64;

/// What governs the next epoch, and what to report about that.
pub(crate) struct Handover {
    pub succession: Succession,
    pub warnings: Vec<Warning>,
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
    /// and protocol. The eligible members of `last` stay if the candidates make no committee.
    pub(super) fn succeed(
        &self,
        last: &EpochCommittee,
        number: Epoch,
        mut state: S,
        mut register: Register,
        mut eligibility: Eligibility,
    ) -> Result<Next<S>, Error> {
        for (offence, validator) in register.close(oldest_liable(&state, number.next())) {
            state.slash(&validator, offence);
            eligibility.slashed(validator);
        }
        state.close_epoch(number);
        let (epoch, rules, last) = (number.next(), eligibility.rules, last.members());
        let (candidates, kept_out) = eligibility.filter(state.candidates(), last, &register);
        let mut protocol = register.protocol.as_ref().unwrap_or(&self.params.protocol).clone();
        let (mut members, mut warnings) = match Seats::assign(&candidates, &protocol, rules) {
            Ok(seats) => {
                let seats = seats.leaving_out(kept_out);
                let warnings = Vec::from_iter(seats.warning(epoch));
                (seats.members, warnings)
            }
            Err(cause) => {
                let remaining = eligibility.remaining(last);
                let seats = remaining.and_then(|it| Seats::assign(&it, &protocol, rules).ok());
                let members = seats.map_or_else(|| last.clone(), |seats| seats.members);
                (members, vec![Warning::CommitteeKept { epoch, cause }])
            }
        };
        // The votes are counted even if the old committee was kept, so that the chain can vote its way out of a stake
        // mapping that no longer yields a committee.
        if let Some(next) =
            ProtocolChoice::elected(&members, &candidates).filter(|next| **next != protocol)
        {
            match self.seats_for(next, &candidates, rules) {
                Ok(seats) => {
                    let seats = seats.leaving_out(kept_out);
                    warnings = Vec::from_iter(seats.warning(epoch));
                    members = seats.members;
                    protocol = next.clone();
                    register.protocol = Some(next.clone());
                }
                Err(reason) => warnings.push(Warning::ProtocolKept { epoch, reason }),
            }
        }
        let members = members.rekeyed(|id| register.keys.get(id).map(|(_, key)| *key));
        let encoded = encode_state(&state, &register)?;
        if encoded.len() > MAX_STATE / 4 {
            warnings.push(Warning::LargeState { size: encoded.len(), limit: MAX_STATE });
        }
        let succession =
            Succession { members, protocol: protocol.digest(), state: digest_of_state(&encoded) };
        Ok(Next {
            handover: Handover { succession, warnings },
            state,
            register: Arc::new(register),
        })
    }

    /// The first committee of a protocol that has been voted for, or why the chain cannot change to it.
    fn seats_for(
        &self,
        next: &ProtocolChoice,
        candidates: &[Candidate],
        rules: ChainRules,
    ) -> Result<Seats, String> {
        if self.params.eaac.is_some() && !next.is_proportional() {
            return Err(format!("recovery from forks cannot work under {}", next.mapping));
        }
        let seats = Seats::assign(candidates, next, rules).map_err(|cause| cause.to_string())?;
        let wanted = ProtocolChoice::elected(&seats.members, candidates) == Some(next);
        wanted
            .then_some(seats)
            .ok_or_else(|| "its voters would be no quorum under its rules".into())
    }
}
