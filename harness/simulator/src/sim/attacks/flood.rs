//! Floods everyone with votes and messages for far checkpoints and epochs, with batches, and with requests.

use certify::{Checkpoint, Epoch, Sequence, Signature, Vote};
use epoch_compiler::Output;
use epoch_compiler::wire::{Envelope, Frame};
use log_core::Digest;
use protocol_kit::internal::random::{self, Rng};
use rand::RngExt;
use stake::{MemberIndex, PermissionedId};

use super::{Tamper, View, junk};

/// How many frames of each kind are sent as an epoch opens. A tenth as many are sent at each checkpoint.
const BURST: u64 = 100;

struct Flood(Rng);

pub(super) fn new(rng: Rng) -> Box<dyn Tamper> {
    Box::new(Flood(rng))
}

impl Tamper for Flood {
    fn speak(&mut self, output: &mut Output, view: &View) {
        let opening = !output.entered.is_empty();
        if !opening && output.finalized.is_empty() {
            return;
        }
        let (rng, now, head) = (&mut self.0, view.validator.epoch(), view.validator.head());
        let member = now.committee().member(&view.identity().id).unwrap_or(MemberIndex(0));
        let from = now.committee().ids_of(member).next().unwrap_or(PermissionedId(0));
        let mut frames = Vec::new();
        for _ in 0..if opening { BURST } else { BURST / 10 } {
            let epoch = Epoch(now.number().0 + random::pick(rng, [0, 0, 1, 1000]));
            let sequence = view.validator.sequence().plus(rng.random_range(2..1000));
            let checkpoint =
                Checkpoint { epoch, sequence, head, closing: Some(Digest(rng.random())) };
            frames.push(Frame::Vote(Vote { checkpoint, signature: Signature([0; 64]) }));
            let after = rng.random_range(1 << 20..1 << 40);
            let envelope = Envelope { from, to: None, body: [0; 256].into(), batches: Vec::new() };
            frames.push(Frame::Message { epoch, after, number: after + 1, envelope });
        }
        if opening {
            frames.extend((0..BURST / 10).map(|_| Frame::Batch(junk(head.len, rng))));
            frames.push(Frame::Offer((0..BURST).map(|_| Digest(rng.random())).collect()));
            frames.extend([Frame::Request(Sequence(1)), Frame::Request(Sequence(1))]);
        }
        output.packets.extend(view.to_all(&frames));
    }
}
