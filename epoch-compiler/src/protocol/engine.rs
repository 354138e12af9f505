//! The engine: it runs the inner protocol for all of this process's permissioned ids, like the paper's `simulations`.
//!
//! The active epoch sees only the [`Engine`] trait, which erases the protocol's type. An engine's state and output
//! depend only on the calls made on it, so the journal records those calls and a reboot replays them.

use std::collections::{BTreeMap, VecDeque};
use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use log_core::Batch;
use quit_enhance::{Effect, Protocol, Quit, Saved, SavedState, Setup};
use serde::{Deserialize, Serialize};
use stake::PermissionedId;

use crate::chain::size_of_batches;
use crate::decode::{self, Bounds};
use crate::wire::Envelope;

/// The most messages between local ids that one call delivers. The limit keeps a protocol that never stops sending from
/// hanging a step.
const MAX_LOCAL_DELIVERIES_PER_CALL: usize = 1024;
/// The size recorded for a paused message from a local id. It is zero, since only remote senders are held back by size.
const LOCAL_MESSAGE_SIZE: usize = 0;

pub(crate) enum Emitted {
    /// A message for other processes, with the batches that it names.
    Message(Envelope, Vec<Batch>),
    /// A message that could not be encoded, is over the limits of an [`Envelope`], or would not decode at its receiver.
    Unsendable,
    Decision(PermissionedId, Vec<Batch>),
}

pub(crate) type IdRange = RangeInclusive<PermissionedId>;
pub(crate) const EVERY_ID: IdRange = PermissionedId(0)..=PermissionedId(u32::MAX);

/// Sizes of paused messages. Each local id has a copy of a broadcast, but the copies share their batches.
#[derive(Clone, Copy, Default)]
pub(crate) struct Paused {
    /// At the local id that has paused the most.
    pub largest: usize,
    pub total: usize,
}

/// A running instance of the inner protocol. Each `now` is the time since the instance started.
pub(crate) trait Engine: Send {
    fn feed(&mut self, now: Duration, batch: &Batch, yours: bool);
    /// Delivers a message to those of `ids` that it is for. Returns false if it does not decode, or is for an id
    /// outside `ids`.
    fn deliver(
        &mut self,
        now: Duration,
        ids: IdRange,
        envelope: &Envelope,
        batches: Vec<Batch>,
    ) -> bool;
    /// Fires each id's earliest timer if it is due, and delivers more of the messages between local ids.
    fn advance(&mut self, now: Duration);
    fn takes_hints(&self) -> bool;
    /// Tells each local id that these ids are silent, or are back. It emits nothing. Returns whether anything changed.
    fn hint(&mut self, about: IdRange, is_silent: bool) -> bool;
    /// When `advance` next has something to do.
    fn deadline(&self) -> Option<Duration>;
    /// The size of the messages from these senders that these local ids have paused.
    fn paused(&self, senders: IdRange, receivers: IdRange) -> Paused;
    /// Whether the local id `to` has paused the sender `from`.
    fn is_paused(&self, from: PermissionedId, to: PermissionedId) -> bool;
    /// Takes out the paused messages of these senders, in order, each with the local id that has paused it.
    fn unload(&mut self, senders: IdRange) -> Vec<(PermissionedId, Envelope, Vec<Batch>)>;
    fn take(&mut self) -> Vec<Emitted>;
    /// The state of every local id, and the messages between them. `None` if the protocol does not save, or if something
    /// that it has emitted has not been taken.
    fn save(&self) -> Option<Saved>;
}

pub(crate) struct Ids<P: Protocol> {
    ids: BTreeMap<PermissionedId, Quit<P>>,
    /// Whether other processes have ids too.
    has_remote_ids: bool,
    /// The undelivered messages between local ids, each as sender, receiver and message.
    local: VecDeque<(PermissionedId, PermissionedId, P::Message)>,
    emitted: Vec<Emitted>,
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
struct SavedIds<P: Protocol> {
    ids: BTreeMap<PermissionedId, Saved>,
    local: VecDeque<(PermissionedId, PermissionedId, P::Message)>,
}

impl<P: Protocol> SavedState for SavedIds<P> {
    const VERSION: u32 = 1;

    fn visit_batches(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.ids.values_mut().for_each(|id| id.visit(visit));
        self.local.iter_mut().for_each(|(_, _, message)| P::visit_batches(message, visit));
    }
}

fn has_remote_ids(setups: &[Setup]) -> bool {
    setups.first().is_some_and(|setup| setup.roster.size() > setups.len())
}

impl<P: Protocol> Ids<P> {
    pub fn start(config: &Arc<P::Config>, setups: Vec<Setup>) -> Self {
        let has_remote_ids = has_remote_ids(&setups);
        let ids =
            setups.into_iter().map(|setup| (setup.id, Quit::new(config.clone(), setup))).collect();
        let mut engine = Self { ids, has_remote_ids, local: VecDeque::new(), emitted: Vec::new() };
        engine.each(Duration::ZERO, .., |id| id.start(Duration::ZERO));
        engine
    }

    /// `None` unless `saved` is of exactly these ids, and the protocol restores each of them.
    pub fn restore(config: &P::Config, setups: Vec<Setup>, saved: &Saved) -> Option<Self> {
        let SavedIds::<P> { ids: mut saved, local } = saved.read()?;
        let (has_remote_ids, mut ids) = (has_remote_ids(&setups), BTreeMap::new());
        for setup in setups {
            let id = setup.id;
            ids.insert(id, Quit::restore(config, setup, &saved.remove(&id)?)?);
        }
        saved.is_empty().then_some(Self { ids, has_remote_ids, local, emitted: Vec::new() })
    }

    /// Calls `step` on each local id in the range `ids`, and then delivers the messages between local ids.
    fn each(
        &mut self,
        now: Duration,
        ids: impl std::ops::RangeBounds<PermissionedId>,
        mut step: impl FnMut(&mut Quit<P>),
    ) {
        let stepped = self.ids.range_mut(ids).map(|(id, quit)| {
            step(quit);
            (*id, quit.take_effects())
        });
        stepped.collect::<Vec<_>>().into_iter().for_each(|(id, effects)| self.route(id, effects));
        for _ in 0..MAX_LOCAL_DELIVERIES_PER_CALL {
            let Some((from, to, message)) = self.local.pop_front() else { break };
            if let Some(quit) = self.ids.get_mut(&to) {
                quit.deliver(now, from, message, LOCAL_MESSAGE_SIZE);
                let effects = quit.take_effects();
                self.route(to, effects);
            }
        }
    }

    fn route(&mut self, from: PermissionedId, effects: Vec<Effect<P::Message>>) {
        for effect in effects {
            match effect {
                Effect::Decide(batches) => self.emitted.push(Emitted::Decision(from, batches)),
                Effect::Send { to: Some(to), message } if self.ids.contains_key(&to) => {
                    self.local.push_back((from, to, message));
                }
                Effect::Send { to, message } => {
                    if to.is_none() {
                        self.local.extend(self.ids.keys().map(|to| (from, *to, message.clone())));
                    }
                    self.emitted
                        .extend(self.has_remote_ids.then(|| to_envelope::<P>(from, to, message)));
                }
                _ => unreachable!("this crate pins the version that has only those effects"),
            }
        }
    }
}

/// Takes the batches out of a message, and encodes the rest with their digests.
fn to_envelope<P: Protocol>(
    from: PermissionedId,
    to: Option<PermissionedId>,
    mut message: P::Message,
) -> Emitted {
    let mut batches = Vec::new();
    P::visit_batches(&mut message, &mut |batch| batches.push(std::mem::take(batch)));
    let Ok(body) = postcard::to_stdvec(&message) else { return Emitted::Unsendable };
    let envelope = Envelope {
        from,
        to,
        body: body.into(),
        batches: batches.iter().map(Batch::digest).collect(),
    };
    let fits = envelope.fits() && size_of_batches(&batches) <= Envelope::MAX_PAYLOAD;
    // A receiver drops what does not decode without a word, so only the sender can warn of it.
    if fits && decode_body::<P>(&envelope).is_some() {
        Emitted::Message(envelope, batches)
    } else {
        Emitted::Unsendable
    }
}

/// The message, still without its batches. `None` if it is malformed, or beyond the bounds on decoding.
fn decode_body<P: Protocol>(envelope: &Envelope) -> Option<P::Message> {
    let (message, rest) = decode::take(&envelope.body, Bounds::PROTOCOL).ok()?;
    rest.is_empty().then_some(message)
}

/// Decodes a message and puts its batches back. `None` if it is malformed or has another number of batches.
fn from_envelope<P: Protocol>(envelope: &Envelope, batches: Vec<Batch>) -> Option<P::Message> {
    let mut message = decode_body::<P>(envelope)?;
    let (mut batches, mut enough) = (batches.into_iter(), true);
    P::visit_batches(&mut message, &mut |hole| match batches.next() {
        Some(batch) => *hole = batch,
        None => enough = false,
    });
    (enough && batches.next().is_none()).then_some(message)
}

fn paused_size<P: Protocol>(id: &Quit<P>, senders: IdRange) -> usize {
    id.paused_among(senders).map(|(_, size)| size).sum()
}

impl<P: Protocol> Engine for Ids<P> {
    fn feed(&mut self, now: Duration, batch: &Batch, mut yours: bool) {
        // Only the first local id is told that the batch is its to propose, since one proposer is enough.
        self.each(now, .., |id| id.feed(now, batch.clone(), std::mem::take(&mut yours)));
    }

    fn deliver(
        &mut self,
        now: Duration,
        ids: IdRange,
        envelope: &Envelope,
        batches: Vec<Batch>,
    ) -> bool {
        let mut uncounted = size_of_batches(&batches);
        let Some(message) = from_envelope::<P>(envelope, batches) else { return false };
        let ids = match envelope.to {
            Some(to) if !ids.contains(&to) => return false,
            Some(to) => to..=to,
            None => ids,
        };
        self.each(now, ids, |id| {
            // The batches count only for the first id that pauses the message.
            let sender = || envelope.from..=envelope.from;
            let before = paused_size(id, sender());
            id.deliver(now, envelope.from, message.clone(), envelope.size() + uncounted);
            if paused_size(id, sender()) > before {
                uncounted = 0;
            }
        });
        true
    }

    fn advance(&mut self, now: Duration) {
        self.each(now, .., |id| id.fire(now));
    }

    fn takes_hints(&self) -> bool {
        self.ids.values().any(Quit::takes_hints)
    }

    fn hint(&mut self, about: IdRange, is_silent: bool) -> bool {
        let mut has_changed = false;
        for id in self.ids.values_mut() {
            for other in about.start().0..=about.end().0 {
                has_changed |= id.hint(PermissionedId(other), is_silent);
            }
        }
        has_changed
    }

    fn deadline(&self) -> Option<Duration> {
        let timers = self.ids.values().filter_map(Quit::deadline);
        timers.chain((!self.local.is_empty()).then_some(Duration::ZERO)).min()
    }

    fn paused(&self, senders: IdRange, receivers: IdRange) -> Paused {
        let sizes = self.ids.range(receivers).map(|(_, id)| paused_size(id, senders.clone()));
        sizes.fold(Paused::default(), |sum, size| Paused {
            largest: sum.largest.max(size),
            total: sum.total + size,
        })
    }

    fn is_paused(&self, from: PermissionedId, to: PermissionedId) -> bool {
        self.ids.get(&to).is_some_and(|id| id.paused_among(from..=from).next().is_some())
    }

    fn unload(&mut self, senders: IdRange) -> Vec<(PermissionedId, Envelope, Vec<Batch>)> {
        let mut unloaded = Vec::new();
        for (to, id) in &mut self.ids {
            for (from, message) in id.unload(senders.clone()) {
                // A message that came in an envelope fits one again.
                if let Emitted::Message(envelope, batches) =
                    to_envelope::<P>(from, Some(*to), message)
                {
                    unloaded.push((*to, envelope, batches));
                }
            }
        }
        unloaded
    }

    fn take(&mut self) -> Vec<Emitted> {
        std::mem::take(&mut self.emitted)
    }

    fn save(&self) -> Option<Saved> {
        if !self.emitted.is_empty() {
            return None;
        }
        let ids = self.ids.iter().map(|(id, quit)| Some((*id, quit.save()?)));
        Saved::new(SavedIds::<P> { ids: ids.collect::<Option<_>>()?, local: self.local.clone() })
    }
}
