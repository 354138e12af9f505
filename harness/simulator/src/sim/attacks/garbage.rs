//! Sends mangled packets, and well-formed frames that make no sense.

use certify::{Epoch, Sequence};
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{Output, Packet, Segment};
use log_core::{Batch, Digest};
use protocol_kit::internal::random::Rng;
use rand::RngExt;
use stake::PermissionedId;

use super::{Tamper, View, frames, junk};

struct Garbage(Rng);

pub(super) fn new(rng: Rng) -> Box<dyn Tamper> {
    Box::new(Garbage(rng))
}

impl Garbage {
    fn extreme(&mut self) -> u64 {
        [0, 1, 2, u64::from(u32::MAX), u64::MAX - 1, u64::MAX, self.0.random()]
            [self.0.random_range(0..7)]
    }

    fn mangle(&mut self, bytes: &mut Vec<u8>) {
        let place = self.0.random_range(0..bytes.len().max(1));
        match self.0.random_range(0..4) {
            0 => bytes.truncate(place),
            1 => self.0.fill(&mut bytes[place..]),
            2 => _ = bytes.splice(place..place, [0xff; 9].into_iter().chain([1])),
            _ => bytes
                .iter_mut()
                .skip(place)
                .take(1)
                .for_each(|byte| *byte ^= 1 << self.0.random_range(0..8)),
        }
    }

    /// Changes a frame so that it still decodes.
    fn pervert(&mut self, mut frame: Frame) -> Frame {
        match &mut frame {
            Frame::Message { envelope, number, .. } => match self.0.random_range(0..40) {
                0 => envelope.from = PermissionedId(self.extreme() as u32),
                1 => envelope.batches.push(Digest(self.0.random())),
                2 => *number = self.extreme(),
                3..=6 => envelope.to = Some(PermissionedId(self.extreme() as u32)),
                _ => {
                    let mut body = envelope.body.to_vec();
                    self.mangle(&mut body);
                    envelope.body = body.into();
                }
            },
            Frame::Vote(vote) => vote.signature.0[self.0.random_range(0..64)] ^= 1,
            Frame::Ack(_, number) => *number = self.extreme(),
            Frame::Segment(Segment { batches, .. }) => batches.push(junk(0, &mut self.0)),
            _ => {}
        }
        frame
    }

    fn nonsense(&mut self, view: &View) -> Frame {
        let (len, bytes) = (view.validator.head().len, self.0.random::<[u8; 20]>());
        match self.0.random_range(0..9) {
            0 => Frame::Request(Sequence(self.extreme())),
            1 => Frame::Ack(Epoch(self.extreme()), self.extreme()),
            2 => Frame::Batch(junk(self.extreme(), &mut self.0)),
            3 => Frame::Batch(Batch::of_system_entry(&bytes).unwrap_or_default()),
            4 => Frame::Batch(
                Batch::of_transactions(len, [[&b"\xffledger\x01"[..], &bytes].concat()])
                    .unwrap_or_default(),
            ),
            5 => Frame::Wanted(Batch::default()),
            6 => Frame::Offer(vec![Digest(self.0.random()), Digest::default()]),
            7 => Frame::Fetch(vec![Digest(self.0.random()), Digest::default()]),
            _ => Frame::Follow,
        }
    }
}

impl Tamper for Garbage {
    fn speak(&mut self, output: &mut Output, view: &View) {
        for packet in &mut output.packets {
            match self.0.random_range(0..6) {
                0 => self.mangle(&mut packet.bytes),
                1 | 2 => {
                    *packet = view.packet(
                        packet.to,
                        &frames(packet).map(|f| self.pervert(f)).collect::<Vec<_>>(),
                    )
                }
                _ => {}
            }
        }
        // Garbage can cause a decision, so each decision must cause less than one piece of garbage on average, or the
        // run would never end.
        if !output.entered.is_empty() || (!output.finalized.is_empty() && self.0.random_ratio(1, 4))
        {
            let header = Header { sequence: Sequence(self.extreme()), ..view.header() };
            let bytes = header.with(&[self.nonsense(view), self.nonsense(view)]);
            output.packets.push(Packet { bytes, ..view.packet(view.anyone(&mut self.0), &[]) });
        }
    }
}
