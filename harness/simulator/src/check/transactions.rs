//! Follows each client transaction from its submission to the log.

use std::{collections::VecDeque, time::Duration};

use epoch_compiler::Segment;
use log_core::{Batch, Entry};

use super::{Claim, Failure, growth::Growth, latencies::Latencies};
use crate::timeline::{Point, Scatter};
use crate::world::{World, client};

/// Old records of the log's growth are pruned once in this many checkpoints.
pub(super) const FORGET_EVERY: u64 = 64;

pub(crate) struct Transactions {
    /// One for each process.
    origins: Vec<Origin>,
    /// Whether a recovery or a relaunch may roll the log back. If so, no transaction can be forgotten.
    retractable: bool,
    size: usize,
    /// The window W of the duplicate filter, in entries.
    window: u64,
    pub(super) growth: Growth,
    pub accepted: u64,
    /// How many transactions are both accepted and in the log.
    pub finalized: u64,
    pub overall: Latencies,
    pub this_epoch: Latencies,
}

/// The transactions that one process has taken.
struct Origin {
    /// How many of its earliest transactions are final and no longer tracked.
    forgotten: usize,
    slots: VecDeque<Slot>,
    /// The length of the log that this process has output. It anchors no new batch below that. It is `None` for a
    /// faulty process, whose output is not observed.
    output: Option<u64>,
}

/// The result of looking up an entry of the log among the clients' transactions.
enum Found<'a> {
    /// No client made this entry.
    Foreign,
    /// The transaction became final long ago, and is no longer tracked.
    Forgotten,
    Followed(&'a mut Slot),
}

#[derive(Clone, Copy)]
struct Slot {
    submitted_micros: u64,
    /// The anchor of the batch in which the transaction was accepted.
    anchor: u64,
    accepted: bool,
    in_log: bool,
    measured: bool,
}

impl Slot {
    fn submitted(&self) -> Duration {
        Duration::from_micros(self.submitted_micros)
    }
}

impl Transactions {
    pub fn new(world: &World) -> Self {
        let origins = world.actors.iter().map(|actor| Origin {
            forgotten: 0,
            slots: VecDeque::new(),
            output: (!actor.faulty).then_some(0),
        });
        let (overall, this_epoch) = Default::default();
        Self {
            origins: origins.collect(),
            retractable: world.may_go_back(),
            size: world.tx_size,
            window: world.genesis.params.window.get(),
            growth: Growth::default(),
            accepted: 0,
            finalized: 0,
            overall,
            this_epoch,
        }
    }

    /// Notes that a process has taken its next `count` transactions.
    pub fn submit(&mut self, process: usize, count: usize, at: Duration) {
        let slot = Slot {
            submitted_micros: at.as_micros() as u64,
            anchor: 0,
            accepted: false,
            in_log: false,
            measured: false,
        };
        let Origin { forgotten, slots, .. } = &mut self.origins[process];
        while slots
            .pop_front_if(|slot| !self.retractable && slot.accepted && slot.in_log && slot.measured)
            .is_some()
        {
            *forgotten += 1;
        }
        slots.extend(std::iter::repeat_n(slot, count));
    }

    pub fn accept(&mut self, batch: &Batch) {
        for entry in batch.entries() {
            if let Some(slot) = self.slot(entry).filter(|slot| !slot.accepted) {
                (slot.accepted, slot.anchor) = (true, batch.anchor());
                self.finalized += u64::from(slot.in_log);
                self.accepted += 1;
            }
        }
    }

    /// Notes a new segment of the log. Returns since when its oldest accepted transaction has waited.
    ///
    /// That is since its submission, unless over W entries overtook it and it had to be sealed again. The load
    /// was over capacity then, and the bound holds from that last sealing.
    pub fn append(&mut self, segment: &Segment, at: Duration) -> Result<Option<Duration>, Failure> {
        let (mut oldest, window) = (None, self.window);
        let sealed = |batch: &Batch| (batch.anchor(), self.growth.reached(batch.anchor()));
        let sealings: Vec<_> = segment.batches.iter().map(sealed).collect();
        let len = segment.certificate.checkpoint().head.len;
        self.growth.push(len, at);
        let batches = segment.batches.iter().zip(sealings);
        for (entry, (anchor, sealed)) in
            batches.flat_map(|(batch, sealing)| batch.entries().zip(std::iter::repeat(sealing)))
        {
            let slot = match self.find(entry) {
                Found::Foreign => continue,
                Found::Followed(slot) if !slot.in_log => slot,
                Found::Followed(_) | Found::Forgotten => {
                    let detail = format!(
                        "checkpoint {} repeats the transaction {}",
                        segment.sequence(),
                        entry.id()
                    );
                    return Err(Claim::FinalOnce.failed(detail));
                }
            };
            slot.in_log = true;
            if slot.accepted {
                let since = if anchor > slot.anchor.saturating_add(window) {
                    sealed.max(slot.submitted())
                } else {
                    slot.submitted()
                };
                oldest = Some(since.min(oldest.unwrap_or(Duration::MAX)));
                self.finalized += 1;
            }
        }
        if !self.retractable && segment.sequence().0.is_multiple_of(FORGET_EVERY) {
            self.growth.forget_up_to(self.lowest_anchor().saturating_add(window));
        }
        Ok(oldest)
    }

    /// The lowest anchor that a transaction which is still to enter the log was, or will be, accepted with.
    /// Only a sealing over W later excuses a delay, so no length up to that is asked for again.
    fn lowest_anchor(&self) -> u64 {
        let waiting = self.waiting().map(|slot| slot.anchor);
        waiting.chain(self.origins.iter().filter_map(|origin| origin.output)).min().unwrap_or(0)
    }

    /// Notes that a recovery or a relaunch has taken a segment out of the log.
    pub fn retract(&mut self, segment: &Segment) {
        self.growth.pop();
        for entry in segment.entries() {
            if let Some(slot) = self.slot(entry) {
                slot.in_log = false;
                self.finalized -= u64::from(slot.accepted);
            }
        }
    }

    /// Measures the latency of the transactions that `process` took and has now output.
    pub fn measure(
        &mut self,
        process: usize,
        segment: &Segment,
        at: Duration,
        mut scatter: Option<&mut Scatter>,
    ) {
        self.origins[process].output = Some(segment.certificate.checkpoint().head.len);
        let is_own =
            |entry: &Entry| client::identify(*entry).is_some_and(|(origin, _)| origin == process);
        for entry in segment.entries().filter(is_own) {
            if let Some(slot) = self.slot(entry) {
                slot.measured = true;
                let submitted = slot.submitted();
                let latency = at.saturating_sub(submitted);
                self.overall.record(latency);
                self.this_epoch.record(latency);
                if let Some(scatter) = &mut scatter {
                    scatter.add(Point { submitted, latency });
                }
            }
        }
    }

    /// The submission time of each transaction that is accepted but not in the log.
    pub fn unfinished(&self) -> impl Iterator<Item = Duration> {
        self.waiting().map(Slot::submitted)
    }

    fn waiting(&self) -> impl Iterator<Item = &Slot> {
        let slots = self.origins.iter().flat_map(|origin| &origin.slots);
        slots.filter(|slot| slot.accepted && !slot.in_log)
    }

    fn slot(&mut self, entry: Entry<'_>) -> Option<&mut Slot> {
        match self.find(entry) {
            Found::Followed(slot) => Some(slot),
            Found::Foreign | Found::Forgotten => None,
        }
    }

    fn find(&mut self, entry: Entry<'_>) -> Found<'_> {
        let Some((process, number)) = client::identify(entry) else { return Found::Foreign };
        let origin = self.origins.get_mut(process).filter(|_| client::is_intact(entry, self.size));
        let Some(Origin { forgotten, slots, .. }) = origin else { return Found::Foreign };
        match number.checked_sub(*forgotten) {
            Some(place) => slots.get_mut(place).map_or(Found::Foreign, Found::Followed),
            None => Found::Forgotten,
        }
    }
}
