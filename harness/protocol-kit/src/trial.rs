//! The plan for one run of a protocol alone. A seed picks the roster, the faulty ids, the network and the times of
//! the batches, and `alone` then carries the plan out.

use std::{fmt, sync::Arc, time::Duration};

use quit_enhance::{Roster, Spec};
use rand::{RngExt, seq::SliceRandom};
use stake::{Distribution, Mapping, Rules, Stake, map_stake};

use super::mischief::{Desertion, Mischief};
use crate::internal::Network;
use crate::internal::random::{self, Rng};

pub(super) const DELTA: Duration = Duration::from_millis(100);
/// The weight of all but one id, when that one is to be needed for a quorum and yet seldom lead.
const HEAVY: u128 = 100;

#[derive(Clone)]
pub(super) struct Trial {
    pub seed: u64,
    pub roster: Arc<Roster>,
    pub faulty: Vec<bool>,
    pub mischief: Mischief,
    pub desertion: Desertion,
    pub delta: Duration,
    pub network: Network,
    /// When each batch is first given to a correct id.
    pub batches: Vec<Duration>,
    /// Whether some batches come again after they are decided.
    pub repeats: bool,
    /// All correct ids but one quit, as soon as any has made this many decisions.
    pub quitting: Option<usize>,
}

impl Trial {
    pub fn pick(spec: &Spec, seed: u64) -> Self {
        let rng = &mut random::rng(seed, "trial", 0);
        let (numerator, denominator) = spec.resilience.fraction();
        let least = (denominator / numerator + 1).min(16) as usize;
        let size = random::pick(rng, [1, least, least, least, least, least + 1, 2 * least - 1]);
        let mischief = Mischief::pick(rng);
        let roster = roster(spec, weights(spec, size, mischief, rng).into_iter(), seed);

        let mut order: Vec<_> = roster.ids().collect();
        order.shuffle(rng);
        // These do most harm as one of the first leaders, a deserter from its proposal on.
        let opens = matches!(mischief, Mischief::Twins | Mischief::Desert) && rng.random();
        if opens {
            let leader = roster.leader(rng.random_ratio(1, 4).into());
            order.sort_by_key(|id| *id != leader);
        }
        let (mut faulty, mut left) = (vec![false; roster.size()], roster.thresholds().faulty());
        for id in order.into_iter().filter(|_| mischief != Mischief::None) {
            if let Some(rest) = left.checked_sub(roster.weight(id)) {
                (faulty[id.index()], left) = (true, rest);
            }
        }
        let desertion = Desertion::pick(&roster, &faulty, opens, rng);

        let gst = DELTA * random::pick(rng, [0, 30, 200, 600]);
        let (mut time, mut batches) = (Duration::ZERO, Vec::new());
        for _ in 0..random::pick(rng, [1, 3, 8, 40]) {
            time += random::at_any_scale(rng, DELTA / 2, 6);
            batches.push(time);
        }
        let quitting = (mischief == Mischief::Twins && rng.random_bool(0.3))
            .then(|| random::pick(rng, [1, 1, 2, 4]));
        let network = Network { gst: Some(gst), ..Network::default() };
        let (delta, repeats) = (DELTA, rng.random_ratio(1, 3));
        Self {
            seed,
            roster,
            faulty,
            mischief,
            desertion,
            delta,
            network,
            batches,
            repeats,
            quitting,
        }
    }

    /// Four correct ids on a network with this fixed `delay`, and batches far apart.
    pub fn calm(spec: &Spec, delay: Duration, delta: Duration) -> Self {
        let roster = roster(spec, [1; 4].into_iter(), 0);
        Self {
            seed: 0,
            faulty: vec![false; roster.size()],
            roster,
            mischief: Mischief::None,
            desertion: Desertion::default(),
            delta,
            network: Network { delay: Some(delay), ..Network::default() },
            batches: (0..10).map(|number| delay * 50 * number).collect(),
            repeats: false,
            quitting: None,
        }
    }

    pub fn gst(&self) -> Duration {
        self.network.gst.unwrap_or_default()
    }
}

/// Equal weights, slightly unequal ones, or one light id among heavy ones.
fn weights(spec: &Spec, size: usize, mischief: Mischief, rng: &mut Rng) -> Vec<u128> {
    let lopsided = if mischief == Mischief::Desert { 0.6 } else { 0.1 };
    if !spec.unit_weights && HEAVY * size as u128 <= spec.max_weight.0 && rng.random_bool(lopsided)
    {
        let light = rng.random_range(0..size);
        return (0..size).map(|id| if id == light { 1 } else { HEAVY }).collect();
    }
    let most = if spec.unit_weights || rng.random_bool(0.6) { 1 } else { 4 };
    (0..size).map(|_| rng.random_range(1..=most)).collect()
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
