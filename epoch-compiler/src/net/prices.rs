//! What each kind of work costs the peer that asked for it. A [budget](super::budget) counts bytes served, so other work
//! is priced in bytes too.

use certify::{Signature, ValidatorId};
use stake::Committee;

use super::wire::Envelope;

/// Looking up one batch, certificate or trail.
pub(crate) const LOOKUP: usize = 256;
/// Answering a request for a range, besides its segments. Each answer is a packet of its own.
pub(crate) const RANGE: usize = 16 << 10;
/// Checking one signature that turns out to be forged. It is far above the true cost, to deter forgers.
pub(crate) const FORGED_SIGNATURE: usize = 64 << 10;
/// Checking one valid signature.
pub(crate) const VALID_SIGNATURE: usize = 4 << 10;
/// What is set aside for a signature that the inner protocol may check, as one of many.
const UNCHECKED_SIGNATURE: usize = 256;
/// Reading one member of a committee from disk, which checks its key, and sending it.
pub(crate) const MEMBER: usize = 4 << 10;
/// Decoding one byte of a frame that may be full of keys.
pub(crate) const BYTE_OF_KEYS: usize = 20;

/// What is set aside for the signatures in a message before the inner protocol gets it.
pub(crate) fn before_checking(envelope: &Envelope, committee: &Committee<ValidatorId>) -> usize {
    quorum_in(envelope, committee) * UNCHECKED_SIGNATURE
}

/// Checking the signatures in a message at a time when failures cannot be traced back to it.
pub(crate) fn for_checking_later(envelope: &Envelope, committee: &Committee<ValidatorId>) -> usize {
    quorum_in(envelope, committee) * VALID_SIGNATURE
}

/// How many signatures of a quorum certificate the message has room for. A single vote counts as none.
fn quorum_in(envelope: &Envelope, committee: &Committee<ValidatorId>) -> usize {
    let signatures = (envelope.body.len() / size_of::<Signature>()).saturating_sub(1);
    signatures.min(committee.id_count() as usize)
}
