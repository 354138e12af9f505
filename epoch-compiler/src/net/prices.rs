//! What each kind of work costs the peer that asked for it. A [`Budget`](super::budget::Budget) counts bytes served, so
//! other work is priced in bytes too.

/// Looking up one batch, certificate or trail.
pub(crate) const LOOKUP: usize = 256;
/// Checking one signature that turns out to be forged. It is far above the true cost, to deter forgers.
pub(crate) const FORGED_SIGNATURE: usize = 64 << 10;
/// Checking one valid signature.
pub(crate) const VALID_SIGNATURE: usize = 4 << 10;
/// Reading one member of a committee from disk, which checks its key, and sending it.
pub(crate) const MEMBER: usize = 4 << 10;
