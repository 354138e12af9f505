//! One epoch's instance of the inner protocol, as this process runs it. (The paper says "simulates".)

mod engine;
mod inbox;
mod journal;
mod keys;
mod outbox;
mod replay;
mod stash;
mod streams;

use std::collections::BTreeMap;
use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use certify::{EpochCommittee, Sequence};
use log_core::{Batch, Hasher};
use stake::{MemberIndex, PermissionedId, Roster};

use crate::certifier::VOTES_AHEAD;
use crate::chain::{Chain, system::SystemEntry};
use crate::{Damage, Error, Identity, Segment, StakeFunction, Warning};
use crate::{io::Io, pool::Pool, registry::Runnable};
use engine::Emitted;
pub(crate) use engine::{Engine, Ids};
pub(crate) use journal::clear_lost_guard;
use journal::{Event, Journal, Record};
use streams::{Arrival, Streams};

/// Once the protocol has paused this much from a member, no more is taken from it.
const MOST_PAUSED: usize = 4 << 20;
/// Once this much is decided and not certified, no more messages are taken from anyone.
const MOST_DRAFTED: usize = 64 << 20;
/// Timers and rounds of local messages in one step. The rest wait for the next, which is due at once.
const ADVANCES_A_STEP: usize = 16;

/// What it takes to start an epoch.
pub(crate) struct Plan<'a> {
    pub protocol: &'a dyn Runnable,
    pub roster: Arc<Roster>,
    /// This process's members.
    pub seats: &'a [(MemberIndex, Identity)],
    pub length: Duration,
    /// The bytes a second that one member's messages may cost.
    pub rate: usize,
}

/// The other parts that the simulation works on.
pub(crate) struct Around<'a, 'b, S> {
    pub chain: &'a mut Chain<S>,
    pub pool: &'a mut Pool,
    pub io: &'a mut Io<'b>,
}

pub(crate) struct Simulation {
    epoch: EpochCommittee,
    engine: Box<dyn Engine>,
    pub streams: Streams,
    journal: Journal,
    /// This step's, not written yet.
    events: Vec<Event>,
    outputs: Hasher,
    /// For each local id, the checkpoint of its last decision.
    decided: BTreeMap<PermissionedId, Sequence>,
    /// A time by the driver's clock, and the instance's age then. It does not age while it is down.
    resumed: (Duration, Duration),
    /// The paper's `epoch_timer`: the age at which FINISH is due, and who has yet to issue it.
    finish: (Duration, Vec<Identity>),
    /// The local members that may not issue it yet.
    awaiting_keys: Vec<Identity>,
}

impl Simulation {
    /// Starts the instance, and replays whatever the journal holds of it.
    pub fn start<S: StakeFunction>(
        plan: Plan,
        around: &mut Around<S>,
    ) -> Result<Result<Self, Damage>, Error> {
        let epoch = around.chain.epoch.clone();
        let journal = match Journal::open(epoch.number(), &around.io.disk)? {
            Ok(journal) => journal,
            Err(damage) => return Ok(Err(damage)),
        };
        let setups = keys::setups(around.chain, &plan.roster, plan.seats);
        let (seats, identities): (Vec<_>, Vec<_>) = plan.seats.iter().cloned().unzip();
        let mut simulation = Self {
            decided: setups.iter().map(|setup| (setup.id, around.chain.opened.0)).collect(),
            engine: plan.protocol.start(setups),
            streams: Streams::new(&epoch, &seats, plan.rate),
            epoch,
            journal,
            events: Vec::new(),
            outputs: Hasher::new("outputs"),
            resumed: (around.io.clock.now, Duration::ZERO),
            finish: (plan.length, Vec::new()),
            awaiting_keys: identities,
        };
        simulation.absorb(around)?;
        Ok(simulation.replay(around)?.map(|()| simulation))
    }

    /// Roughly the memory in its queues.
    pub fn size(&self) -> usize {
        self.streams.size() + self.engine.paused(PermissionedId(0)..=PermissionedId(u32::MAX))
    }

    fn age(&self, now: Duration) -> Duration {
        self.resumed.1.saturating_add(now.saturating_sub(self.resumed.0))
    }

    /// When, by the driver's clock, a timer is next due.
    pub fn deadline(&self) -> Option<Duration> {
        let finish = (!self.finish.1.is_empty()).then_some(self.finish.0);
        let age = self.engine.deadline().into_iter().chain(finish).min()?;
        Some(self.resumed.0.saturating_add(age.saturating_sub(self.resumed.1)))
    }

    /// The FINISH of each local member, once, when the epoch has lasted long enough.
    ///
    /// Under key erasure a member first waits for its next key to be final. So the quorum that closes an
    /// epoch has replaced its keys, however lossy the network and whichever of them then leave.
    pub fn finish<S: StakeFunction>(&mut self, now: Duration, chain: &Chain<S>) -> Vec<Batch> {
        let cleared = |member: &mut Identity| {
            !chain.params.key_erasure || chain.register().has_replaced(member)
        };
        self.finish.1.extend(self.awaiting_keys.extract_if(.., cleared));
        let due = if self.age(now) >= self.finish.0 {
            std::mem::take(&mut self.finish.1)
        } else {
            Vec::new()
        };
        due.iter().map(|identity| SystemEntry::finish(&self.epoch, identity).to_batch()).collect()
    }

    /// The paper's `feed`.
    pub fn feed<S: StakeFunction>(
        &mut self,
        batch: &Batch,
        yours: bool,
        around: &mut Around<S>,
    ) -> Result<(), Error> {
        self.streams.stash.keep(batch, &mut around.io.disk)?;
        self.events.push(Event::Feed { batch: batch.digest(), yours });
        self.engine.feed(self.age(around.io.clock.now), batch, yours);
        self.absorb(around)
    }

    /// Gives the protocol its batches, messages and timers, journals them, and sends what it says.
    pub fn run<S: StakeFunction>(&mut self, around: &mut Around<S>) -> Result<(), Error> {
        let time = self.age(around.io.clock.now);
        while let Some((batch, yours)) = around.pool.feed() {
            self.feed(&batch, yours, around)?;
        }
        while self.deliver(time, around)? {}
        for _ in 0..ADVANCES_A_STEP {
            if self.engine.deadline().is_none_or(|deadline| deadline > time) {
                break;
            }
            self.events.push(Event::Advance);
            self.engine.advance(time);
            self.absorb(around)?;
            while self.deliver(time, around)? {}
        }
        // What the protocol said on starting is on record too, in case a replay says something else.
        if !self.events.is_empty() || self.journal.is_empty() {
            let record = Record {
                time,
                events: std::mem::take(&mut self.events),
                outputs: self.outputs.finish(),
            };
            self.journal.append(&record, &mut around.io.disk)?;
        }
        self.journal.guard(around.chain.last_draft(), &mut around.io.disk)?;
        self.streams.flush(around.io)
    }

    /// Delivers what each stream has ready. Returns whether that was anything, since it may have let
    /// the protocol resume a sender.
    fn deliver<S: StakeFunction>(
        &mut self,
        time: Duration,
        around: &mut Around<S>,
    ) -> Result<bool, Error> {
        let before = self.events.len();
        for ends in self.streams.stirred() {
            while around.chain.drafts().len() < VOTES_AHEAD
                && around.chain.drafts_size() < MOST_DRAFTED
                && self.engine.paused(self.ids_of(ends.peer)) < MOST_PAUSED
                && let Some(Arrival { number, envelope, batches }) =
                    self.streams.next(ends, around.io)?
            {
                if self.engine.deliver(time, self.ids_of(ends.seat), &envelope, batches) {
                    self.events.push(Event::Deliver { seat: ends.seat, number, envelope });
                    self.absorb(around)?;
                }
            }
        }
        Ok(self.events.len() > before)
    }

    /// Carries out what the engine has emitted.
    fn absorb<S: StakeFunction>(&mut self, around: &mut Around<S>) -> Result<(), Error> {
        for emitted in self.engine.take() {
            match emitted {
                Emitted::Message(envelope, batches) => {
                    let to = envelope.to.map_or(u64::MAX, |to| to.0.into());
                    self.note(envelope.from, &batches).number(to).bytes(&envelope.body);
                    self.streams.send(envelope, &batches, &mut around.io.disk)?;
                }
                Emitted::Decision(id, batches) => {
                    self.note(id, &batches);
                    self.obtain_log(id, &batches, around)?;
                }
                Emitted::Unsendable => around.io.output.warnings.push(Warning::Unsendable),
            }
        }
        Ok(())
    }

    fn note(&mut self, id: PermissionedId, batches: &[Batch]) -> &mut Hasher {
        self.outputs.number(id.0.into()).number(batches.len() as u64);
        batches.iter().fold(&mut self.outputs, |hasher, batch| hasher.digest(&batch.digest()))
    }

    /// Drafts a decision, in as many segments as it needs. All correct ids make the same decisions, so
    /// the first local id to make one speaks for the rest.
    fn obtain_log<S: StakeFunction>(
        &mut self,
        id: PermissionedId,
        batches: &[Batch],
        around: &mut Around<S>,
    ) -> Result<(), Error> {
        let mut size = 0;
        let pieces = batches.chunk_by(|last, next| {
            size += last.size();
            let fits = size + next.size() <= Segment::MAX_SIZE;
            size *= usize::from(fits);
            fits
        });
        for piece in pieces {
            let sequence = self.decided.entry(id).or_default();
            *sequence = sequence.next();
            piece.iter().for_each(|batch| around.pool.release(batch.digest()));
            around.chain.decide(*sequence, piece)?;
        }
        Ok(())
    }

    fn ids_of(&self, member: MemberIndex) -> RangeInclusive<PermissionedId> {
        let mut ids = self.epoch.committee().ids_of(member);
        let first = ids.next().unwrap_or(PermissionedId(u32::MAX));
        first..=ids.next_back().unwrap_or(first)
    }
}
