//! The split that outlasts Δ′, under `--break-delta-prime`.

use std::{fmt, time::Duration};

use epoch_compiler::{Output, Warning};

use super::script::{Effect, Scene, Script};
use super::{assents::assented, disclosure::Disclosure};
use crate::random::{self, Rng};

/// When the long split begins. One that begins during another prolongs it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outage {
    WithTheFork,
    /// The faulty give both sides the proof during the first split, so both halt without hearing each other.
    AtDisclosure,
    /// The process that halts first has not told the other side yet, or has only just.
    AtFirstHalt,
    InBroadcast,
    AtFirstAssent,
}

/// An outage that waits for its moment. It is `None` once it is scheduled.
struct Pending(Option<Outage>);

impl Outage {
    pub fn pick(rng: &mut Rng) -> Self {
        use Outage::*;
        random::pick(rng, [WithTheFork, AtDisclosure, AtFirstHalt, InBroadcast, AtFirstAssent])
    }

    pub fn scripts(self) -> Vec<Box<dyn Script>> {
        let mut scripts: Vec<Box<dyn Script>> = vec![Box::new(Pending(Some(self)))];
        if self == Self::AtDisclosure {
            scripts.push(Disclosure::Proof.script());
        }
        scripts
    }
}

impl Pending {
    /// Splits the network after `delay`: for under one Dolev-Strong round, for just over one, or for many.
    fn schedule(&mut self, delay: Duration, scene: &mut Scene) {
        let delta_prime = scene.delta_prime();
        let excess = [
            random::up_to(scene.rng, delta_prime),
            delta_prime + random::up_to(scene.rng, scene.world.delta() * 20),
            random::up_to(scene.rng, delta_prime * 16),
        ];
        let start = scene.now + delay;
        let end = start + delta_prime + random::pick(scene.rng, excess);
        scene.effects.push(Effect::Split(start..end));
        self.0 = None;
    }
}

impl Script for Pending {
    fn observe(&mut self, _: usize, output: &Output, scene: &mut Scene) {
        let halts = output.warnings.iter().any(|warning| matches!(warning, Warning::Halted(_)));
        let delay = match self.0 {
            Some(Outage::AtDisclosure) if halts => Duration::ZERO,
            Some(Outage::AtFirstHalt) if halts => {
                let soon = random::up_to(scene.rng, scene.world.delta() * 2);
                random::pick(scene.rng, [Duration::ZERO, soon])
            }
            Some(Outage::InBroadcast) if halts => {
                // The broadcast has rounds of 2Δ′, and more of them than half of the members.
                let members = scene.world.first_epoch.committee().size() as u32;
                let broadcast = scene.delta_prime() * members;
                random::up_to(scene.rng, broadcast)
            }
            Some(Outage::AtFirstAssent) if assented(output).is_some() => Duration::ZERO,
            _ => return,
        };
        self.schedule(delay, scene);
    }

    fn act(&mut self, scene: &mut Scene) {
        if self.0 == Some(Outage::WithTheFork) && scene.is_split {
            self.schedule(Duration::ZERO, scene);
        }
    }
}

impl fmt::Display for Outage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::WithTheFork => "by the split that forks the chain",
            Self::AtDisclosure => "once the faulty have halted both sides",
            Self::AtFirstHalt => "at the first halt",
            Self::InBroadcast => "during the broadcast",
            Self::AtFirstAssent => "at the first assent",
        })
    }
}
