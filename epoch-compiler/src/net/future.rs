//! Frames that arrive before their epoch starts.

use std::collections::BTreeMap;

use certify::{Epoch, ValidatorId};

use super::{packets::Link, wire::Frame};

/// What one peer may have waiting: more than a stream sends unacknowledged. What is over the limit is
/// not acknowledged, so it comes again.
const PER_PEER: usize = 2 << 20;
/// Beyond this in all, each peer gets only a small share. Nobody knows yet who the next members are.
const SHARED: usize = 64 << 20;
const SMALL_SHARE: usize = 32 << 10;

#[derive(Default)]
pub(crate) struct FutureEpochFrames {
    /// Only each peer's latest epoch is kept.
    peers: BTreeMap<ValidatorId, Waiting>,
    size: usize,
}

struct Waiting {
    epoch: Epoch,
    frames: Vec<(Link, Frame)>,
    size: usize,
}

impl FutureEpochFrames {
    pub fn keep(&mut self, link: Link, epoch: Epoch, frame: Frame) {
        if self.peers.get(&link.remote).is_some_and(|waiting| waiting.epoch < epoch) {
            self.forget(&link.remote);
        }
        let size = if let Frame::Message { envelope, .. } = &frame {
            envelope.size()
        } else {
            size_of::<Frame>()
        };
        let limit = if self.size < SHARED { PER_PEER } else { SMALL_SHARE };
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
