//! The keys of the protocol messages that do not fit in memory. They share [`Table::Outbox`], and last until their epoch
//! ends or a save no longer needs them. A reboot relies on those that were written before the last save. It makes the
//! others again from the journal, or is sent them again.

use certify::Epoch;
use stake::MemberIndex;

use super::{Key, Table};

pub(crate) enum Spilled {
    /// A local member's message with this number, which some peer has not acknowledged.
    Sent(MemberIndex, u64),
    /// The next message in the stream from `peer` to the local member `seat`.
    Received { seat: MemberIndex, peer: MemberIndex },
    /// A message that the protocol has paused.
    Parked(u64),
}

impl Spilled {
    pub fn key(self, epoch: Epoch) -> Key {
        let (kind, high, low) = match self {
            Self::Sent(seat, number) => (0, seat.0, number),
            Self::Received { seat, peer } => (1, seat.0, peer.0.into()),
            Self::Parked(serial) => (2, 0, serial),
        };
        Key::at(Table::Outbox, epoch.0, kind << 96 | u128::from(high) << 64 | u128::from(low))
    }
}
