//! Keeps proofs and rulings small enough for every packet, batch and record that must carry them.
//!
//! `Evidence::verify` ignores a witness that it does not need, so anyone can pad a true proof. That cannot change,
//! because the log's filter calls it and every release must filter alike. Instead, whatever comes from a peer or from
//! the disk is stripped before it is kept or passed on.

#[cfg(test)]
mod tests;

use certify::{Checkpoint, Conflict, Evidence, Fork, Members, Ruling, Witness};
use serde::Serialize;

use crate::Packet;

/// A proof against a committee of this size still fits one batch, and so can be put in the log.
pub(crate) const MAX_MEMBERS: usize = 7000;
/// The encoding of such a committee, if each member has 1 KiB of protocol keys.
const MAX_MEMBERS_SIZE: usize = MAX_MEMBERS * 1112;
/// The total size of the proofs that a member puts in its verdict.
pub(crate) const MAX_VERDICT_PROOFS: usize = 2 << 20;
/// A larger ruling is refused. The margin is for the header and the other fields of whatever carries it.
const MAX_RULING: usize = Packet::MAX_SIZE - 4096;
/// No consistency proof has more hashes, since a log has under 2^64 entries.
const MAX_WITNESS_HASHES: usize = 65;

/// Something that may hold a witness that it does not need.
pub(crate) trait Strip {
    /// Removes every such witness. What was valid stays valid, and names the same members.
    fn strip(&mut self);

    fn stripped(mut self) -> Self
    where
        Self: Sized,
    {
        self.strip();
        self
    }
}

fn strip_witness([a, b]: [&Checkpoint; 2], witness: &mut Option<Witness>) {
    if Conflict::between(a, b, None).is_some() {
        *witness = None;
    }
}

impl Strip for Fork {
    fn strip(&mut self) {
        strip_witness(self.certificates.each_ref().map(|it| it.checkpoint()), &mut self.witness);
    }
}

impl Strip for Evidence {
    fn strip(&mut self) {
        match self {
            Self::Fork(fork) => fork.strip(),
            Self::Guilt(guilt) => {
                let checkpoints = guilt.votes.each_ref().map(|(_, vote)| &vote.checkpoint);
                strip_witness(checkpoints, &mut guilt.witness);
            }
            _ => {}
        }
    }
}

impl Strip for Ruling {
    fn strip(&mut self) {
        self.verdict.proofs.iter_mut().for_each(Fork::strip);
    }
}

/// Whether the witness is longer than any real one. A testimony signs its proof as it is, so it cannot be stripped,
/// and is refused instead.
pub(crate) fn is_padded(proof: &Fork) -> bool {
    proof.witness.as_ref().is_some_and(|witness| witness.proof.path.len() > MAX_WITNESS_HASHES)
}

/// Whether a stripped ruling can be passed on. Its signatures cover the guilty and not the proofs, so anyone can swap
/// a few proofs for many that name the same members.
pub(crate) fn ruling_fits(ruling: &Ruling) -> bool {
    encoded_size(ruling) <= MAX_RULING
}

/// Whether every proof against these members, and every ruling that seats them, is sure to fit.
pub(crate) fn committee_fits(members: &Members) -> bool {
    members.committee().size() <= MAX_MEMBERS && encoded_size(members) <= MAX_MEMBERS_SIZE
}

pub(crate) fn encoded_size(value: &impl Serialize) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default())
        .expect("plain data encodes")
}
