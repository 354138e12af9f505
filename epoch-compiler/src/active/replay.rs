//! Crash recovery: giving a fresh or restored instance its journalled inputs again, one at a time.
//!
//! The caller drafts each decision as it comes, so a long journal is never in memory at once.

use std::collections::VecDeque;

use super::instance::{Decision, Instance, Repeated};
use super::journal::{Event, Record};
use crate::batches::{BatchStore, Feed};
use crate::{Damage, Error, StakeFunction, chain::Chain, io::Io, storage::Disk};

pub(super) struct Replay {
    instance: Instance,
    /// Whether what the protocol said on starting has been taken.
    has_started: bool,
    /// The record that is being replayed, with its number. Its events have moved to `events`.
    record: Option<(u64, Record)>,
    events: VecDeque<Event>,
    /// Why the replay has stopped early.
    damage: Option<Damage>,
}

/// What came of one journalled input.
pub(crate) struct Replayed {
    /// The batch that the protocol was given, if that was the input.
    pub fed: Option<Feed>,
    pub decisions: Vec<Decision>,
}

impl Replay {
    pub fn new(instance: Instance) -> Self {
        Self { instance, has_started: false, record: None, events: VecDeque::new(), damage: None }
    }

    /// `None` at the end of the journal, or at the first damage.
    pub fn next(
        &mut self,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<Option<Replayed>, Error> {
        let mut fed = None;
        if std::mem::replace(&mut self.has_started, true) {
            let Some(event) = self.next_event(&io.disk)? else { return Ok(None) };
            let (number, record) = self.record.as_ref().expect("an event comes from a record");
            match self.instance.repeat(record.time, &event, batches, io)? {
                Repeated::Fed(feed) => fed = Some(feed),
                Repeated::Other => {}
                Repeated::Lost => {
                    self.damage = Some(self.instance.journal.shortened_to(*number));
                    return Ok(None);
                }
            }
        }
        Ok(Some(Replayed { fed, decisions: self.instance.take_outputs(batches, io)? }))
    }

    /// At the end of each record, it checks that the protocol has output the same as it first did.
    fn next_event(&mut self, disk: &Disk) -> Result<Option<Event>, Error> {
        while self.events.is_empty() {
            if let Some((number, record)) = self.record.take() {
                if self.instance.outputs() != record.outputs {
                    self.damage = Some(Damage::ReplayDiffers(number));
                    return Ok(None);
                }
                self.instance.earlier_age = record.time;
            }
            self.record = self.instance.journal.next(disk)?;
            let Some((_, record)) = &mut self.record else { return Ok(None) };
            self.instance.schedule.work += record.work();
            self.events = std::mem::take(&mut record.events).into();
        }
        Ok(self.events.pop_front())
    }

    /// Gives the instance, if the journal was whole and has led to every checkpoint that this process may have signed.
    pub fn into_instance<S: StakeFunction>(
        self,
        chain: &Chain<S>,
        disk: &mut Disk,
    ) -> Result<Result<Instance, Damage>, Error> {
        let Self { mut instance, damage, .. } = self;
        if let Some(damage) = damage {
            return Ok(Err(damage));
        }
        if let Err(damage) = instance.journal.check(disk)? {
            return Ok(Err(damage));
        }
        if let Some((drafted, signed)) = instance.journal.drafted()
            && chain.trail_at(drafted.sequence, disk)? != Some(signed)
        {
            return Ok(Err(Damage::Conflict(Box::new(drafted))));
        }
        instance.journal.repair_tail(disk)?;
        Ok(Ok(instance))
    }
}
