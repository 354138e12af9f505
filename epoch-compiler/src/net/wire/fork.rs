//! What processes tell each other about a fork.
//!
//! These are the contents of the fork-related [`Frame`](super::Frame)s. The `fork` module sends them and acts on them.

use certify::{
    Certificate, Epoch, EpochCommittee, EpochId, Fork, Purpose, Round, Ruling, Sequence, Signature,
    Signed, Succession,
};
use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

/// A message about a fork. The sender repeats it until the receiver acknowledges that it is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Notice {
    /// The proof of a fork.
    Proof(Box<Fork>),
    /// A member's testimony, sent by that member or relayed by another.
    Testimony(Box<Testimony>),
    /// A member of this epoch signs the verdict with this digest.
    Assent(Epoch, MemberIndex, Digest, Signature),
}

impl Notice {
    /// The digest by which the notice is acknowledged.
    pub fn digest(&self) -> Digest {
        Hasher::new("notice")
            .bytes(&postcard::to_stdvec(self).expect("plain data encodes"))
            .finish()
    }

    pub(crate) fn epoch(&self) -> Epoch {
        match self {
            Self::Proof(proof) => proof.epoch(),
            Self::Testimony(testimony) => testimony.proof.epoch(),
            Self::Assent(epoch, ..) => *epoch,
        }
    }
}

/// The digest by which a ruling is acknowledged.
pub(crate) fn ruling_digest(ruling: &Ruling) -> Digest {
    Hasher::new("ruling").digest(&ruling.verdict.digest()).finish()
}

/// One member's value in a Dolev-Strong broadcast, with the signatures that it has gathered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Testimony {
    /// The first proof that the member held.
    pub proof: Fork,
    /// Whether the member had that proof within 2Δ′ of closing the epoch.
    pub timely: bool,
    /// The member's signature, followed by the signature of each member that has relayed the testimony.
    pub signatures: Vec<(MemberIndex, Signature)>,
}

impl Testimony {
    /// What the member and every relay sign.
    pub fn signed_bytes(&self, member: MemberIndex, epoch: &EpochCommittee) -> Vec<u8> {
        let proof = Notice::Proof(Box::new(self.proof.clone())).digest();
        epoch.signed_bytes(
            Purpose::Testimony,
            &[&member.0.to_be_bytes(), &[self.timely.into()], &proof.0],
        )
    }

    pub(crate) fn member(&self) -> Option<MemberIndex> {
        self.signatures.first().map(|(member, _)| *member)
    }

    /// Whether the signatures are valid and come from distinct members. The proof itself is not checked.
    pub(crate) fn is_signed(&self, epoch: &EpochCommittee) -> bool {
        let (Some(member), mut signers) = (self.member(), epoch.committee().tally()) else {
            return false;
        };
        let message = &self.signed_bytes(member, epoch);
        let claims = self.signatures.iter().map(|(signer, signature)| Signed {
            signer: *signer,
            message,
            signature,
        });
        self.signatures.iter().all(|(signer, _)| signers.add(epoch.committee(), *signer))
            && epoch.verify(&claims.collect::<Vec<_>>())
    }
}

/// Proof that the epoch after a forked one has ended. That cannot happen if the fork is to be recovered from, so a
/// process that halted for the fork may go on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MovedOn {
    /// The closing of the forked epoch.
    pub closing: Certificate,
    /// The succession that the closing commits to.
    pub succession: Succession,
    /// How the next epoch ended.
    pub ending: Ending,
}

/// How an epoch ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// The epoch closed with this certificate.
    Closed(Box<Certificate>),
    /// The epoch forked too, and ended in this ruling. A ruling counts as an ending because no correct member signs one
    /// while an earlier epoch could still be recovered.
    Ruled(Box<Ruling>),
}

impl MovedOn {
    pub(crate) fn is_genuine(&self, forked: &EpochCommittee) -> bool {
        let next = forked.next_unverified(self.closing.checkpoint(), &self.succession);
        forked.final_round() == Round::Confirm
            && self.closing.verify(forked).is_ok()
            && next.is_some_and(|next| match &self.ending {
                Ending::Closed(closing) => {
                    closing.checkpoint().completed() && closing.verify(&next).is_ok()
                }
                Ending::Ruled(ruling) => ruling.verify(&next).is_ok(),
            })
    }
}

/// Digests of the sender's history at some checkpoints, for the receiver to compare with its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trails {
    /// The sender's current epoch.
    pub epoch: Epoch,
    /// The id of that epoch.
    pub id: EpochId,
    /// Checkpoints by rising sequence, each with the trail that ends in it.
    pub marks: Vec<(Sequence, Digest)>,
    /// How many more replies this exchange may take. If the two histories agree, only the exchange's first frame is
    /// answered.
    pub replies: u8,
}
