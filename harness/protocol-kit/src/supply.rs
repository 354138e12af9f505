//! Hands out the batches of one run as late and as awkwardly as the contract allows, and tracks which of them the
//! correct ids have yet to decide. The liveness checks in `alone` read that record.

use std::collections::BTreeMap;
use std::time::Duration;

use quit_enhance::testing::batch;
use quit_enhance::{Batch, Digest};
use rand::{RngExt, seq::IndexedRandom};

use super::trial::Trial;
use crate::internal::Weather;
use crate::internal::random::{self, Rng};

/// A batch on its way to a node.
pub(super) struct Delivery {
    pub to: usize,
    pub batch: Batch,
    pub yours: bool,
    /// It is for a node that has decided the batch this often. One that is behind gets it when it has
    /// caught up, and one that is ahead not at all.
    after: u32,
}

/// Some correct node has yet to decide a batch for this many times.
type Debt = (Digest, u32);

/// Deliveries, each with its time.
type Deliveries = Vec<(Duration, Delivery)>;

pub(super) struct Supply<'a> {
    trial: &'a Trial,
    rng: Rng,
    /// Not that of the messages: batches are planned ahead, and a weather only moves forward.
    weather: Weather,
    correct: Vec<usize>,
    /// How often each node has decided each batch.
    decided: Vec<BTreeMap<Digest, u32>>,
    /// Deliveries for nodes that are behind.
    parked: Vec<Delivery>,
    /// Each with when its time starts to count.
    owed: BTreeMap<Debt, Duration>,
    /// The batches that are to come again, each once this node has decided it.
    repeats: BTreeMap<Digest, usize>,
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
            repeats: BTreeMap::new(),
            latency: Duration::ZERO,
        }
    }

    /// The first round of every batch, and some that only faulty nodes ever get.
    pub fn begin(&mut self) -> Deliveries {
        let mut deliveries = Vec::new();
        for (time, number) in self.trial.batches.iter().zip(0..) {
            for to in (0..self.decided.len()).filter(|node| !self.correct.contains(node)) {
                if self.rng.random_bool(0.5) {
                    let batch = batch(self.rng.random());
                    deliveries.push((*time, Delivery { to, batch, yours: true, after: 0 }));
                }
            }
            let first = self.anyone();
            deliveries.extend(self.spread(&batch(number), first, *time));
            if self.trial.repeats && self.rng.random_bool(0.5) {
                let node = self.anyone();
                self.repeats.insert(batch(number).digest(), node);
            }
        }
        deliveries
    }

    /// Gives a batch to the node `first`, and to the others as late as the contract allows, or sooner.
    /// One correct node is told that it is its own, at once or at the last moment.
    fn spread(&mut self, batch: &Batch, first: usize, time: Duration) -> Deliveries {
        let (after, since) = (self.count(first, batch.digest()), self.trial.gst().max(time));
        self.owed.insert((batch.digest(), after + 1), since);
        let delivery = |to, yours| Delivery { to, batch: batch.clone(), yours, after };
        let calm = self.trial.network.delay.is_some();
        let (sealed_here, everyones) = (calm || self.rng.random(), self.rng.random_bool(0.25));
        let hops = if calm { 1 } else { self.rng.random_range(1..=3) };
        let mut deliveries = Vec::new();
        for to in 0..self.decided.len() {
            let mut arrival = time;
            for _ in (0..hops).filter(|_| to != first) {
                arrival = self.weather.reliable_arrival(first, to, arrival);
            }
            deliveries.push((arrival, delivery(to, sealed_here && to == first)));
            if self.rng.random_bool(0.5) {
                let again = arrival + random::up_to(&mut self.rng, self.trial.delta * 2);
                deliveries.push((again, delivery(to, everyones)));
            }
        }
        if !sealed_here {
            deliveries.push((since + self.trial.delta * 2, delivery(self.anyone(), true)));
        }
        deliveries
    }

    /// Gives `delivery` back if its node is to have it now.
    pub fn admit(&mut self, delivery: Delivery) -> Option<Delivery> {
        let count = self.count(delivery.to, delivery.batch.digest());
        if count < delivery.after {
            self.parked.push(delivery);
            return None;
        }
        (count == delivery.after).then_some(delivery)
    }

    /// Notes a decision, and returns the deliveries that follow from it.
    pub fn decide(&mut self, node: usize, batches: &[Batch], now: Duration) -> Deliveries {
        batches
            .iter()
            .for_each(|batch| *self.decided[node].entry(batch.digest()).or_default() += 1);
        let parked = self.parked.extract_if(.., |delivery| delivery.to == node);
        let mut deliveries: Deliveries = parked.map(|delivery| (now, delivery)).collect();
        for batch in batches {
            self.settle(batch.digest(), now);
            if self.repeats.get(&batch.digest()) == Some(&node) {
                self.repeats.remove(&batch.digest());
                let time = now + random::at_any_scale(&mut self.rng, self.trial.delta / 16, 8);
                deliveries.extend(self.spread(batch, node, time));
            }
        }
        deliveries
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
