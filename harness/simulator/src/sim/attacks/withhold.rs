//! Gives batches, votes, protocol messages and sync data to some peers only.

use std::collections::BTreeMap;

use certify::ValidatorId;
use epoch_compiler::{Output, wire::Frame};
use protocol_kit::internal::random::{self, Rng};
use rand::RngExt;

use super::{Tamper, View, retain_frames};

struct Withhold {
    rng: Rng,
    /// For each peer and kind of frame, the chance that it is withheld in this epoch.
    chances: BTreeMap<(ValidatorId, u8), f64>,
}

pub(super) fn new(rng: Rng) -> Box<dyn Tamper> {
    Box::new(Withhold { rng, chances: BTreeMap::new() })
}

impl Tamper for Withhold {
    fn speak(&mut self, output: &mut Output, _: &View) {
        if !output.entered.is_empty() {
            self.chances.clear();
        }
        for packet in &mut output.packets {
            let to = packet.to;
            let passes = |frame: &Frame| {
                let kind = match frame {
                    Frame::Batch(_) | Frame::Offer(_) | Frame::Wanted(_) => 0,
                    Frame::Fetched(_) => 1,
                    Frame::Vote(_) => 2,
                    Frame::Segment(_) => 3,
                    Frame::Message { .. } => 4,
                    _ => return true,
                };
                let draw = || random::pick(&mut self.rng, [0.0, 0.0, 0.3, 1.0]);
                let chance = *self.chances.entry((to, kind)).or_insert_with(draw);
                !self.rng.random_bool(chance)
            };
            retain_frames(packet, passes);
        }
    }
}
