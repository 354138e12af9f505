//! A scripted network for a protocol's unit tests. Time is virtual, and signatures are a sham that
//! anyone can forge, so a test can speak for any id.

use std::collections::{BTreeMap, VecDeque};
use std::{sync::Arc, time::Duration};

use stake::{Distribution, Mapping, Rules, Stake, map_stake};

use crate::{
    Authenticator, Batch, Digest, Effect, Hasher, Keys, PermissionedId, Protocol, Quit, Roster,
    Setup, Signature, Signed,
};

/// The sham signature of `signer` on `message`.
pub fn sign(signer: PermissionedId, message: &[u8]) -> Signature {
    let hash = Hasher::new("sham signature").number(signer.0.into()).bytes(message).finish();
    Signature(std::array::from_fn(|index| hash.0[index % 32]))
}

struct Sham(PermissionedId);

impl Authenticator for Sham {
    fn sign(&self, message: &[u8]) -> Signature {
        sign(self.0, message)
    }

    fn verify_all(&self, claims: &[Signed<'_>]) -> bool {
        claims.iter().all(|claim| sign(claim.signer, claim.message) == *claim.signature)
    }
}

/// The bound on delays that protocols are given.
pub const DELTA: Duration = Duration::from_secs(1);
/// How long a message really takes.
pub const DELAY: Duration = Duration::from_millis(1);

/// The setup of `id` among ids with these weights.
///
/// # Panics
/// If there are no weights, one is zero, or their sum overflows.
pub fn setup(id: PermissionedId, weights: &[u128]) -> Setup {
    assert!(!weights.contains(&0), "a weight of zero would shift the ids after it");
    let stakes = Distribution::new(weights.iter().copied().map(Stake).enumerate());
    let committee = map_stake(&stakes.expect("a sum that fits"), &Rules::new(Mapping::Weighted));
    let roster = Roster::new(&committee.expect("some weight"), 0);
    let secret_seed = Hasher::new("sham secret").number(id.0.into()).finish().0;
    Setup::new(id, Arc::new(roster), DELTA, Keys::new(Sham(id)), Digest::default(), secret_seed)
}

/// A batch of one transaction, different for each `number`.
pub fn batch(number: u64) -> Batch {
    Batch::of_transactions(0, [number.to_be_bytes()]).expect("eight bytes fit")
}

/// What the network does with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// The message arrives after [`DELAY`].
    Deliver,
    /// The message, and all that follow it on its link, wait until the rule given to `Cluster::set_rule` lets it go.
    Hold,
    /// The message is dropped, as if it was never sent. On a real host only a faulty sender can cause that.
    Drop,
}

type Link = (PermissionedId, PermissionedId);
type Rule<M> = Box<dyn FnMut(PermissionedId, PermissionedId, &M) -> Fate>;

/// Every id of one instance, and the links between them.
pub struct Cluster<P: Protocol> {
    roster: Arc<Roster>,
    ids: Vec<Quit<P>>,
    decisions: Vec<Vec<Vec<Batch>>>,
    links: BTreeMap<Link, VecDeque<P::Message>>,
    sent: Vec<(PermissionedId, P::Message)>,
    rule: Rule<P::Message>,
    now: Duration,
}

impl<P: Protocol> Cluster<P> {
    /// Starts an id for each weight.
    ///
    /// # Panics
    /// As [`setup`] does.
    pub fn new(config: P::Config, weights: &[u128]) -> Self {
        let (config, roster) = (Arc::new(config), setup(PermissionedId(0), weights).roster);
        let mut ids: Vec<_> =
            roster.ids().map(|id| Quit::new(config.clone(), setup(id, weights))).collect();
        ids.iter_mut().for_each(|id| id.start(Duration::ZERO));
        let (decisions, rule) =
            (vec![Vec::new(); ids.len()], Box::new(|_, _, _: &_| Fate::Deliver));
        Self {
            roster,
            ids,
            decisions,
            links: BTreeMap::new(),
            sent: Vec::new(),
            rule,
            now: Duration::ZERO,
        }
    }

    /// The ids and their leader schedule.
    pub fn roster(&self) -> Arc<Roster> {
        self.roster.clone()
    }

    /// Sets the `rule` that decides the fate of each message from now on. It is given the sender, the receiver and the
    /// message.
    pub fn set_rule(
        &mut self,
        rule: impl FnMut(PermissionedId, PermissionedId, &P::Message) -> Fate + 'static,
    ) {
        self.rule = Box::new(rule);
    }

    /// Gives a batch to every id, as its own to propose.
    pub fn feed(&mut self, batch: &Batch) {
        self.roster.ids().for_each(|id| self.feed_one(id, batch));
    }

    /// Gives a batch to one id, as its own to propose.
    pub fn feed_one(&mut self, id: PermissionedId, batch: &Batch) {
        self.ids[id.index()].feed(self.now, batch.clone(), true);
    }

    /// Gives a batch to one id, but not as its own to propose: `yours` is false.
    pub fn feed_foreign(&mut self, id: PermissionedId, batch: &Batch) {
        self.ids[id.index()].feed(self.now, batch.clone(), false);
    }

    /// Delivers a message at once, without asking the rule given to `set_rule`.
    pub fn inject(&mut self, from: PermissionedId, to: PermissionedId, message: P::Message) {
        self.ids[to.index()].deliver(self.now, from, message, 1);
    }

    /// Hints to the id `at` that `about` is silent, or that it is back.
    pub fn hint(&mut self, at: PermissionedId, about: PermissionedId, is_silent: bool) {
        self.ids[at.index()].hint(about, is_silent);
    }

    /// Makes an id quit.
    pub fn quit(&mut self, id: PermissionedId) {
        self.ids[id.index()].quit();
    }

    /// The decisions of an id.
    pub fn decisions(&self, id: PermissionedId) -> &[Vec<Batch>] {
        &self.decisions[id.index()]
    }

    /// How many messages an id has paused.
    pub fn paused(&self, id: PermissionedId) -> usize {
        self.ids[id.index()].paused().map(|(_, count)| count).sum()
    }

    /// Takes the messages sent since the last call, each with its sender.
    pub fn sent(&mut self) -> Vec<(PermissionedId, P::Message)> {
        std::mem::take(&mut self.sent)
    }

    /// Runs the ids for this much virtual time, delivering their messages and firing their timers.
    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.collect();
            if !self.deliver() {
                let next = self.ids.iter().filter_map(Quit::deadline).min();
                self.now = next.unwrap_or(end).clamp(self.now, end);
            }
            self.ids.iter_mut().for_each(|id| id.fire(self.now));
        }
        self.collect();
    }

    fn collect(&mut self) {
        for from in self.roster.ids() {
            for effect in self.ids[from.index()].take_effects() {
                match effect {
                    Effect::Decide(batches) => self.decisions[from.index()].push(batches),
                    Effect::Send { to, message } => {
                        for to in self.roster.ids().filter(|id| to.is_none_or(|to| to == *id)) {
                            self.links.entry((from, to)).or_default().push_back(message.clone());
                        }
                        self.sent.push((from, message));
                    }
                }
            }
        }
    }

    /// Delivers the messages that the rule lets through, after one delay. Returns whether there were any.
    fn deliver(&mut self) -> bool {
        let mut arrivals = Vec::new();
        for (&(from, to), queue) in &mut self.links {
            while let Some(message) = queue.pop_front() {
                match if from == to { Fate::Deliver } else { (self.rule)(from, to, &message) } {
                    Fate::Deliver => arrivals.push((from, to, message)),
                    Fate::Drop => {}
                    Fate::Hold => {
                        queue.push_front(message);
                        break;
                    }
                }
            }
        }
        let any = !arrivals.is_empty();
        if any {
            self.now += DELAY;
        }
        arrivals.into_iter().for_each(|(from, to, message)| self.inject(from, to, message));
        any
    }
}
