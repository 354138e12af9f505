//! The batches of one run: who is given each, when and with which flag, and which are still owed.

use std::collections::BTreeMap;
use std::time::Duration;

use quit_enhance::testing::batch;
use quit_enhance::{Batch, Digest};
use rand::{RngExt, seq::IndexedRandom};

use super::trial::Trial;
use crate::internal::Weather;
use crate::internal::random::{self, Rng};

/// A batch on its way to a node.
pub(super) struct Gift {
    pub to: usize,
    pub batch: Batch,
    pub yours: bool,
    /// It is for a node that has decided the batch this often. One that is behind gets it when it has
    /// caught up, and one that is ahead not at all.
    after: u32,
}

/// Some correct node has yet to decide a batch for this many times.
type Debt = (Digest, u32);

/// Gifts, each with its time.
type Gifts = Vec<(Duration, Gift)>;

pub(super) struct Supply<'a> {
    trial: &'a Trial,
    rng: Rng,
    /// Not that of the messages: batches are planned ahead, and a weather only moves forward.
    weather: Weather,
    correct: Vec<usize>,
    /// How often each node has decided each batch.
    decided: Vec<BTreeMap<Digest, u32>>,
    /// Gifts for nodes that are behind.
    parked: Vec<Gift>,
    /// Each with when its time starts to count.
    owed: BTreeMap<Debt, Duration>,
    /// The batches that are to come again, each once this node has decided it.
    encores: BTreeMap<Digest, usize>,
    /// The longest that a batch took, from GST on.
    pub latency: Duration,
}

impl<'a> Supply<'a> {
    /// The supply for this many `nodes`, of which these are `correct`.
    pub fn new(trial: &'a Trial, nodes: usize, correct: Vec<usize>) -> Self {
        let mut rng = random::rng(trial.seed, "supply", 0);
        Self {
            trial,
            weather: Weather::new(rng.random(), &trial.network, (trial.delta, trial.gst()), nodes),
            rng,
            correct,
            decided: vec![BTreeMap::new(); nodes],
            parked: Vec::new(),
            owed: BTreeMap::new(),
            encores: BTreeMap::new(),
            latency: Duration::ZERO,
        }
    }

    /// The first round of every batch, and some that only faulty nodes ever get.
    pub fn begin(&mut self) -> Gifts {
        let mut gifts = Vec::new();
        for (time, number) in self.trial.batches.iter().zip(0..) {
            for to in (0..self.decided.len()).filter(|node| !self.correct.contains(node)) {
                if self.rng.random_bool(0.5) {
                    let batch = batch(self.rng.random());
                    gifts.push((*time, Gift { to, batch, yours: true, after: 0 }));
                }
            }
            let first = self.anyone();
            gifts.extend(self.spread(&batch(number), first, *time));
            if self.trial.encores && self.rng.random_bool(0.5) {
                let node = self.anyone();
                self.encores.insert(batch(number).digest(), node);
            }
        }
        gifts
    }

    /// Gives a batch to the node `first`, and to the others as late as the contract allows, or sooner.
    /// One correct node is told that it is its own, at once or at the last moment.
    fn spread(&mut self, batch: &Batch, first: usize, time: Duration) -> Gifts {
        let (after, since) = (self.count(first, batch.digest()), self.trial.gst().max(time));
        self.owed.insert((batch.digest(), after + 1), since);
        let gift = |to, yours| Gift { to, batch: batch.clone(), yours, after };
        let calm = self.trial.network.delay.is_some();
        let (sealed_here, everyones) = (calm || self.rng.random(), self.rng.random_bool(0.25));
        let hops = if calm { 1 } else { self.rng.random_range(1..=3) };
        let mut gifts = Vec::new();
        for to in 0..self.decided.len() {
            let mut arrival = time;
            for _ in (0..hops).filter(|_| to != first) {
                arrival = self.weather.reliable_arrival(first, to, arrival);
            }
            gifts.push((arrival, gift(to, sealed_here && to == first)));
            if self.rng.random_bool(0.5) {
                let again = arrival + random::up_to(&mut self.rng, self.trial.delta * 2);
                gifts.push((again, gift(to, everyones)));
            }
        }
        if !sealed_here {
            gifts.push((since + self.trial.delta * 2, gift(self.anyone(), true)));
        }
        gifts
    }

    /// Gives `gift` back if its node is to have it now.
    pub fn admit(&mut self, gift: Gift) -> Option<Gift> {
        let count = self.count(gift.to, gift.batch.digest());
        if count < gift.after {
            self.parked.push(gift);
            return None;
        }
        (count == gift.after).then_some(gift)
    }

    /// Notes a decision, and returns the gifts that follow from it.
    pub fn decide(&mut self, node: usize, batches: &[Batch], now: Duration) -> Gifts {
        batches
            .iter()
            .for_each(|batch| *self.decided[node].entry(batch.digest()).or_default() += 1);
        let parked = self.parked.extract_if(.., |gift| gift.to == node);
        let mut gifts: Gifts = parked.map(|gift| (now, gift)).collect();
        for batch in batches {
            self.settle(batch.digest(), now);
            if self.encores.get(&batch.digest()) == Some(&node) {
                self.encores.remove(&batch.digest());
                let time = now + random::at_any_scale(&mut self.rng, self.trial.delta / 16, 8);
                gifts.extend(self.spread(batch, node, time));
            }
        }
        gifts
    }

    /// Clears the debts that every correct node has now met. A repeat cannot have reached them all
    /// before that, so its time counts from no earlier.
    fn settle(&mut self, digest: Digest, now: Duration) {
        let least = self.correct.iter().map(|node| self.count(*node, digest)).min().unwrap_or(0);
        let met = self.owed.extract_if((digest, 0)..=(digest, least), |_, _| true);
        if let Some(longest) = met.map(|(_, since)| now.saturating_sub(since)).max() {
            self.latency = self.latency.max(longest);
            let repeats = self.owed.range_mut((digest, 0)..=(digest, u32::MAX));
            repeats.for_each(|(_, since)| *since = now.max(*since));
        }
    }

    /// A batch that some correct node has yet to decide, and for which time.
    pub fn debt(&self) -> Option<Debt> {
        self.owed.keys().next().copied()
    }

    /// How often `node` has decided this batch.
    pub fn count(&self, node: usize, digest: Digest) -> u32 {
        self.decided[node].get(&digest).copied().unwrap_or(0)
    }

    fn anyone(&mut self) -> usize {
        self.correct.choose(&mut self.rng).copied().unwrap_or(0)
    }
}
