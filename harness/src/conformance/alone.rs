//! One instance of a protocol, with no compiler, under a host that does the least that the contract
//! allows. Signatures are a sham, so a run takes about a millisecond.

use std::collections::{BTreeMap, BTreeSet};
use std::{sync::Arc, time::Duration};

use log_core::{Digest, Hasher};
use quit_enhance::testing::{self, batch};
use quit_enhance::{Batch, Effect, PermissionedId, Protocol, Quit};
use rand::{RngExt, seq::IndexedRandom};

use super::breach::{Finding, Rule};
use super::trial::{Mischief, Trial};
use crate::random::{self, Rng};
use crate::report::Short;
use crate::sim::{agenda::Agenda, weather::Weather};

/// A batch that is not decided in this many times the bound, or this many Δ, never will be.
const NEVER: (u32, u32) = (4, 2000);
/// A run that takes more steps than this is not getting anywhere.
const MOST_STEPS: u64 = 5_000_000;

enum Due {
    Message { from: PermissionedId, to: usize, bytes: Arc<[u8]> },
    Batch { to: usize, batch: Batch, yours: bool },
    Alarm(usize),
    Quit,
}

struct Node<P: Protocol> {
    id: PermissionedId,
    faulty: bool,
    /// Which half it is in. A twin talks only to its own.
    side: bool,
    quit: Quit<P>,
    alarm: Option<Duration>,
    decisions: Vec<Vec<Digest>>,
    decided: BTreeSet<Digest>,
}

/// What a run that broke no rule was like.
pub(super) struct Outcome {
    /// The longest that a batch took, from GST on.
    pub latency: Duration,
}

pub(super) struct Alone<'a, P: Protocol> {
    trial: &'a Trial,
    bound: Duration,
    rng: Rng,
    weather: Weather,
    agenda: Agenda<Due>,
    nodes: Vec<Node<P>>,
    /// The latest arrival on each link, which keeps it in order.
    links: BTreeMap<(usize, usize), Duration>,
    /// Each batch that some correct id has yet to decide, with when its time starts to count.
    waiting: BTreeMap<Digest, Duration>,
    now: Duration,
    last_sent: Duration,
    /// Covers all that was sent and decided, and when.
    pub fingerprint: Hasher,
    latency: Duration,
}

impl<'a, P: Protocol> Alone<'a, P> {
    pub fn new(config: &Arc<P::Config>, trial: &'a Trial) -> Self {
        let mut rng = random::rng(trial.seed, "alone", 0);
        let mut nodes = Vec::new();
        for id in trial.roster.ids() {
            let faulty = trial.faulty[id.index()];
            let sides = match trial.mischief {
                Mischief::Silent if faulty => vec![],
                Mischief::Twins if faulty => vec![false, true],
                _ => vec![rng.random()],
            };
            for side in sides {
                let mut setup = testing::setup(id, &[1]);
                (setup.roster, setup.delta) = (trial.roster.clone(), trial.delta);
                (setup.public_seed, *setup.secret_seed) =
                    (Hasher::new("seed").number(trial.seed).finish(), rng.random());
                let (quit, decisions, decided) =
                    (Quit::new(config.clone(), setup), Vec::new(), BTreeSet::new());
                nodes.push(Node { id, faulty, side, quit, alarm: None, decisions, decided });
            }
        }
        Self {
            trial,
            bound: P::liveness_bound(config, &trial.roster, trial.delta),
            weather: Weather::new(
                trial.seed,
                &trial.faults,
                (trial.delta, trial.gst()),
                nodes.len(),
            ),
            rng,
            agenda: Agenda::new(),
            nodes,
            links: BTreeMap::new(),
            waiting: BTreeMap::new(),
            now: Duration::ZERO,
            last_sent: Duration::ZERO,
            fingerprint: Hasher::new("alone"),
            latency: Duration::ZERO,
        }
    }

    pub fn run(&mut self) -> Result<Outcome, Finding> {
        self.schedule();
        for node in 0..self.nodes.len() {
            self.nodes[node].quit.start(Duration::ZERO);
            self.collect(node)?;
        }
        let patience = self.bound.saturating_mul(NEVER.0).max(self.trial.delta * NEVER.1);
        let last = self.trial.batches.last().copied().unwrap_or_default().max(self.trial.gst());
        match self.trial.quitting {
            Some(time) => self.play(time.max(last) + self.trial.delta * 100, |_| false)?,
            None => {
                self.play(last.saturating_add(patience), |run| run.waiting.is_empty())?;
                self.check_liveness()?;
                self.check_quiet(patience)?;
            }
        }
        Ok(Outcome { latency: self.latency })
    }

    /// Each batch goes to one correct id, and to the others as late as the contract allows, or sooner.
    fn schedule(&mut self) {
        let (trial, delta) = (self.trial, self.trial.delta);
        let correct: Vec<_> =
            (0..self.nodes.len()).filter(|node| !self.nodes[*node].faulty).collect();
        for (time, number) in trial.batches.iter().zip(0..) {
            let first = correct.choose(&mut self.rng).copied().unwrap_or(0);
            self.waiting.insert(batch(number).digest(), trial.gst().max(*time));
            let hops = if trial.faults.delay.is_some() { 1 } else { self.rng.random_range(1..=3) };
            for to in 0..self.nodes.len() {
                let mut arrival = *time;
                for _ in (0..hops).filter(|_| to != first) {
                    arrival = self.weather.reliable_arrival(first, to, arrival);
                }
                self.agenda
                    .add(arrival, Due::Batch { to, batch: batch(number), yours: to == first });
                self.agenda
                    .add(arrival + delta * 2, Due::Batch { to, batch: batch(number), yours: true });
                if self.nodes[to].faulty && self.rng.random_bool(0.5) {
                    self.agenda.add(
                        *time,
                        Due::Batch { to, batch: batch(self.rng.random()), yours: true },
                    );
                }
            }
        }
        trial.quitting.into_iter().for_each(|time| self.agenda.add(time, Due::Quit));
    }

    fn play(&mut self, until: Duration, done: impl Fn(&Self) -> bool) -> Result<(), Finding> {
        let mut steps = 0;
        while !done(self) && self.now <= until && steps < MOST_STEPS {
            let Some((now, due)) = self.agenda.next() else { break };
            (self.now, steps) = (now, steps + due.len() as u64);
            due.into_iter().try_for_each(|due| self.handle(due))?;
        }
        Ok(())
    }

    fn handle(&mut self, due: Due) -> Result<(), Finding> {
        let node = match due {
            Due::Message { from, to, bytes } => {
                let message = postcard::from_bytes(&bytes)
                    .map_err(|cause| (Rule::Encoding, cause.to_string()))?;
                self.nodes[to].quit.deliver(self.now, from, message, bytes.len());
                to
            }
            Due::Batch { to, batch, yours }
                if !self.nodes[to].decided.contains(&batch.digest()) =>
            {
                self.nodes[to].quit.feed(self.now, batch, yours);
                to
            }
            Due::Alarm(node) if self.nodes[node].alarm == Some(self.now) => {
                self.nodes[node].alarm = None;
                self.nodes[node].quit.fire(self.now);
                node
            }
            Due::Quit => {
                self.nodes
                    .iter_mut()
                    .filter(|node| !node.faulty)
                    .skip(1)
                    .for_each(|node| node.quit.quit());
                return Ok(());
            }
            _ => return Ok(()),
        };
        self.collect(node)
    }

    fn collect(&mut self, node: usize) -> Result<(), Finding> {
        for effect in self.nodes[node].quit.effects() {
            self.fingerprint.number(node as u64).number(self.now.as_nanos() as u64);
            match effect {
                Effect::Send { to, message } => {
                    let bytes = postcard::to_stdvec(&message)
                        .map_err(|cause| (Rule::Encoding, cause.to_string()))?;
                    self.fingerprint.number(to.map_or(u64::MAX, |to| to.0.into())).bytes(&bytes);
                    self.send(node, to, bytes.into());
                }
                Effect::Decide(batches) => {
                    self.decide(node, batches.iter().map(Batch::digest).collect())?
                }
            }
        }
        let deadline = self.nodes[node].quit.deadline().map(|deadline| deadline.max(self.now));
        if std::mem::replace(&mut self.nodes[node].alarm, deadline) != deadline {
            deadline.into_iter().for_each(|deadline| self.agenda.add(deadline, Due::Alarm(node)));
        }
        Ok(())
    }

    fn send(&mut self, from: usize, to: Option<PermissionedId>, bytes: Arc<[u8]>) {
        let sender = &self.nodes[from];
        if !sender.faulty {
            self.last_sent = self.now;
        }
        for (place, receiver) in
            self.nodes.iter().enumerate().filter(|(_, node)| to.is_none_or(|to| to == node.id))
        {
            let hidden = match self.trial.mischief {
                _ if !sender.faulty || place == from => false,
                Mischief::Twins => sender.side != receiver.side,
                _ => !receiver.side && self.rng.random_bool(0.5),
            };
            if !hidden {
                // A message to oneself takes a moment too, so that time passes even for a lone id.
                let moment = self.trial.faults.delay.unwrap_or(self.trial.delta) / 64;
                let arrival = if place == from {
                    self.now + moment
                } else {
                    self.weather.reliable_arrival(from, place, self.now)
                };
                let latest = self.links.entry((from, place)).or_default();
                *latest = arrival.max(*latest);
                self.agenda.add(
                    *latest,
                    Due::Message { from: sender.id, to: place, bytes: bytes.clone() },
                );
            }
        }
    }

    fn decide(&mut self, node: usize, batches: Vec<Digest>) -> Result<(), Finding> {
        batches.iter().for_each(|digest| _ = self.fingerprint.digest(digest));
        self.nodes[node].decided.extend(&batches);
        self.nodes[node].decisions.push(batches.clone());
        if self.nodes[node].faulty {
            return Ok(());
        }
        self.correct().try_for_each(|other| self.compare(&self.nodes[node], other))?;
        for digest in batches {
            if self.correct().all(|node| node.decided.contains(&digest))
                && let Some(since) = self.waiting.remove(&digest)
            {
                self.latency = self.latency.max(self.now.saturating_sub(since));
            }
        }
        Ok(())
    }

    fn correct(&self) -> impl Iterator<Item = &Node<P>> {
        self.nodes.iter().filter(|node| !node.faulty)
    }

    /// Compares the latest decision of `node` with the same one of `other`.
    fn compare(&self, node: &Node<P>, other: &Node<P>) -> Result<(), Finding> {
        let index = node.decisions.len() - 1;
        let (ours, Some(theirs)) = (&node.decisions[index], other.decisions.get(index)) else {
            return Ok(());
        };
        let rule = match (ours == theirs, ours.starts_with(theirs) || theirs.starts_with(ours)) {
            (true, _) => return Ok(()),
            _ if self.trial.quitting.is_some_and(|time| time <= self.now) => Rule::Quitting,
            (_, true) => Rule::Boundaries,
            _ => Rule::Consistency,
        };
        Err((
            rule,
            format!(
                "Decision {} is {ours:?} at id {}, and {theirs:?} at id {}",
                index + 1,
                node.id,
                other.id
            ),
        ))
    }

    fn check_liveness(&self) -> Result<(), Finding> {
        if let Some(digest) = self.waiting.keys().next() {
            let ids = |decided| {
                self.correct()
                    .filter(move |n| n.decided.contains(digest) == decided)
                    .map(|n| n.id.0)
                    .collect::<Vec<_>>()
            };
            let rule = if ids(true).is_empty() { Rule::Liveness } else { Rule::Forwarding };
            return Err((
                rule,
                format!(
                    "By {} ids {:?} had decided batch {digest:?}, and {:?} had not",
                    Short(self.now),
                    ids(true),
                    ids(false)
                ),
            ));
        }
        let late = self.latency > self.bound && !P::SPEC.probabilistic;
        let detail = || {
            format!(
                "It took {} after GST, and the bound is {}",
                Short(self.latency),
                Short(self.bound)
            )
        };
        if late { Err((Rule::Bound, detail())) } else { Ok(()) }
    }

    /// Faulty ids can keep others talking, so only runs without them are looked at.
    fn check_quiet(&mut self, patience: Duration) -> Result<(), Finding> {
        if !P::SPEC.quiet_when_idle || self.trial.mischief != Mischief::None {
            return Ok(());
        }
        let (idle, settled) = (self.now, self.now.max(self.trial.gst()).saturating_add(patience));
        self.play(settled.saturating_add(patience), |run| run.last_sent > settled)?;
        let detail =
            || format!("It still sent {} after the last decision", Short(self.last_sent - idle));
        if self.last_sent > settled { Err((Rule::Quiet, detail())) } else { Ok(()) }
    }
}
