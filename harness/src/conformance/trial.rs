//! What a seed picks for one run of a protocol alone.

use std::{fmt, sync::Arc, time::Duration};

use quit_enhance::{Roster, Spec};
use rand::{RngExt, seq::SliceRandom};
use stake::{Distribution, Mapping, Rules, Stake, map_stake};

use crate::{Faults, random};

pub(super) const DELTA: Duration = Duration::from_millis(100);

/// What the faulty ids do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mischief {
    None,
    Silent,
    /// Each runs twice, and each copy talks to half of the ids.
    Twins,
    /// Each leaves out messages to some ids.
    Withhold,
}

#[derive(Clone)]
pub(super) struct Trial {
    pub seed: u64,
    pub roster: Arc<Roster>,
    pub faulty: Vec<bool>,
    pub mischief: Mischief,
    pub delta: Duration,
    pub faults: Faults,
    /// When each batch is first given to a correct id.
    pub batches: Vec<Duration>,
    /// When all correct ids but one quit.
    pub quitting: Option<Duration>,
}

impl Trial {
    pub fn pick(spec: &Spec, seed: u64) -> Self {
        let rng = &mut random::rng(seed, "trial", 0);
        let (numerator, denominator) = spec.resilience.fraction();
        let least = (denominator / numerator + 1).min(16) as usize;
        let size =
            [1, least, least, least, least, least + 1, 2 * least - 1][rng.random_range(0..7)];
        let most = if spec.unit_weights || rng.random_bool(0.6) { 1 } else { 4 };
        let roster = roster(spec, (0..size).map(|_| rng.random_range(1..=most)), seed);

        let kinds = [
            Mischief::None,
            Mischief::Silent,
            Mischief::Twins,
            Mischief::Twins,
            Mischief::Withhold,
        ];
        let mischief = kinds[rng.random_range(0..kinds.len())];
        let mut order: Vec<_> = roster.ids().collect();
        order.shuffle(rng);
        let (mut faulty, mut left) = (vec![false; roster.size()], roster.thresholds().faulty());
        for id in order.into_iter().filter(|_| mischief != Mischief::None) {
            if let Some(rest) = left.checked_sub(roster.weight(id)) {
                (faulty[id.index()], left) = (true, rest);
            }
        }

        let gst = DELTA * [0, 30, 200, 600][rng.random_range(0..4)];
        let (mut time, mut batches) = (Duration::ZERO, Vec::new());
        for _ in 0..[1, 3, 8, 40][rng.random_range(0..4)] {
            time += random::at_any_scale(rng, DELTA / 2, 6);
            batches.push(time);
        }
        let quitting = (mischief == Mischief::Twins && rng.random_bool(0.3))
            .then(|| random::up_to(rng, time + DELTA * 4));
        let faults = Faults { gst: Some(gst), ..Faults::default() };
        Self { seed, roster, faulty, mischief, delta: DELTA, faults, batches, quitting }
    }

    /// Four correct ids on a network with this fixed `delay`, and batches far apart.
    pub fn calm(spec: &Spec, delay: Duration, delta: Duration) -> Self {
        let roster = roster(spec, [1; 4].into_iter(), 0);
        Self {
            seed: 0,
            faulty: vec![false; roster.size()],
            roster,
            mischief: Mischief::None,
            delta,
            faults: Faults { delay: Some(delay), ..Faults::default() },
            batches: (0..10).map(|number| delay * 50 * number).collect(),
            quitting: None,
        }
    }

    pub fn gst(&self) -> Duration {
        self.faults.gst.unwrap_or_default()
    }
}

fn roster(spec: &Spec, weights: impl Iterator<Item = u128>, epoch: u64) -> Arc<Roster> {
    let mut rules = Rules::new(Mapping::Weighted);
    rules.resilience = spec.resilience;
    let stakes = Distribution::new(weights.map(Stake).enumerate()).expect("the weights are small");
    Arc::new(Roster::new(&map_stake(&stakes, &rules).expect("there is some weight"), epoch))
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let weights: Vec<_> = self.roster.ids().map(|id| self.roster.weight(id).0).collect();
        let faulty: Vec<_> =
            self.roster.ids().filter(|id| self.faulty[id.index()]).map(|id| id.0).collect();
        write!(f, "weights {weights:?}, Δ {:?}, GST {:?}", self.delta, self.gst())?;
        if faulty.is_empty() {
            Ok(())
        } else {
            write!(f, ", faulty ids {faulty:?}: {:?}", self.mischief)
        }
    }
}
