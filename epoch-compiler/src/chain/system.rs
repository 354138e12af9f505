//! System entries: a version byte (1), then a postcard value.

use certify::{Claim, Epoch, EpochCommittee, Purpose, Signature, ValidatorId};
use log_core::{Batch, Kind};
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use crate::Identity;

const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
enum SystemEntry {
    Finish(Finish),
}

/// The paper's epoch-ending transaction: a member's word that the epoch has lasted long enough.
#[derive(Serialize, Deserialize)]
pub(crate) struct Finish {
    pub epoch: Epoch,
    validator: ValidatorId,
    signature: Signature,
}

impl Finish {
    pub fn issue(epoch: &EpochCommittee, identity: &Identity) -> Batch {
        let signature = identity.signing_key.sign(&statement(epoch, &identity.id));
        let entry =
            SystemEntry::Finish(Self { epoch: epoch.epoch(), validator: identity.id, signature });
        let payload = postcard::to_extend(&entry, vec![VERSION]).expect("plain data encodes");
        Batch::of_system_entry(&payload).expect("a hundred bytes fit a batch")
    }

    pub fn read(batch: &Batch) -> Option<Self> {
        let entry = batch.entries().next().filter(|entry| entry.kind == Kind::System)?;
        match postcard::take_from_bytes(entry.payload.strip_prefix(&[VERSION])?) {
            Ok((SystemEntry::Finish(finish), [])) => Some(finish),
            _ => None,
        }
    }

    /// The member of `epoch` that this claims to come from.
    pub fn issuer(&self, epoch: &EpochCommittee) -> Option<MemberIndex> {
        epoch.committee().member(&self.validator).filter(|_| self.epoch == epoch.epoch())
    }

    pub fn is_signed(&self, epoch: &EpochCommittee, signer: MemberIndex) -> bool {
        let message = &statement(epoch, &self.validator);
        epoch.verify(&[Claim { signer, message, signature: &self.signature }])
    }
}

fn statement(epoch: &EpochCommittee, validator: &ValidatorId) -> Vec<u8> {
    epoch.signed_bytes(Purpose::Finish, &[&validator.0])
}
