//! What each kind of work costs the peer that asked for it. A [`Budget`](super::budget::Budget) counts bytes served, so
//! other work is priced in bytes too.

/// Looking up one batch, certificate or trail.
pub(crate) const LOOKUP: usize = 256;
/// Checking one signature that turns out to be forged. It is far above the true cost, to deter forgers.
pub(crate) const FORGED_SIGNATURE: usize = 64 << 10;
/// Checking one valid signature.
pub(crate) const VALID_SIGNATURE: usize = 4 << 10;
/// Finding one hash of a consistency proof, which reads the ids of a whole segment.
pub(crate) const PROOF_HASH: usize = 1 << 20;
