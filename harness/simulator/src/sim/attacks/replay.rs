//! Sends old frames again: as they were, under the current epoch, or for another purpose.

use certify::{Checkpoint, Signature, Vote};
use epoch_compiler::{Output, Packet, wire::Frame};
use protocol_kit::internal::random::Rng;
use rand::{RngExt, seq::IndexedRandom};

use super::{Tamper, View, frames};

const REMEMBERED: usize = 512;

struct Replay {
    rng: Rng,
    seen: Vec<Frame>,
}

pub(super) fn new(rng: Rng) -> Box<dyn Tamper> {
    Box::new(Replay { rng, seen: Vec::new() })
}

impl Replay {
    /// What `old` becomes, for a validator whose latest real vote is `vote`.
    fn disguise(&mut self, old: Frame, vote: Option<Vote>, view: &View) -> Frame {
        let epoch = view.validator.epoch().number();
        // FINISH entries and the reference protocols' votes both end in a signature.
        let signed_for =
            |bytes: &[u8]| Some(Vote { signature: Signature(*bytes.last_chunk()?), ..vote? });
        match (&old, self.rng.random_range(0..4)) {
            (Frame::Vote(old), 0) => {
                let checkpoint = Checkpoint {
                    epoch,
                    sequence: view.validator.sequence().next(),
                    ..old.checkpoint
                };
                Frame::Vote(Vote { checkpoint, ..*old })
            }
            (Frame::Vote(other), 1) => signed_for(&other.signature.0).map_or(old, Frame::Vote),
            (Frame::Batch(batch), 0) => signed_for(&batch.encode()).map_or(old, Frame::Vote),
            (Frame::Batch(batch), 1) => Frame::Wanted(batch.clone()),
            (Frame::Message { envelope, .. }, 0) => {
                signed_for(&envelope.body).map_or(old, Frame::Vote)
            }
            (Frame::Message { after, number, envelope, .. }, 1) => {
                Frame::Message { epoch, after: *after, number: *number, envelope: envelope.clone() }
            }
            (Frame::Ack(_, number), 0) => Frame::Ack(epoch, *number),
            _ => old,
        }
    }

    /// Puts the body of an old message, anyone's, in the place of a new one of its own.
    fn substitute(&mut self, mut frame: Frame) -> Frame {
        if let Frame::Message { envelope, .. } = &mut frame
            && let Some(Frame::Message { envelope: old, .. }) = self.seen.choose(&mut self.rng)
            && old.batches.is_empty()
        {
            (envelope.body, envelope.batches) = (old.body.clone(), Vec::new());
        }
        frame
    }
}

impl Tamper for Replay {
    fn hear(&mut self, packet: &Packet) {
        for frame in frames(packet).filter(|frame| *frame != Frame::Probe) {
            if self.seen.len() < REMEMBERED {
                self.seen.push(frame);
            } else {
                self.seen[self.rng.random_range(0..REMEMBERED)] = frame;
            }
        }
    }

    fn speak(&mut self, output: &mut Output, view: &View) {
        for packet in &mut output.packets {
            let real: Vec<_> = frames(packet).collect();
            let vote = real
                .iter()
                .find_map(|frame| if let Frame::Vote(vote) = frame { Some(*vote) } else { None });
            // Old frames are sent only after a new decision. Otherwise the answers to them would cause more, without
            // end.
            let count = if vote.is_some() || !output.entered.is_empty() { 4 } else { 0 };
            let old: Vec<_> = self.seen.sample(&mut self.rng, count).cloned().collect();
            let mut frames: Vec<_> =
                old.into_iter().map(|old| self.disguise(old, vote, view)).collect();
            frames.extend(real.into_iter().map(|frame| self.substitute(frame)));
            *packet = view.packet(packet.to, &frames);
        }
    }
}
