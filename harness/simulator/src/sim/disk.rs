//! A disk that takes time to sync, and that loses and tears what was not synced.

use std::collections::{BTreeSet, VecDeque};
use std::{cell::Cell, ops::RangeInclusive, rc::Rc, sync::Arc, time::Duration};

use epoch_compiler::{BackgroundStore, Key, Records, Store, StoreError, Table};
use protocol_kit::internal::random::Rng;
use rand::RngExt;

use super::latency::Latency;
use super::shared::{Record, SharedValues};

pub(super) struct Disk {
    records: BTreeSet<Record>,
    values: SharedValues,
    /// How many writes are durable, and the writes after those.
    durable: WriteCount,
    unsynced: Vec<Write>,
    needed: Rc<Cell<WriteCount>>,
    /// The syncs that have started and are not finished, oldest first.
    syncs: VecDeque<StartedSync>,
    /// When the newest of them will be finished, until the simulator has asked.
    newest_sync: Option<Duration>,
    /// `None` if every sync is finished at once.
    latency: Option<Latency>,
    pub now: Duration,
    rng: Rng,
    /// The chance that power fails at each write and each sync.
    pub failure_chance: f64,
    /// The bytes of all values that were ever put.
    pub written: u64,
    #[cfg(test)]
    pub flaw: Option<Flaw>,
}

/// The first so many of a disk's writes.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WriteCount(usize);

struct StartedSync {
    covers: WriteCount,
    finish: Duration,
    then: Vec<Box<dyn FnOnce() + Send>>,
}

/// A fault of a store, for the tests which show that the simulator finds it.
#[cfg(test)]
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Flaw {
    ReleasesEarly,
    /// It also tells the checker that every write is durable.
    ReleasesEarlyAndLies,
}

/// A write, with what it takes to undo it.
enum Write {
    Put(Key, Option<Record>),
    Remove(Vec<Record>),
}

impl Disk {
    pub fn new(rng: Rng, values: SharedValues, latency: Option<Latency>) -> Self {
        Self {
            records: BTreeSet::new(),
            values,
            durable: WriteCount(0),
            unsynced: Vec::new(),
            needed: Rc::default(),
            syncs: VecDeque::new(),
            newest_sync: None,
            latency,
            now: Duration::ZERO,
            rng,
            failure_chance: 0.0,
            written: 0,
            #[cfg(test)]
            flaw: None,
        }
    }

    /// A live count of the writes up to the last that an output can rest on. An ordinary removal is no such write, since
    /// one that a crash undoes is simply made again.
    pub fn needed(&self) -> Rc<Cell<WriteCount>> {
        self.needed.clone()
    }

    pub fn is_durable(&self, writes: WriteCount) -> bool {
        #[cfg(test)]
        if self.flaw == Some(Flaw::ReleasesEarlyAndLies) {
            return true;
        }
        writes <= self.durable
    }

    pub fn is_syncing(&self) -> bool {
        !self.syncs.is_empty()
    }

    /// If a sync has started since the last call, the time at which it is to be [finished](Self::finish_sync).
    pub fn take_newest_sync(&mut self) -> Option<Duration> {
        self.newest_sync.take()
    }

    /// Finishes the oldest sync if it is due by this `time`, unless the power fails first.
    pub fn finish_sync(&mut self, time: Duration) -> Option<Result<(), StoreError>> {
        let sync = self.syncs.pop_front_if(|sync| sync.finish <= time)?;
        Some(self.risk().map(|()| {
            self.make_durable(sync.covers);
            sync.then.into_iter().for_each(|then| then());
        }))
    }

    fn writes(&self) -> WriteCount {
        WriteCount(self.durable.0 + self.unsynced.len())
    }

    fn make_durable(&mut self, writes: WriteCount) {
        self.unsynced.drain(..writes.0 - self.durable.0);
        self.durable = writes;
    }

    fn note(&mut self, write: Write, is_needed: bool) -> Result<(), StoreError> {
        self.unsynced.push(write);
        if is_needed {
            self.needed.set(self.writes());
        }
        self.risk()
    }

    /// Keeps some prefix of the writes whose syncs are not finished, and may tear the last of them.
    pub fn lose_power(&mut self) {
        self.syncs.clear();
        self.newest_sync = None;
        let kept = self.rng.random_range(0..=self.unsynced.len());
        for write in self.unsynced.drain(kept..).rev() {
            match write {
                Write::Put(_, Some(before)) => _ = self.records.replace(before),
                Write::Put(key, None) => _ = self.records.remove(&key),
                Write::Remove(removed) => self.records.extend(removed),
            }
        }
        if let Some(Write::Put(key, _)) = self.unsynced.last()
            && let Some(mut value) = self.records.get(key).map(|record| record.value().to_vec())
            && self.rng.random_bool(0.5)
        {
            let intact = self.rng.random_range(0..value.len().max(1));
            match self.rng.random_range(0..3) {
                0 => value.truncate(intact),
                1 => value[intact..].fill(0),
                _ => self.rng.fill(&mut value[intact..]),
            }
            self.records.replace(Record::new(*key, value.into()));
        }
        self.make_durable(self.writes());
        self.needed.set(self.durable);
    }

    /// Whether power fails just now.
    pub fn fails(&mut self) -> bool {
        self.failure_chance > 0.0 && self.rng.random_bool(self.failure_chance)
    }

    fn risk(&mut self) -> Result<(), StoreError> {
        if self.fails() { Err(StoreError::other("the power failed")) } else { Ok(()) }
    }
}

impl Records for Disk {
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError> {
        Ok(self.records.get(key).map(|record| record.value().clone()))
    }

    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self.records.range(range).map(|record| *record.key()).collect())
    }
}

impl Store for Disk {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError> {
        self.written += value.len() as u64;
        let before = self.records.replace(self.values.record(key, value));
        self.note(Write::Put(key, before), true)
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError> {
        let table = range.start().table;
        let removed: Vec<_> =
            self.keys(range)?.iter().filter_map(|key| self.records.take(key)).collect();
        let erases_a_secret = table == Table::Keys && !removed.is_empty();
        self.note(Write::Remove(removed), erases_a_secret)
    }

    /// It takes no time. Only opening and relaunching sync this way.
    fn sync(&mut self) -> Result<(), StoreError> {
        self.risk()?;
        self.make_durable(self.writes());
        self.syncs.drain(..).flat_map(|sync| sync.then).for_each(|then| then());
        Ok(())
    }
}

impl BackgroundStore for Disk {
    fn start_sync(&mut self) -> Result<(), StoreError> {
        let Some(latency) = self.latency else { return self.sync() };
        let earlier = self.syncs.back().map_or(Duration::ZERO, |sync| sync.finish);
        let finish = latency.finish(self.now, &mut self.rng).max(earlier);
        self.syncs.push_back(StartedSync { covers: self.writes(), finish, then: Vec::new() });
        self.newest_sync = Some(finish);
        Ok(())
    }

    fn after_syncs(&mut self, then: Box<dyn FnOnce() + Send>) -> Result<(), StoreError> {
        let last = self.syncs.back_mut();
        #[cfg(test)]
        let last = last.filter(|_| self.flaw.is_none());
        match last {
            Some(sync) => sync.then.push(then),
            None => then(),
        }
        Ok(())
    }
}

/// The disk as a process sees it that waits for each sync. Virtual time cannot pass within a call, so `sync` only starts
/// one, and the driver then does the waiting.
pub(super) struct Blocking<'a>(pub &'a mut Disk);

impl Records for Blocking<'_> {
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError> {
        self.0.get(key)
    }

    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError> {
        self.0.keys(range)
    }
}

impl Store for Blocking<'_> {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError> {
        self.0.put(key, value)
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError> {
        self.0.remove(range)
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        self.0.start_sync()
    }
}

#[cfg(test)]
mod tests {
    use protocol_kit::internal::random::rng;

    use super::*;
    use crate::Faults;

    fn put(disk: &mut Disk, number: u64) {
        disk.put(key(number), [7; 32].into()).unwrap();
    }

    fn key(number: u64) -> Key {
        *Key::span(Table::Journal, number..=number).start()
    }

    /// Each way in which a power failure after `write` leaves three records: missing, whole or torn.
    fn outcomes(write: fn(&mut Disk)) -> Vec<String> {
        let second = Duration::from_secs(1);
        let latency =
            Latency::new(&Faults { disk_latency: Some(second), ..Faults::default() }, second);
        let outcomes = (0..200).map(|seed| {
            let mut disk = Disk::new(rng(seed, "test", 0), SharedValues::default(), latency);
            write(&mut disk);
            disk.lose_power();
            assert!(disk.finish_sync(Duration::MAX).is_none());
            [0, 1, 2].map(|number| match disk.get(&key(number)).unwrap() {
                None => '-',
                Some(value) if *value == [7; 32] => 'w',
                Some(_) => 't',
            })
        });
        outcomes.map(String::from_iter).collect::<BTreeSet<_>>().into_iter().collect()
    }

    #[test]
    fn a_power_failure_leaves_what_was_synced_and_a_prefix_whose_end_may_be_torn() {
        let outcomes = outcomes(|disk| {
            put(disk, 0);
            disk.sync().unwrap();
            (1..3).for_each(|number| put(disk, number));
        });
        assert_eq!(outcomes, ["w--", "wt-", "ww-", "wwt", "www"]);
    }

    #[test]
    fn a_sync_that_has_only_started_protects_nothing() {
        let outcomes = outcomes(|disk| {
            for number in 0..3 {
                put(disk, number);
                disk.start_sync().unwrap();
            }
            disk.finish_sync(Duration::MAX).unwrap().unwrap();
        });
        assert_eq!(outcomes, ["w--", "wt-", "ww-", "wwt", "www"]);
    }
}
