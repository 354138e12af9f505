//! One epoch's instance of the inner protocol, as this process runs it. The paper says that the process *simulates* it.
//!
//! Every input goes into the journal, together with a digest of everything that the protocol has output so far. The
//! protocol is deterministic, so a replay of the journal rebuilds it, and the digest shows whether that worked.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use certify::{Checkpoint, EpochCommittee, Sequence};
use log_core::{Batch, Digest, Hasher};
use stake::{MemberIndex, PermissionedId};

use super::journal::{Event, Journal, Record};
use super::keys::Checks;
use super::{Plan, parked::Parked, silence::Silence};
use crate::batches::{BatchStore, EpochBatches, Feed};
use crate::net::streams::{Ends, Numbered, Streams};
use crate::net::{packets::Link, peers::Peers, wire::Frame};
use crate::protocol::{EVERY_ID, Emitted, Engine, IdRange};
use crate::storage::SaveSchedule;
use crate::{Error, Segment, StakeFunction, Warning, chain::Chain, io::Io};

/// How often timers may fire in one step. The rest wait for the next step, which is due at once.
const MAX_TIMERS_PER_STEP: usize = 16;

/// Batches that the protocol has put in order, for the checkpoint with this number.
pub(crate) struct Decision {
    pub sequence: Sequence,
    pub batches: Vec<Batch>,
}

/// How far the instance has got with one step's inputs. It delivers from each stream in turn until none has anything,
/// then fires timers, and then starts over.
pub(crate) struct Turn {
    /// The members with parked messages that are left in this pass.
    parked: VecDeque<MemberIndex>,
    /// The streams that are left in this pass.
    streams: VecDeque<Ends>,
    /// Whether the protocol has had an input in this pass, and so may take messages that it had put off.
    needs_another_pass: bool,
    timers_fired: usize,
}

impl Turn {
    pub fn new() -> Self {
        Self {
            parked: VecDeque::new(),
            streams: VecDeque::new(),
            needs_another_pass: true,
            timers_fired: 0,
        }
    }
}

pub(super) struct Instance {
    pub epoch: EpochCommittee,
    pub engine: Box<dyn Engine>,
    pub checks: Checks,
    pub streams: Streams,
    pub parked: Parked,
    pub silence: Silence,
    /// The size of all the paused messages that are in memory, as of the last input.
    pub paused: usize,
    pub journal: Journal,
    pub schedule: SaveSchedule,
    /// This step's inputs, which are not in the journal yet.
    pub events: Vec<Event>,
    /// A running digest of the protocol's messages and decisions.
    pub outputs: Hasher,
    /// For each local id, the checkpoint of its last decision.
    pub decided: BTreeMap<PermissionedId, Sequence>,
    /// When this run of the process started the instance, by the driver's clock.
    started: Duration,
    /// How long it had run before that. It does not age while the process is down.
    pub earlier_age: Duration,
}

impl Instance {
    /// An instance around `engine`, with new streams and no outputs so far.
    pub fn new<S: StakeFunction>(
        engine: Box<dyn Engine>,
        checks: Checks,
        journal: Journal,
        plan: &Plan,
        chain: &Chain<S>,
        now: Duration,
    ) -> Self {
        let seats: Vec<_> = plan.seats.iter().map(|(member, _)| *member).collect();
        let ids = seats.iter().flat_map(|seat| chain.epoch.committee().ids_of(*seat));
        Self {
            epoch: chain.epoch.clone(),
            decided: ids.map(|id| (id, chain.opened.sequence)).collect(),
            engine,
            checks,
            streams: Streams::new(&chain.epoch, &seats),
            parked: Parked::new(chain.epoch.number()),
            silence: Silence::default(),
            paused: 0,
            journal,
            schedule: SaveSchedule::default(),
            events: Vec::new(),
            outputs: Hasher::new("outputs"),
            started: now,
            earlier_age: Duration::ZERO,
        }
    }

    /// Roughly the memory in its queues.
    pub fn size(&self) -> usize {
        self.streams.size() + self.paused
    }

    /// The time that the protocol sees, when the driver's clock shows `now`.
    pub fn age(&self, now: Duration) -> Duration {
        self.earlier_age.saturating_add(now.saturating_sub(self.started))
    }

    /// What the driver's clock shows when the instance has this `age`.
    pub fn time_at(&self, age: Duration) -> Duration {
        self.started.saturating_add(age.saturating_sub(self.earlier_age))
    }

    /// The age at which the protocol's next timer is due.
    pub fn next_timer(&self) -> Option<Duration> {
        self.engine.deadline()
    }

    pub fn outputs(&self) -> Digest {
        self.outputs.finish()
    }

    pub fn view<'a>(&self, batches: &'a mut BatchStore) -> EpochBatches<'a> {
        batches.of_epoch(self.epoch.number())
    }

    /// Buffers a message of the protocol, or notes an acknowledgement.
    pub fn receive(
        &mut self,
        link: Link,
        frame: Frame,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        if let Some(peer) = self.epoch.committee().member(&link.remote) {
            self.hear_from(peer);
        }
        match frame {
            Frame::Message { after, number, envelope, .. } => {
                let message = Numbered { after, number, envelope };
                self.streams.receive(link, message, &mut self.view(batches), peers, io)?;
            }
            Frame::Ack(_, number) => self.streams.acknowledge(link, number, io),
            _ => unreachable!("only the frames of streams are routed here"),
        }
        Ok(())
    }

    pub fn supply(
        &mut self,
        batch: &Batch,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.streams.supply(batch, &mut self.view(batches), peers, io)
    }

    pub fn tick(&mut self, has_work: bool, io: &mut Io) {
        self.streams.tick(io);
        self.count_silence(has_work, io);
    }

    pub fn feed(
        &mut self,
        Feed { batch, yours }: &Feed,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<Vec<Decision>, Error> {
        self.view(batches).keep(batch, &mut io.disk)?;
        self.events.push(Event::Feed { batch: batch.digest(), yours: *yours });
        self.engine.feed(self.age(io.clock.now), batch, *yours);
        self.take_outputs(batches, io)
    }

    /// Gives the protocol one message or one round of timers. Messages wait unless there `is_room` for more decisions.
    pub fn run(
        &mut self,
        turn: &mut Turn,
        is_room: bool,
        batches: &mut BatchStore,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<Option<Vec<Decision>>, Error> {
        let age = self.age(io.clock.now);
        loop {
            if let Some(&peer) = turn.parked.front() {
                if is_room && self.deliver_parked(peer, batches, peers, io)? {
                    break;
                }
                turn.parked.pop_front();
            } else if let Some(&ends) = turn.streams.front() {
                if is_room && self.deliver_next(ends, batches, peers, io)? {
                    break;
                }
                turn.streams.pop_front();
            } else if std::mem::take(&mut turn.needs_another_pass) {
                turn.parked = self.parked.members().collect();
                turn.streams = self.streams.ready().collect();
            } else if turn.timers_fired < MAX_TIMERS_PER_STEP
                && self.engine.deadline().is_some_and(|due| due <= age)
            {
                turn.timers_fired += 1;
                self.events.push(Event::Advance);
                self.engine.advance(age);
                break;
            } else {
                return Ok(None);
            }
        }
        turn.needs_another_pass = true;
        self.take_outputs(batches, io).map(Some)
    }

    /// Gives the protocol a journalled input again, at the `age` that it had then.
    pub fn repeat(
        &mut self,
        age: Duration,
        event: &Event,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<Repeated, Error> {
        let mut kept = self.view(batches);
        match event {
            Event::Feed { batch, yours } => {
                let Some(batch) = kept.get(batch, &io.disk)? else { return Ok(Repeated::Lost) };
                self.engine.feed(age, &batch, *yours);
                return Ok(Repeated::Fed(Feed { batch, yours: *yours }));
            }
            Event::Deliver { seat, number, envelope } => {
                let named = kept.get_all(&envelope.batches, &io.disk)?;
                let Some((named, peer)) = named.zip(self.epoch.committee().owner(envelope.from))
                else {
                    return Ok(Repeated::Lost);
                };
                self.streams.skip_to(Ends { seat: *seat, peer }, *number);
                self.engine.deliver(age, self.ids_of(*seat), envelope, named);
            }
            Event::Advance => self.engine.advance(age),
            Event::Hint { peer, is_silent } => _ = self.engine.hint(self.ids_of(*peer), *is_silent),
            Event::Park { peer } => _ = self.park(*peer, batches, &mut io.disk)?,
            Event::Unpark { peer, lane } => {
                if self.unpark(age, *peer, *lane, batches, &mut io.disk)?.is_none() {
                    return Ok(Repeated::Lost);
                }
            }
        }
        Ok(Repeated::Other)
    }

    /// Writes this step's inputs to the journal, and the last draft to the signer's record. Then sends the protocol's
    /// messages.
    pub fn flush(
        &mut self,
        last_draft: Option<(Checkpoint, Digest)>,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        // The first record is written even with no input, so that a replay also checks what the protocol said on starting.
        if !self.events.is_empty() || self.journal.is_empty() {
            let record = Record {
                time: self.age(io.clock.now),
                events: std::mem::take(&mut self.events),
                outputs: self.outputs(),
            };
            self.schedule.work += record.work();
            self.journal.append(&record, &mut io.disk)?;
        }
        self.journal.update_signer_record(last_draft, &mut io.disk)?;
        self.streams.flush(peers, io)
    }

    /// Queues the messages that the protocol has sent since this was last called, and returns its decisions.
    pub fn take_outputs(
        &mut self,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<Vec<Decision>, Error> {
        self.paused = self.engine.paused(EVERY_ID, EVERY_ID).total;
        self.checks.forget_failures();
        let (mut kept, mut decisions) = (self.view(batches), Vec::new());
        for emitted in self.engine.take() {
            match emitted {
                Emitted::Message(envelope, named) => {
                    let to = envelope.to.map_or(u64::MAX, |to| to.0.into());
                    self.hash_output(envelope.from, &named).number(to).bytes(&envelope.body);
                    self.streams.send(envelope, &named, &mut kept, &mut io.disk)?;
                }
                Emitted::Decision(id, decided) => {
                    self.hash_output(id, &decided);
                    self.silence.note_decision();
                    let sequence = self.decided.entry(id).or_default();
                    for batches in split_into_segments(decided) {
                        *sequence = sequence.next();
                        decisions.push(Decision { sequence: *sequence, batches });
                    }
                }
                Emitted::Unsendable => io.output.warnings.push(Warning::Unsendable),
            }
        }
        Ok(decisions)
    }

    fn hash_output(&mut self, id: PermissionedId, batches: &[Batch]) -> &mut Hasher {
        self.outputs.number(id.0.into()).number(batches.len() as u64);
        batches.iter().fold(&mut self.outputs, |hasher, batch| hasher.digest(&batch.digest()))
    }

    pub fn ids_of(&self, member: MemberIndex) -> IdRange {
        let mut ids = self.epoch.committee().ids_of(member);
        let first = ids.next().unwrap_or(PermissionedId(u32::MAX));
        first..=ids.next_back().unwrap_or(first)
    }
}

/// What a journalled input turned out to be.
pub(super) enum Repeated {
    Fed(Feed),
    Other,
    /// It names a batch that is no longer on disk.
    Lost,
}

/// Cuts a decision into pieces that each fit a segment. An empty decision makes none.
fn split_into_segments(batches: Vec<Batch>) -> Vec<Vec<Batch>> {
    let (mut pieces, mut size) = (Vec::<Vec<Batch>>::new(), 0);
    for batch in batches {
        size += batch.size();
        match pieces.last_mut() {
            Some(piece) if size <= Segment::MAX_SIZE => piece.push(batch),
            _ => {
                size = batch.size();
                pieces.push(vec![batch]);
            }
        }
    }
    pieces
}
