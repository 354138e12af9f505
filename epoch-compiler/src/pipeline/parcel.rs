//! Outgoing packets whose payload is shared and not copied.

use std::sync::Arc;

use certify::ValidatorId;

use crate::Packet;

/// A [`Packet`] in two parts. Its bytes are `head` and then `payload`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Parcel {
    /// The sender.
    pub from: ValidatorId,
    /// The receiver.
    pub to: ValidatorId,
    /// The first bytes.
    pub head: Vec<u8>,
    /// The rest, which may be empty. The parcels that take one batch to every peer all share it.
    pub payload: Arc<[u8]>,
}

impl From<Packet> for Parcel {
    fn from(Packet { from, to, bytes }: Packet) -> Self {
        Self { from, to, head: bytes, payload: Arc::default() }
    }
}

impl From<Parcel> for Packet {
    fn from(Parcel { from, to, head: mut bytes, payload }: Parcel) -> Self {
        bytes.reserve_exact(payload.len());
        bytes.extend_from_slice(&payload);
        Self { from, to, bytes }
    }
}
