//! Driving the validator under test.

use std::{collections::BTreeMap, time::Duration};

use certify::{Checkpoint, Epoch, ValidatorId};
use epoch_compiler::ledger::Ledger;
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{ChainId, Error, MemoryStore, Packet, Unsynced, Validator};

use super::cast::{self, CORRECT, SUBJECT};
use super::watch::Watch;
use super::{Premises, Rehearsal, Scene};

/// More steps than this at one instant, with no input, are a hang.
const STEPS_AT_ONCE: usize = 200;
/// What the queues may hold: this much, and a multiple of the bytes that have come in.
const BUFFERED: (usize, usize) = (64 << 10, 64);

/// The subject has stopped with an error that the premises excuse.
pub struct Stopped;

pub struct Subject {
    pub rehearsal: &'static Rehearsal,
    pub validator: Validator<Ledger>,
    pub store: MemoryStore,
    pub now: Duration,
    /// The number of the next recorded step.
    next: usize,
    /// The last message of each stream to the subject that has come in order.
    streams: BTreeMap<(ValidatorId, Epoch), u64>,
    received: usize,
    watch: Watch,
}

impl Subject {
    /// The subject as it was in this scene, with all that it had in memory.
    pub fn live(scene: Scene, premises: Premises) -> Result<Self, Stopped> {
        let steps = &scene.rehearsal().steps[..=scene.moment()];
        let first = steps.iter().rposition(|step| step.opened).expect("the first step opens it");
        let mut subject =
            Self::open(scene, (steps[first].store.clone(), steps[first].now), premises)?;
        for step in &steps[first..scene.moment()] {
            step.take(&mut subject.validator, &mut subject.store).expect("it went well before");
            subject.count(&step.packets);
            subject.now = step.now;
        }
        assert_eq!(subject.validator.sequence(), scene.step().sequence, "the replay went astray");
        Ok(subject)
    }

    /// The subject as it opens on this store, in this scene.
    pub fn open(
        scene: Scene,
        (mut store, now): (MemoryStore, Duration),
        premises: Premises,
    ) -> Result<Self, Stopped> {
        let (rehearsal, watch) = (scene.rehearsal(), Watch::new(scene, premises));
        let validator = excused(rehearsal.open(SUBJECT, &mut store, now), &watch)?;
        let (next, streams) = (scene.moment(), BTreeMap::new());
        Ok(Self { rehearsal, validator, store, now, next, streams, received: 0, watch })
    }

    pub fn restart(&mut self) -> Result<(), Stopped> {
        let before = self.validator.head();
        let opened = self.rehearsal.open(SUBJECT, &mut self.store, self.now);
        self.validator = excused(opened, &self.watch)?;
        assert!(self.validator.head() == before || !self.watch.premises.intact, "the log changed");
        self.step(Vec::new())
    }

    /// Takes in the packets, and does all that is due.
    pub fn step(&mut self, mut packets: Vec<Packet>) -> Result<(), Stopped> {
        self.count(&packets);
        for _ in 0..STEPS_AT_ONCE {
            let last = self.validator.sequence();
            let unsynced =
                self.validator.step(self.now, std::mem::take(&mut packets), &mut self.store);
            let output = unsynced.and_then(Unsynced::sync);
            self.watch.output(&excused(output, &self.watch)?, last);
            let buffered = self.validator.buffered();
            assert!(buffered <= BUFFERED.0 + BUFFERED.1 * self.received, "{buffered} bytes wait");
            if self.validator.deadline() > self.now {
                return Ok(());
            }
        }
        panic!("the validator never comes to rest");
    }

    /// Lets time pass with no packets.
    pub fn wait(&mut self, time: Duration) -> Result<(), Stopped> {
        let end = self.now + time;
        while self.validator.deadline() <= end {
            self.now = self.now.max(self.validator.deadline());
            self.step(Vec::new())?;
        }
        self.now = end;
        Ok(())
    }

    /// Goes on with the recorded run for this many steps.
    pub fn resume(&mut self, steps: usize) -> Result<(), Stopped> {
        for step in self.rehearsal.steps[self.next..].iter().take(steps) {
            (self.next, self.now) = (self.next + 1, self.now.max(step.now));
            step.transaction.iter().for_each(|transaction| _ = self.validator.submit(transaction));
            self.step(step.packets.clone())?;
        }
        Ok(())
    }

    /// A correct member sends the next segment of the log. A minority cannot have made the subject deaf to it.
    pub fn catch_up(&mut self) -> Result<(), Stopped> {
        let next = self.validator.sequence().next();
        let Some(finalized) = self.rehearsal.finalized(next) else { return Ok(()) };
        let bytes = self.header().with([&Frame::Segment(finalized.segment.clone())]);
        self.step(vec![Packet { from: cast::id(CORRECT), to: cast::id(SUBJECT), bytes }])?;
        let deaf = self.validator.sequence() < next;
        assert!(!deaf || !self.watch.premises.minority, "it refuses checkpoint {next}");
        Ok(())
    }

    /// The header of a peer that has the subject's log.
    pub fn header(&self) -> Header {
        let recoveries = self.validator.recoveries(&self.store).map_or(0, |all| all.len() as u32);
        let tip = Header::tip_of(&self.validator.head());
        Header { recoveries, tip, ..Header::new(&self.chain(), self.validator.sequence()) }
    }

    pub fn chain(&self) -> ChainId {
        ChainId(self.rehearsal.epochs[&Epoch(1)].id().0)
    }

    /// Takes the next place in this peer's stream of the current epoch, and gives the number before it.
    pub fn next_in_stream(&mut self, peer: ValidatorId) -> u64 {
        let last = self.streams.entry((peer, self.validator.epoch().number())).or_default();
        std::mem::replace(last, last.saturating_add(1))
    }

    /// The checkpoints past its log that it has signed since the scene began.
    pub fn signed(&self) -> impl Iterator<Item = Checkpoint> {
        let votes = self.watch.said.values().filter_map(|frame| match frame {
            Frame::Vote(vote) => Some(vote.checkpoint),
            _ => None,
        });
        votes.filter(|checkpoint| checkpoint.sequence > self.validator.sequence())
    }

    fn count(&mut self, packets: &[Packet]) {
        for packet in packets {
            self.received += packet.bytes.len();
            for frame in packet.read().into_iter().flat_map(|(_, frames)| frames) {
                if let Frame::Message { epoch, after, number, .. } = frame {
                    let last = self.streams.entry((packet.from, epoch)).or_default();
                    *last = if after == *last { number.max(after) } else { *last };
                }
            }
        }
    }
}

fn excused<T>(result: Result<T, Error>, watch: &Watch) -> Result<T, Stopped> {
    result.inspect_err(|error| watch.error(error)).map_err(|_| Stopped)
}
