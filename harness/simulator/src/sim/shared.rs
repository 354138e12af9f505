//! What the simulated machines hold in common, because each would otherwise keep or compute the same. No process can
//! tell the difference.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::{cell::RefCell, rc::Rc, sync::Arc};

use epoch_compiler::{Key, SharedMemory, Table};
use foldhash::{HashMap, HashSet};

use crate::check::signature_cache::VerifiedSignatures;

/// Values that nobody holds any more are dropped once at least this many bytes have been added.
const MIN_BYTES_BETWEEN_SWEEPS: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Shared {
    pub signatures: Arc<VerifiedSignatures>,
    pub memory: SharedMemory,
    pub values: SharedValues,
}

/// A record on one disk or on many. A disk holds only a pointer to it, and orders its records by their keys alone.
#[derive(Clone)]
pub(super) struct Record(Rc<(Key, Arc<[u8]>)>);

impl Record {
    /// A record that is not shared yet.
    pub fn new(key: Key, value: Arc<[u8]>) -> Self {
        Self(Rc::new((key, value)))
    }

    pub fn key(&self) -> &Key {
        &self.0.0
    }

    pub fn value(&self) -> &Arc<[u8]> {
        &self.0.1
    }
}

impl Borrow<Key> for Record {
    fn borrow(&self) -> &Key {
        self.key()
    }
}

impl Ord for Record {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(other.key())
    }
}

impl PartialOrd for Record {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Record {}

/// One copy of each batch and each run of leaves on the disks. Clones share the same values.
#[derive(Clone, Default)]
pub(crate) struct SharedValues(Rc<RefCell<Values>>);

#[derive(Default)]
struct Values {
    all: HashSet<Arc<[u8]>>,
    /// The record that was last put under each key.
    records: HashMap<Key, Record>,
    /// The size of the values that the last sweep kept, and of those added since.
    kept: usize,
    added: usize,
}

impl SharedValues {
    /// The record with this key and these bytes. In the tables that are alike at all processes, it is the one that other
    /// disks have.
    pub(super) fn record(&self, key: Key, value: Arc<[u8]>) -> Record {
        match key.table {
            Table::LogBatches | Table::JournalBatches | Table::Leaves => {}
            // Only the sealer has this key, but others will store the same batch.
            Table::Pool => return Record::new(key, self.value(value)),
            _ => return Record::new(key, value),
        }
        if let Some(last) = self.0.borrow_mut().records.get(&key).filter(|it| *it.value() == value)
        {
            return last.clone();
        }
        let record = Record::new(key, self.value(value));
        self.0.borrow_mut().records.insert(key, record.clone());
        record
    }

    /// The one copy of these bytes.
    pub(super) fn value(&self, value: Arc<[u8]>) -> Arc<[u8]> {
        let values = &mut *self.0.borrow_mut();
        if let Some(first) = values.all.get(&value) {
            return first.clone();
        }
        values.added += value.len();
        values.all.insert(value.clone());
        if values.added > MIN_BYTES_BETWEEN_SWEEPS.max(values.kept / 8) {
            values.records.retain(|_, record| Rc::strong_count(&record.0) > 1);
            values.all.retain(|value| Arc::strong_count(value) > 1);
            values.kept = values.all.iter().map(|value| value.len()).sum();
            values.added = 0;
        }
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(values: &SharedValues, table: Table, number: u64, byte: u8) -> Record {
        values.record(*Key::span(table, number..=number).start(), vec![byte; 1 << 16].into())
    }

    #[test]
    fn equal_records_and_equal_values_are_shared_and_others_are_not() {
        let values = SharedValues::default();
        let [first, same, other] =
            [1, 1, 2].map(|byte| record(&values, Table::LogBatches, 7, byte));
        assert!(Rc::ptr_eq(&first.0, &same.0));
        assert_eq!((first.value()[0], other.value()[0]), (1, 2));
        assert!(Arc::ptr_eq(first.value(), record(&values, Table::JournalBatches, 3, 1).value()));
    }

    #[test]
    fn values_that_nobody_holds_are_dropped() {
        let values = SharedValues::default();
        let held = record(&values, Table::Leaves, 0, 0);
        (1..=255).for_each(|byte| drop(record(&values, Table::Leaves, byte.into(), byte)));
        assert!(values.0.borrow_mut().all.len() <= 2 + (MIN_BYTES_BETWEEN_SWEEPS >> 16));
        assert!(Rc::ptr_eq(&held.0, &record(&values, Table::Leaves, 0, 0).0));
    }
}
