//! Runs one instance of a protocol through one `Trial`, and checks its decisions against the contract.
//!
//! There is no compiler here: this module is the host, and does the least that the contract allows. Signatures are
//! faked, so a run takes about a millisecond.

use std::collections::BTreeMap;
use std::{sync::Arc, time::Duration};

use log_core::{Digest, Hasher};
use quit_enhance::testing;
use quit_enhance::{Batch, Effect, PermissionedId, Protocol, Quit, Setup};
use rand::RngExt;

use super::breach::{Finding, Rule};
use super::mischief::Mischief;
use super::rumours::{self, Hint};
use super::shadow::Shadow;
use super::supply::{Delivery, Supply};
use super::trial::Trial;
use crate::internal::random::{self, Rng};
use crate::internal::{Agenda, ShortDuration, Weather};

/// A batch that is not decided in this many times the bound, or this many Δ, never will be.
const NEVER: (u32, u32) = (4, 2000);
/// A run that takes more steps than this is not getting anywhere.
const MAX_STEPS: u64 = 5_000_000;

enum Due {
    Message {
        from: PermissionedId,
        to: usize,
        bytes: Arc<[u8]>,
    },
    Batch(Delivery),
    Hint(Hint),
    Alarm(usize),
    /// All correct nodes quit but this one.
    Quit(usize),
}

struct Node<P: Protocol> {
    id: PermissionedId,
    faulty: bool,
    /// Which half it is in. A twin talks only to its own.
    side: bool,
    quit: Quit<P>,
    shadow: Option<Shadow<P>>,
    alarm: Option<Duration>,
    decisions: Vec<Vec<Digest>>,
    /// How many messages it has sent.
    sent: u32,
}

impl<P: Protocol> Node<P> {
    /// Gives an input to the id, and to its shadow.
    fn give(&mut self, input: impl Fn(&mut Quit<P>)) {
        input(&mut self.quit);
        self.shadow.iter_mut().filter_map(Shadow::copy).for_each(input);
    }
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
    supply: Supply<'a>,
    now: Duration,
    last_sent: Duration,
    has_quit: bool,
    /// The number of decisions that springs the [ambush](rumours::ambush), until one has.
    ambush: Option<usize>,
    /// The first two decisions that differed, while the logs have not.
    split: Option<String>,
    /// Covers all that was sent and decided, and when.
    pub fingerprint: Hasher,
}

impl<'a, P: Protocol> Alone<'a, P> {
    /// A run `with_shadows` also checks the protocol's save and restore. That does not change what happens in it.
    pub fn new(config: &Arc<P::Config>, trial: &'a Trial, with_shadows: bool) -> Self {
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
                let (roster, keys) = (trial.roster.clone(), testing::setup(id, &[1]).keys);
                let seed = Hasher::new("seed").number(trial.seed).finish();
                let setup = Setup::new(id, roster, trial.delta, keys, seed, rng.random());
                let shadow = Shadow::pick(config, &setup, trial.seed).filter(|_| with_shadows);
                let (quit, decisions) = (Quit::new(config.clone(), setup), Vec::new());
                nodes.push(Node {
                    id,
                    faulty,
                    side,
                    quit,
                    shadow,
                    alarm: None,
                    decisions,
                    sent: 0,
                });
            }
        }
        let correct = (0..nodes.len()).filter(|node| !nodes[*node].faulty).collect();
        Self {
            trial,
            supply: Supply::new(trial, nodes.len(), correct),
            bound: P::liveness_bound(config, &trial.roster, trial.delta),
            weather: Weather::new(
                trial.seed,
                &trial.network,
                (trial.delta, trial.gst()),
                nodes.len(),
            ),
            rng,
            agenda: Agenda::default(),
            nodes,
            links: BTreeMap::new(),
            now: Duration::ZERO,
            last_sent: Duration::ZERO,
            has_quit: false,
            ambush: rumours::ambush(trial),
            split: None,
            fingerprint: Hasher::new("alone"),
        }
    }

    pub fn run(&mut self) -> Result<Outcome, Finding> {
        let deliveries = self.supply.begin();
        deliveries
            .into_iter()
            .for_each(|(time, delivery)| self.agenda.add(time, Due::Batch(delivery)));
        for node in 0..self.nodes.len() {
            self.nodes[node].quit.start(Duration::ZERO);
            self.collect(node)?;
        }
        for (time, hint) in rumours::plan(self.trial, self.nodes.len()) {
            if self.nodes[hint.node].quit.takes_hints() {
                self.agenda.add(time, Due::Hint(hint));
            }
        }
        let patience = self.bound.saturating_mul(NEVER.0).max(self.trial.delta * NEVER.1);
        let last = self.trial.batches.last().copied().unwrap_or_default().max(self.trial.gst());
        match self.trial.quitting {
            Some(_) => self.play(last + self.trial.delta * 100, |_| false)?,
            None => {
                self.play(last.saturating_add(patience), |run| run.supply.debt().is_none())?;
                self.check_liveness()?;
                self.check_quiet(patience)?;
            }
        }
        Ok(Outcome { latency: self.supply.latency })
    }

    fn play(&mut self, until: Duration, done: impl Fn(&Self) -> bool) -> Result<(), Finding> {
        let mut steps = 0;
        while !done(self) && self.now <= until && steps < MAX_STEPS {
            let Some((now, due)) = self.agenda.pop() else { break };
            (self.now, steps) = (now, steps + due.len() as u64);
            due.into_iter().try_for_each(|due| self.handle(due))?;
        }
        self.split.take().map_or(Ok(()), |detail| Err((Rule::Boundaries, detail)))
    }

    fn handle(&mut self, due: Due) -> Result<(), Finding> {
        let node = match due {
            Due::Message { from, to, bytes } => {
                let message: P::Message = postcard::from_bytes(&bytes)
                    .map_err(|cause| (Rule::Encoding, cause.to_string()))?;
                self.nodes[to].give(|id| id.deliver(self.now, from, message.clone(), bytes.len()));
                let echoes = self.trial.mischief == Mischief::Echo && self.nodes[to].faulty;
                if echoes && !self.trial.faulty[from.index()] && self.rng.random() {
                    self.send(to, None, bytes);
                }
                to
            }
            Due::Batch(delivery) => {
                let Some(delivery) = self.supply.admit(delivery) else { return Ok(()) };
                self.nodes[delivery.to]
                    .give(|id| id.feed(self.now, delivery.batch.clone(), delivery.yours));
                delivery.to
            }
            Due::Hint(Hint { node, about, is_silent }) => {
                self.nodes[node].give(|id| _ = id.hint(about, is_silent));
                node
            }
            Due::Alarm(node) if self.nodes[node].alarm == Some(self.now) => {
                self.nodes[node].alarm = None;
                self.nodes[node].give(|id| id.fire(self.now));
                node
            }
            Due::Quit(last) if !self.has_quit => {
                self.has_quit = true;
                let others = self.nodes.iter_mut().enumerate().filter(|(place, _)| *place != last);
                others.filter(|(_, node)| !node.faulty).for_each(|(_, node)| node.give(Quit::quit));
                return Ok(());
            }
            _ => return Ok(()),
        };
        self.collect(node)
    }

    fn collect(&mut self, node: usize) -> Result<(), Finding> {
        let Node { quit, shadow, .. } = &mut self.nodes[node];
        let effects = quit.take_effects();
        if let Some(shadow) = shadow {
            shadow.check(quit, &effects, self.now)?;
        }
        for effect in effects {
            self.fingerprint.number(node as u64).number(self.now.as_nanos() as u64);
            match effect {
                Effect::Send { to, message } => {
                    let bytes = postcard::to_stdvec(&message)
                        .map_err(|cause| (Rule::Encoding, cause.to_string()))?;
                    self.fingerprint.number(to.map_or(u64::MAX, |to| to.0.into())).bytes(&bytes);
                    self.send(node, to, bytes.into());
                }
                Effect::Decide(batches) => self.decide(node, &batches)?,
                _ => unreachable!("this crate pins the version that has only those effects"),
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
                Mischief::Withhold => !receiver.side && self.rng.random_bool(0.5),
                Mischief::Desert => {
                    !receiver.faulty && !self.trial.desertion.reaches(receiver.id, sender.sent)
                }
                Mischief::None | Mischief::Silent | Mischief::Echo => false,
            };
            if !hidden {
                // A message to oneself takes a moment too, so that time passes even for a lone id.
                let moment = self.trial.network.delay.unwrap_or(self.trial.delta) / 64;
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
        self.nodes[from].sent += 1;
    }

    fn decide(&mut self, node: usize, batches: &[Batch]) -> Result<(), Finding> {
        let digests: Vec<_> = batches.iter().map(Batch::digest).collect();
        digests.iter().for_each(|digest| _ = self.fingerprint.digest(digest));
        self.nodes[node].decisions.push(digests);
        let deliveries = self.supply.decide(node, batches, self.now);
        deliveries
            .into_iter()
            .for_each(|(time, delivery)| self.agenda.add(time, Due::Batch(delivery)));
        if self.nodes[node].faulty {
            return Ok(());
        }
        if self.ambush.take_if(|count| *count == self.nodes[node].decisions.len()).is_some() {
            self.spring_ambush(node);
        }
        let mut correct =
            (0..self.nodes.len()).filter(|other| !self.nodes[*other].faulty).collect::<Vec<_>>();
        correct.iter().try_for_each(|other| self.compare(node, *other))?;
        if self.trial.quitting == Some(self.nodes[node].decisions.len()) {
            // One that hears the other twins is the likeliest to be misled.
            correct.retain(|other| self.nodes[*other].side != self.nodes[node].side);
            self.agenda.add(self.now, Due::Quit(correct.first().copied().unwrap_or(node)));
        }
        Ok(())
    }

    /// Until GST, delays what `decider` sends from now on, and tells the other nodes that every id is silent.
    fn spring_ambush(&mut self, decider: usize) {
        let gst = self.trial.gst();
        if self.now >= gst || !self.nodes[decider].quit.takes_hints() {
            return;
        }
        for node in (0..self.nodes.len()).filter(|node| *node != decider) {
            let latest = self.links.entry((decider, node)).or_default();
            *latest = gst.max(*latest);
            for about in self.trial.roster.ids() {
                for (time, is_silent) in [(self.now, true), (gst, false)] {
                    self.agenda.add(time, Due::Hint(Hint { node, about, is_silent }));
                }
            }
        }
    }

    /// Compares the latest decision of `node` with the same one of `other`. Where one is the start of
    /// the other, only the decisions that follow tell whether the logs differ or just their boundaries.
    fn compare(&mut self, node: usize, other: usize) -> Result<(), Finding> {
        let (node, other) = (&self.nodes[node], &self.nodes[other]);
        let index = node.decisions.len() - 1;
        let ours = &node.decisions[index];
        if let Some(theirs) = other.decisions.get(index).filter(|theirs| *theirs != ours) {
            let (number, [one, two]) = (index + 1, [node.id, other.id]);
            self.split.get_or_insert_with(|| {
                format!("Decision {number} is {ours:?} at id {one}, and {theirs:?} at id {two}")
            });
        }
        let mut logs = node.decisions.iter().flatten().zip(other.decisions.iter().flatten());
        let rule = if self.has_quit { Rule::Quitting } else { Rule::Consistency };
        let differ = |_: &mut _| logs.any(|(ours, theirs)| ours != theirs);
        self.split.take_if(differ).map_or(Ok(()), |detail| Err((rule, detail)))
    }

    fn check_liveness(&self) -> Result<(), Finding> {
        if let Some((digest, times)) = self.supply.debt() {
            let ids = |decided| {
                let correct = self.nodes.iter().enumerate().filter(|(_, node)| !node.faulty);
                correct
                    .filter(|(place, _)| (self.supply.count(*place, digest) >= times) == decided)
                    .map(|(_, node)| node.id.0)
                    .collect::<Vec<_>>()
            };
            let again = if times > 1 { " again, since it had come again" } else { "" };
            let rule = if ids(true).is_empty() { Rule::Liveness } else { Rule::Forwarding };
            return Err((
                rule,
                format!(
                    "By {} ids {:?} had decided batch {digest:?}{again}, and {:?} had not",
                    ShortDuration(self.now),
                    ids(true),
                    ids(false)
                ),
            ));
        }
        let late = self.supply.latency > self.bound && !P::SPEC.probabilistic;
        let detail = || {
            format!(
                "It took {} after GST, and the bound is {}",
                ShortDuration(self.supply.latency),
                ShortDuration(self.bound)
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
        let detail = || {
            format!(
                "It still sent {} after the last decision",
                ShortDuration(self.last_sent - idle)
            )
        };
        if self.last_sent > settled { Err((Rule::Quiet, detail())) } else { Ok(()) }
    }
}
