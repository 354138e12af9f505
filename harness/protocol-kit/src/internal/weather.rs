//! The network model of the kit and the simulator. It decides when each packet arrives, if at all.
//!
//! Before the global stabilization time (GST), packets may be lost, duplicated, stalled or cut off by a partition.
//! After it, each arrives within the delay bound Δ.

use std::{ops::Range, time::Duration};

use rand::RngExt;

use super::random::{self, Rng};
use super::wide_area::WideArea;

/// Random delays are multiples of Δ over this, so that some packets arrive together.
const GRAIN: u32 = 16;
const DEFAULT_CHANCE: f64 = 0.05;

/// What a run asks of its network. Each field means what the field of that name does in the simulator's `Faults`.
#[derive(Clone, Default)]
pub struct Network {
    pub delay: Option<Duration>,
    pub wan: bool,
    pub gst: Option<Duration>,
    pub loss: Option<f64>,
    pub duplication: Option<f64>,
    pub partitions: Option<bool>,
}

/// A way in which the network is partitioned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cut {
    /// The `fork` attack keeps two halves apart.
    Attack,
    TwoSides,
    /// One side hears the other, and is not heard.
    OneWay,
    /// Links are down in no pattern.
    Links,
}

/// Draws the delay, loss or duplication of each packet from a seed.
pub struct Weather {
    rng: Rng,
    delta: Duration,
    fixed: Option<Duration>,
    wide_area: Option<WideArea>,
    /// After GST, whether delays are only the shortest and the longest.
    extreme: bool,
    pub gst: Duration,
    asynchronous: bool,
    loss: f64,
    duplication: f64,
    partitions: bool,
    spell: Spell,
}

/// A stretch of time before GST with one kind of trouble.
struct Spell {
    until: Duration,
    /// The kind of its partition and its start, until that has been asked for.
    untold: Option<(Cut, Duration)>,
    /// A packet is cut off if its sender's first mask and its receiver's second share a bit.
    masks: Vec<(u8, u8)>,
    /// The chance that a packet is delayed for far longer than Δ.
    stalling: f64,
}

impl Weather {
    pub fn new(
        seed: u64,
        network: &Network,
        (delta, gst): (Duration, Duration),
        processes: usize,
    ) -> Self {
        let (mut rng, asynchronous) = (random::rng(seed, "weather", 0), network.gst.is_some());
        let usual = if asynchronous { DEFAULT_CHANCE } else { 0.0 };
        Self {
            extreme: rng.random_ratio(1, 3),
            rng,
            delta,
            fixed: network.delay,
            wide_area: network.wan.then(|| WideArea::new(seed, processes)),
            gst,
            asynchronous,
            loss: network.loss.unwrap_or(usual),
            duplication: network.duplication.unwrap_or(usual),
            partitions: network.partitions.unwrap_or(asynchronous),
            spell: Spell {
                until: Duration::ZERO,
                untold: None,
                masks: vec![(0, 0); processes],
                stalling: 0.0,
            },
        }
    }

    /// When each copy of a packet arrives.
    pub fn arrivals(&mut self, from: usize, to: usize, now: Duration) -> [Option<Duration>; 2] {
        if now >= self.gst {
            return [Some(self.timely((from, to), now)), None];
        }
        if self.is_cut(from, to, now) || self.rng.random_bool(self.loss) {
            return [None; 2];
        }
        [
            Some(self.untimely((from, to), now)),
            self.rng.random_bool(self.duplication).then(|| self.untimely((from, to), now)),
        ]
    }

    /// When a message arrives on a link that loses nothing.
    pub fn reliable_arrival(&mut self, from: usize, to: usize, now: Duration) -> Duration {
        if now >= self.gst {
            self.timely((from, to), now)
        } else if self.is_cut(from, to, now) {
            self.timely((from, to), self.spell.until.min(self.gst))
        } else {
            self.untimely((from, to), now)
        }
    }

    /// The partition that has begun since this was last asked, if it cuts any link.
    pub fn new_partition(&mut self) -> Option<(Cut, Range<Duration>)> {
        let (cut, since) = self.spell.untold.take()?;
        let masks = || self.spell.masks.iter().enumerate();
        let cuts = masks().any(|(from, a)| masks().any(|(to, b)| from != to && a.0 & b.1 != 0));
        cuts.then_some((cut, since..self.spell.until))
    }

    fn timely(&mut self, (from, to): (usize, usize), now: Duration) -> Duration {
        let grains = match self.rng.random_range(1..=GRAIN) {
            grains if !self.extreme => grains,
            grains if grains % 2 == 0 => GRAIN,
            _ => 1,
        };
        let grain = self.delta / GRAIN;
        let into_grain = Duration::from_nanos((now.as_nanos() % grain.as_nanos().max(1)) as u64);
        let fixed = self.wide_area.as_ref().map(|area| area.delay(from, to)).or(self.fixed);
        now + fixed.unwrap_or(grain * grains - into_grain)
    }

    fn untimely(&mut self, link: (usize, usize), now: Duration) -> Duration {
        let stalls = self.asynchronous && self.rng.random_bool(self.spell.stalling);
        let stall = if stalls {
            random::at_any_scale(&mut self.rng, self.delta * 2, 7)
        } else {
            Duration::ZERO
        };
        self.timely(link, (now + stall).min(self.gst))
    }

    fn is_cut(&mut self, from: usize, to: usize, now: Duration) -> bool {
        if now >= self.spell.until {
            self.change(now);
        }
        self.spell.masks[from].0 & self.spell.masks[to].1 != 0
    }

    fn change(&mut self, now: Duration) {
        let rng = &mut self.rng;
        self.spell.until = now + random::at_any_scale(rng, self.delta * 2, 7);
        self.spell.stalling = random::pick(rng, [0.0, 0.02, 0.1, 0.4]);
        let kind: i32 = if self.partitions { rng.random_range(0..6) } else { 5 };
        let cuts = [Cut::TwoSides, Cut::OneWay, Cut::OneWay, Cut::Links];
        self.spell.untold = cuts.get(kind as usize).map(|cut| (*cut, now));
        let minority = rng.random_range(0.15..0.5);
        for masks in &mut self.spell.masks {
            *masks = match (kind, rng.random_bool(minority)) {
                // Two sides; a side that is not heard; a side that hears nothing; any links at all.
                (0, true) => (1, 2),
                (0, false) => (2, 1),
                (1, apart) => (u8::from(apart), u8::from(!apart)),
                (2, apart) => (u8::from(!apart), u8::from(apart)),
                (3, _) => (1 << rng.random_range(0..4), 1 << rng.random_range(0..4)),
                _ => (0, 0),
            };
        }
    }
}
