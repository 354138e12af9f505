//! A store whose power can fail.

use std::{cell::Cell, collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use epoch_compiler::{Key, MemoryStore, Records, Store, StoreError, Table};

pub enum Write {
    Put(Key, Arc<[u8]>),
    Remove(RangeInclusive<Key>),
    Sync,
}

impl Write {
    pub fn is_put_in(&self, table: Table) -> bool {
        matches!(self, Self::Put(key, _) if key.table == table)
    }
}

/// What a power cut does to the writes since the last sync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Nothing,
    /// The last keeps half of its value, if it has one.
    TornTail,
    Everything,
}

type Fuse = Box<dyn FnMut(&Write) -> bool>;

#[derive(Default)]
pub struct Disk {
    /// The size of every value that has been read. A test may reset it.
    pub bytes_read: Cell<usize>,
    /// How many values and keys have been read. A test may reset it.
    pub reads: Cell<usize>,
    current: MemoryStore,
    durable: MemoryStore,
    unsynced: Vec<Write>,
    fuse: Option<Fuse>,
}

impl Disk {
    /// Makes the first write that `fuse` picks fail, with no effect.
    pub fn fail_at(&mut self, fuse: impl FnMut(&Write) -> bool + 'static) {
        self.fuse = Some(Box::new(fuse));
    }

    /// Returns the key whose value was torn.
    pub fn cut_power(&mut self, loss: Loss) -> Option<Key> {
        let mut torn = None;
        match (loss, self.unsynced.last_mut()) {
            (Loss::Everything, _) => self.unsynced.clear(),
            (Loss::TornTail, Some(Write::Put(key, value))) => {
                (torn, *value) = (Some(*key), value[..value.len() / 2].into());
            }
            _ => {}
        }
        self.flush();
        self.current = self.durable.clone();
        torn
    }

    /// A copy of all that it holds.
    pub fn backup(&self) -> Self {
        Self { current: self.current.clone(), durable: self.current.clone(), ..Self::default() }
    }

    pub fn table(&self, table: Table) -> BTreeMap<Key, Arc<[u8]>> {
        let keys = self.keys(Key::span(table, 0..=u64::MAX)).unwrap();
        keys.into_iter().map(|key| (key, self.get(&key).unwrap().unwrap())).collect()
    }

    /// Replaces a whole table, durably.
    pub fn restore(&mut self, table: Table, records: &BTreeMap<Key, Arc<[u8]>>) {
        self.remove(Key::span(table, 0..=u64::MAX)).unwrap();
        records.iter().for_each(|(key, value)| self.put(*key, value.clone()).unwrap());
        self.flush();
    }

    /// Flips a bit of a record, durably.
    pub fn damage(&mut self, key: Key) {
        let mut bytes = self.get(&key).unwrap().expect("the record exists").to_vec();
        bytes[2] ^= 1;
        self.put(key, bytes.into()).unwrap();
        self.flush();
    }

    fn flush(&mut self) {
        self.unsynced.drain(..).for_each(|write| apply(&write, &mut self.durable));
    }

    fn write(&mut self, write: Write) -> Result<(), StoreError> {
        if self.fuse.take_if(|fuse| fuse(&write)).is_some() {
            return Err(StoreError::other("the power failed"));
        }
        apply(&write, &mut self.current);
        match write {
            Write::Sync => self.flush(),
            write => self.unsynced.push(write),
        }
        Ok(())
    }
}

fn apply(write: &Write, store: &mut MemoryStore) {
    match write {
        Write::Put(key, value) => store.put(*key, value.clone()).unwrap(),
        Write::Remove(range) => store.remove(range.clone()).unwrap(),
        Write::Sync => {}
    }
}

impl Records for Disk {
    fn get(&self, key: &Key) -> Result<Option<Arc<[u8]>>, StoreError> {
        let value = self.current.get(key)?;
        self.reads.set(self.reads.get() + 1);
        self.bytes_read.set(self.bytes_read.get() + value.as_ref().map_or(0, |value| value.len()));
        Ok(value)
    }

    fn keys(&self, range: RangeInclusive<Key>) -> Result<Vec<Key>, StoreError> {
        self.current.keys(range).inspect(|keys| self.reads.set(self.reads.get() + keys.len()))
    }
}

impl Store for Disk {
    fn put(&mut self, key: Key, value: Arc<[u8]>) -> Result<(), StoreError> {
        self.write(Write::Put(key, value))
    }

    fn remove(&mut self, range: RangeInclusive<Key>) -> Result<(), StoreError> {
        self.write(Write::Remove(range))
    }

    fn sync(&mut self) -> Result<(), StoreError> {
        self.write(Write::Sync)
    }
}
