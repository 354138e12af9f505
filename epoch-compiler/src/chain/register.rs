//! What the log has established outside the stake function: convictions, signing keys and the protocol.
//!
//! System entries and changes of epoch update the register. Each closing certifies a digest of it together with the
//! stake function's state, and each snapshot holds it.

use std::collections::{BTreeMap, BTreeSet};

use certify::{Epoch, PublicKey, ValidatorId};
use log_core::Digest;
use serde::{Deserialize, Serialize};

use crate::{Identity, ProtocolChoice};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Register {
    /// The offences that the log has proved. Each is kept for as long as evidence of it could be submitted again.
    convicted: BTreeSet<(Epoch, ValidatorId)>,
    /// The offences proved in this epoch. The stake function is told to slash them when the epoch closes.
    unslashed: Vec<(Epoch, ValidatorId)>,
    /// Each validator's latest announced key, with its counter.
    pub keys: BTreeMap<ValidatorId, (u64, PublicKey)>,
    /// The forked epochs that this chain has recovered from.
    pub recoveries: Vec<Epoch>,
    /// The current protocol, if the chain has changed protocol since the genesis.
    pub protocol: Option<ProtocolChoice>,
    /// The [digest](super::runs::Runs::digest) of the kinds of the entries in the window when this epoch opened. A
    /// process that joins from a snapshot checks the kinds that it is sent against it.
    pub window: Digest,
}

impl Register {
    pub fn is_convicted(&self, offence: &(Epoch, ValidatorId)) -> bool {
        self.convicted.contains(offence)
    }

    pub fn convict(&mut self, offence: (Epoch, ValidatorId)) {
        if self.convicted.insert(offence) {
            self.unslashed.push(offence);
        }
    }

    /// Returns the offences to slash as the epoch closes, and forgets convictions for epochs before `oldest`.
    pub fn close(&mut self, oldest: Epoch) -> Vec<(Epoch, ValidatorId)> {
        self.convicted.retain(|(epoch, _)| *epoch >= oldest);
        std::mem::take(&mut self.unslashed)
    }

    /// Whether the log holds a successor to the key that `member` signs with.
    pub fn has_replaced(&self, member: &Identity) -> bool {
        self.keys.get(&member.id).is_some_and(|(_, key)| *key != member.signing_key.public())
    }

    /// How many keys this validator has announced.
    pub fn counter(&self, validator: &ValidatorId) -> u64 {
        self.keys.get(validator).map_or(0, |(counter, _)| *counter)
    }
}
