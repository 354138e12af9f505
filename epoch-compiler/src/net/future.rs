//! Frames that arrive before their epoch starts.
//!
//! Processes change epoch at slightly different times. Buffering a faster peer's frames until this process enters their
//! epoch saves waiting for the peer to resend them.

use std::collections::BTreeMap;

use certify::{Epoch, ValidatorId};

use super::{packets::Link, share::Share, wire::Frame};

/// How much one peer may have buffered. It is more than a stream sends without an acknowledgement. A frame over the
/// limit is dropped unacknowledged, so the peer resends it.
const MAX_BYTES_PER_PEER: usize = 2 << 20;
/// Once this much is buffered in total, each member is held to its share of as much again. The buffer cannot be reserved
/// for the next epoch's members, because this process does not know yet who they are.
const CROWDED_BYTES: usize = 16 << 20;
const MAX_BYTES_PER_GUEST_IF_CROWDED: usize = 4 << 10;

#[derive(Default)]
pub(crate) struct FutureEpochFrames {
    /// Each peer's frames. Only those of the latest epoch that the peer has named are kept.
    peers: BTreeMap<ValidatorId, Waiting>,
    size: usize,
}

struct Waiting {
    epoch: Epoch,
    frames: Vec<(Link, Frame)>,
    size: usize,
}

impl FutureEpochFrames {
    pub fn keep(&mut self, link: Link, share: Option<Share>, epoch: Epoch, frame: Frame) {
        if self.peers.get(&link.remote).is_some_and(|waiting| waiting.epoch < epoch) {
            self.forget(&link.remote);
        }
        let size = if let Frame::Message { envelope, .. } = &frame {
            envelope.size()
        } else {
            size_of::<Frame>()
        };
        let limit = if self.size < CROWDED_BYTES {
            MAX_BYTES_PER_PEER
        } else {
            let of_member = |share: Share| share.memory(CROWDED_BYTES).min(MAX_BYTES_PER_PEER);
            share.map_or(MAX_BYTES_PER_GUEST_IF_CROWDED, of_member)
        };
        let waiting =
            self.peers.entry(link.remote).or_insert(Waiting { epoch, frames: Vec::new(), size: 0 });
        if waiting.epoch == epoch && waiting.size + size <= limit {
            waiting.frames.push((link, frame));
            waiting.size += size;
            self.size += size;
        }
    }

    /// Takes the frames of `epoch`, and drops older ones.
    pub fn take(&mut self, epoch: Epoch) -> Vec<(Link, Frame)> {
        let due: Vec<_> =
            self.peers.iter().filter(|(_, w)| w.epoch <= epoch).map(|(id, _)| *id).collect();
        let due = due.iter().filter_map(|id| self.remove(id));
        due.filter(|waiting| waiting.epoch == epoch).flat_map(|waiting| waiting.frames).collect()
    }

    pub fn forget(&mut self, peer: &ValidatorId) {
        self.remove(peer);
    }

    pub fn size(&self) -> usize {
        self.size
    }

    fn remove(&mut self, peer: &ValidatorId) -> Option<Waiting> {
        self.peers.remove(peer).inspect(|waiting| self.size -= waiting.size)
    }
}
