//! Signs a second checkpoint beside a real one, and tries to frame the correct.

use certify::{Checkpoint, Evidence, Guilt, Round, Vote};
use epoch_compiler::{Output, Packet, wire, wire::Frame};
use log_core::Digest;
use protocol_kit::internal::random::Rng;
use rand::RngExt;

use super::{Tamper, View, frames};

struct DoubleVote {
    rng: Rng,
    /// The last two votes of some other member.
    heard: Vec<(certify::ValidatorId, Vote)>,
}

pub(super) fn new(rng: Rng) -> Box<dyn Tamper> {
    Box::new(DoubleVote { rng, heard: Vec::new() })
}

impl Tamper for DoubleVote {
    fn hear(&mut self, packet: &Packet) {
        for frame in frames(packet) {
            if let Frame::Vote(vote) = frame
                && self.heard.first().is_none_or(|(voter, _)| *voter == packet.from)
            {
                self.heard.insert(0, (packet.from, vote));
                self.heard.truncate(2);
            }
        }
    }

    fn speak(&mut self, output: &mut Output, view: &View) {
        let epoch = view.validator.epoch();
        for packet in &mut output.packets {
            let mut all: Vec<_> = frames(packet).collect();
            let vote = all.iter().find_map(|frame| {
                if let Frame::Vote(vote) = frame { Some(vote.checkpoint) } else { None }
            });
            if let Some(real) = vote.filter(|_| self.rng.random_ratio(1, 6)) {
                let other = Checkpoint { closing: Some(Digest(self.rng.random())), ..real };
                all.push(Frame::Vote(other.sign(Round::Vote, epoch, &view.identity().signing_key)));
                *packet = view.packet(packet.to, &all);
            }
        }
        // Two real votes that do not conflict, and a real one with a conflicting one that it never signed.
        if let [(voter, second), (_, first)] = self.heard[..]
            && let Some(signer) =
                epoch.committee().member(&voter).filter(|_| self.rng.random_ratio(1, 4))
        {
            let forged = Vote {
                checkpoint: Checkpoint { closing: Some(Digest::default()), ..second.checkpoint },
                ..second
            };
            let framing = [first, forged].map(|other| {
                let guilt = Guilt {
                    signer,
                    votes: [second, other].map(|vote| (Round::Vote, vote)),
                    witness: None,
                };
                Frame::Batch(wire::evidence(Evidence::Guilt(Box::new(guilt))))
            });
            output.packets.extend(view.to_all(&framing));
            self.heard.clear();
        }
    }
}
