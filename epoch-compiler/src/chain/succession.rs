//! What follows an epoch: after its closing, or after a ruling that it forked.

use std::sync::Arc;

use certify::{Epoch, EpochCommittee, Succession};
use log_core::Hasher;
use stake::MapError;

use super::{Chain, register::Register};
use crate::{Error, StakeFunction};

/// Evidence is never taken for longer than this many epochs, since their committees stay in memory.
const MOST_EVIDENCE_EPOCHS: u32 = 64;

/// The start of the next epoch.
pub(crate) struct Handover {
    pub succession: Succession,
    /// Why the committee stays as it was.
    pub kept: Option<MapError>,
}

/// The state that the next epoch starts in.
pub(super) struct Next<S> {
    pub handover: Handover,
    pub state: S,
    pub register: Arc<Register>,
}

/// The oldest epoch whose offences can still be slashed in `epoch`.
pub(super) fn oldest_liable(state: &impl StakeFunction, epoch: Epoch) -> Epoch {
    Epoch(epoch.0.saturating_sub(state.evidence_epochs().min(MOST_EVIDENCE_EPOCHS).into()))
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
        let (members, kept) = match self.params.members(&state) {
            Ok(members) => (members, None),
            Err(cause) => (last.members().clone(), Some(cause)),
        };
        let members = members.rekeyed(|id| register.keys.get(id).map(|(_, key)| *key));
        let encoded = postcard::to_stdvec(&(&state, &register)).map_err(|_| Error::Unencodable)?;
        let digest = Hasher::new("stake state").bytes(&encoded).finish();
        let succession =
            Succession { members, protocol: self.params.protocol.digest(), state: digest };
        Ok(Next { handover: Handover { succession, kept }, state, register: Arc::new(register) })
    }
}
