//! The split that outlasts Δ′, under `--break-delta-prime`.

use std::{fmt, time::Duration};

use epoch_compiler::{Output, Warning};
use protocol_kit::internal::random;

use super::script::{Effect, Scene, Script};
use super::splits::{Shape, Split};
use super::{assents::assented, disclosure::Disclosure, most_hops, tactic::in_turn};

/// The most by which a split outlasts Δ′, in multiples of Δ′. That is the length of the evidence window when epochs
/// are as short as they can be.
const MAX_EXCESS: u32 = 16;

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
    /// Consecutive seeds take turns. Five shares no factor with the tactics' twelve, so 60 seeds try every pair.
    pub fn pick(seed: u64) -> Self {
        use Outage::*;
        in_turn(seed, [WithTheFork, AtDisclosure, AtFirstHalt, InBroadcast, AtFirstAssent])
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
    fn schedule(&mut self, delay: Duration, scene: &mut Scene) {
        let delta_prime = scene.delta_prime();
        let long = delta_prime + random::up_to(scene.rng, delta_prime * MAX_EXCESS);
        let (length, shape) = if self.0.take() == Some(Outage::WithTheFork) {
            // Both branches go on, and may close epochs.
            (long, Shape::TwoSides)
        } else {
            let under_a_round = delta_prime + random::up_to(scene.rng, delta_prime);
            let over_a_round = delta_prime * 2 + random::up_to(scene.rng, scene.world.delta() * 20);
            let length = random::pick(scene.rng, [under_a_round, over_a_round, over_a_round, long]);
            // The heavier of two sides is often a majority, and rules by itself. Members that are alone cannot.
            (length, random::pick(scene.rng, [Shape::TwoSides, Shape::EveryoneAlone]))
        };
        let start = scene.now + delay;
        scene.effects.push(Effect::Split(Split { time: start..start + length, shape }));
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
                // A hop is 2Δ′, and a broadcast has about half of the most hops, or more.
                let hops = most_hops(scene.world.first_epoch.committee().size(), scene.world);
                let broadcast = scene.delta_prime() * hops;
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
