//! All of this process's permissioned ids, behind one interface with the protocol's type erased: the
//! paper's `simulations`. It is a pure function of the calls made on it, which is what the journal holds.

use std::collections::{BTreeMap, VecDeque};
use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use log_core::Batch;
use quit_enhance::{Effect, Protocol, Quit, Setup};
use stake::PermissionedId;

use crate::chain::size_of_batches;
use crate::wire::Envelope;

/// Messages between local ids that one call delivers. A protocol that never rests cannot hang a step.
const LOCAL_DELIVERIES: usize = 1024;
/// What a paused message from a local id is charged. Nothing depends on it.
const LOCAL_SIZE: usize = 0;

pub(crate) enum Emitted {
    /// For other processes, with the batches that it names.
    Message(Envelope, Vec<Batch>),
    Unsendable,
    Decision(PermissionedId, Vec<Batch>),
}

/// Each `now` is the time since the instance started.
pub(crate) trait Engine: Send {
    fn feed(&mut self, now: Duration, batch: &Batch, yours: bool);
    /// Delivers to those of `ids` that the envelope is for. False if it does not decode.
    fn deliver(
        &mut self,
        now: Duration,
        ids: RangeInclusive<PermissionedId>,
        envelope: &Envelope,
        batches: Vec<Batch>,
    ) -> bool;
    /// Fires each id's earliest timer if it is due, and goes on with local messages.
    fn advance(&mut self, now: Duration);
    /// When `advance` next has something to do.
    fn deadline(&self) -> Option<Duration>;
    /// The most that any local id has paused from these senders.
    fn paused(&self, senders: RangeInclusive<PermissionedId>) -> usize;
    fn take(&mut self) -> Vec<Emitted>;
}

pub(crate) struct Ids<P: Protocol> {
    ids: BTreeMap<PermissionedId, Quit<P>>,
    /// Whether other processes have ids too.
    shared: bool,
    /// From, to, and the message.
    local: VecDeque<(PermissionedId, PermissionedId, P::Message)>,
    emitted: Vec<Emitted>,
}

impl<P: Protocol> Ids<P> {
    pub fn start(config: &Arc<P::Config>, setups: Vec<Setup>) -> Self {
        let shared = setups.first().is_some_and(|setup| setup.roster.size() > setups.len());
        let ids =
            setups.into_iter().map(|setup| (setup.id, Quit::new(config.clone(), setup))).collect();
        let mut engine = Self { ids, shared, local: VecDeque::new(), emitted: Vec::new() };
        engine.each(Duration::ZERO, .., |id| id.start(Duration::ZERO));
        engine
    }

    /// Steps some ids, and then lets the local ids answer each other.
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
        for _ in 0..LOCAL_DELIVERIES {
            let Some((from, to, message)) = self.local.pop_front() else { break };
            if let Some(quit) = self.ids.get_mut(&to) {
                quit.deliver(now, from, message, LOCAL_SIZE);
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
                    self.emitted.extend(self.shared.then(|| hollow::<P>(from, to, message)));
                }
                _ => unreachable!("this crate pins the version that has only those effects"),
            }
        }
    }
}

fn hollow<P: Protocol>(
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
    if fits { Emitted::Message(envelope, batches) } else { Emitted::Unsendable }
}

fn fill<P: Protocol>(envelope: &Envelope, batches: Vec<Batch>) -> Option<P::Message> {
    let Ok((mut message, [])) = postcard::take_from_bytes(&envelope.body) else { return None };
    let (mut batches, mut enough) = (batches.into_iter(), true);
    P::visit_batches(&mut message, &mut |hole| match batches.next() {
        Some(batch) => *hole = batch,
        None => enough = false,
    });
    (enough && batches.next().is_none()).then_some(message)
}

impl<P: Protocol> Engine for Ids<P> {
    fn feed(&mut self, now: Duration, batch: &Batch, mut yours: bool) {
        // One id proposing a batch is enough.
        self.each(now, .., |id| id.feed(now, batch.clone(), std::mem::take(&mut yours)));
    }

    fn deliver(
        &mut self,
        now: Duration,
        ids: RangeInclusive<PermissionedId>,
        envelope: &Envelope,
        batches: Vec<Batch>,
    ) -> bool {
        let size = envelope.size() + size_of_batches(&batches);
        let Some(message) = fill::<P>(envelope, batches) else { return false };
        let ids = match envelope.to {
            Some(to) if !ids.contains(&to) => return false,
            Some(to) => to..=to,
            None => ids,
        };
        self.each(now, ids, |id| id.deliver(now, envelope.from, message.clone(), size));
        true
    }

    fn advance(&mut self, now: Duration) {
        self.each(now, .., |id| id.fire(now));
    }

    fn deadline(&self) -> Option<Duration> {
        let timers = self.ids.values().filter_map(Quit::deadline);
        timers.chain((!self.local.is_empty()).then_some(Duration::ZERO)).min()
    }

    fn paused(&self, senders: RangeInclusive<PermissionedId>) -> usize {
        let paused = |id: &Quit<P>| {
            id.paused().filter(|(from, _)| senders.contains(from)).map(|(_, size)| size).sum()
        };
        self.ids.values().map(paused).max().unwrap_or(0)
    }

    fn take(&mut self) -> Vec<Emitted> {
        std::mem::take(&mut self.emitted)
    }
}
