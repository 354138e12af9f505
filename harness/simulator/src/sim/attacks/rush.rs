//! Issues FINISH the moment an epoch opens.

use epoch_compiler::{Output, wire, wire::Frame};
use protocol_kit::internal::random::Rng;

use super::{Tamper, View};

struct Rush;

pub(super) fn new(_: Rng) -> Box<dyn Tamper> {
    Box::new(Rush)
}

impl Tamper for Rush {
    /// It also signs a FINISH in everyone else's name.
    fn speak(&mut self, output: &mut Output, view: &View) {
        for start in &output.entered {
            let finishes = start.epoch.committee().members().map(|(_, id, _)| {
                let mut identity = view.identity().clone();
                identity.id = *id;
                Frame::Batch(wire::finish(&start.epoch, &identity))
            });
            output.packets.extend(view.to_all(&finishes.collect::<Vec<_>>()));
        }
    }
}
