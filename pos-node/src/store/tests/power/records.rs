//! Workloads that write to the store directly, and compare it with a map after each crash.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::{io, ops::RangeInclusive, path::Path, rc::Rc, sync::Arc};

use certify::Epoch;
use epoch_compiler::{BackgroundStore, Key, Records, Store, Table};
use log_core::Digest;
use parking_lot::Mutex;

use super::super::small::{self, Contents, HOME, contents, rename};
use super::super::{OWNER, key};
use super::sweep::{Outcome, Promise, Run, ensure};
use crate::files::simulated::{Disk, Mount, Site};
use crate::store::{DiskStore, LARGE, SIGNER, signer::Signed, stages::StageThread};
use crate::{error::Error, files};

/// What the store holds after some of a workload's writes.
#[derive(Clone, PartialEq)]
struct State {
    records: Contents,
    sign_from: Epoch,
}

/// The store must be in one of these states.
struct Prefixes {
    /// The state at the last sync, and then the state after each later write.
    states: Vec<State>,
    /// Every secret that has been put. Those that the store does not hold must be gone from the disk.
    secrets: Vec<Arc<[u8]>>,
    /// The signer's records, with the serial number of the data, that have survived a loss already.
    checked_losses: RefCell<HashSet<(Vec<u8>, u64)>>,
}

impl Prefixes {
    fn new(states: Vec<State>, secrets: Vec<Arc<[u8]>>) -> Rc<Self> {
        Rc::new(Self { states, secrets, checked_losses: RefCell::default() })
    }

    /// Opens the store without its data folder. It must still know all that may have been signed.
    fn open_without_data(&self) -> Outcome<DiskStore> {
        rename("data", "away");
        let store = small::open()?;
        let signed = table(&contents(&store)?, Table::Signer);
        let known = self.states.iter().any(|state| table(&state.records, Table::Signer) == signed);
        ensure(known, || "without data/, the signer's table is older than the last sync".into())?;
        // A case whose records are lost must not be signed in, and neither must one that was closed.
        let first_safe = |state: &State| {
            let last_case = table(&state.records, Table::Cases).into_keys().next_back();
            last_case.map_or(state.sign_from, |key| Epoch(key.number + 1))
        };
        let safe = self.states.iter().any(|state| first_safe(state) == store.sign_from());
        ensure(safe, || format!("without data/, it signs from epoch {}", store.sign_from()))?;
        Ok(store)
    }
}

impl Promise for Prefixes {
    fn recover(&self, mount: &Mount) -> Outcome<Rc<dyn Promise>> {
        let store = small::open()?;
        mount.freeze();
        let found = State { records: contents(&store)?, sign_from: store.sign_from() };
        ensure(self.states.contains(&found), || {
            let keys: Vec<_> = found.records.keys().map(|key| (key.table, key.number)).collect();
            format!("the store holds no prefix of the writes that has every synced one: {keys:?}")
        })?;
        let disk = mount.disk();
        let is_held = |secret| found.records.values().any(|value| value == secret);
        let leaked = self.secrets.iter().any(|secret| !is_held(secret) && disk.holds(secret));
        ensure(!leaked, || "a secret that the store does not hold is still on the disk".into())?;
        let is_temporary = |name: &std::ffi::OsString| Path::new(name).extension().is_some();
        let keys = files::system().list(&Path::new(HOME).join("keys")).unwrap_or_default();
        ensure(!keys.iter().any(is_temporary), || "keys/ holds a temporary file".into())?;
        Ok(Self::new(vec![found], self.secrets.clone()))
    }

    /// The data folder is lost, the node signs once without it, and then the folder turns up again.
    /// At no point may the store forget a signature.
    fn survives_loss(&self, disk: &Disk, skipped: Option<Site>) -> Outcome {
        let mount = Mount::skipping(disk.clone(), skipped);
        if !files::exists(&Path::new(HOME).join("data")) {
            return Ok(());
        }
        let record = files::system().read(&Path::new(HOME).join(SIGNER), u64::MAX)?;
        let serial = small::serial_of_data(disk)?;
        if !self.checked_losses.borrow_mut().insert((record, serial)) {
            return Ok(());
        }
        let mut store = self.open_without_data()?;
        let (slot, signature) = (key(Table::Signer, 0), Arc::from(*b"signed without the data"));
        store.put(slot, Arc::clone(&signature) as Arc<[u8]>).and_then(|()| store.sync())?;
        mount.freeze();
        drop(store);

        let mount = Mount::skipping(mount.disk(), skipped);
        rename("data", "replacement");
        rename("away", "data");
        let store = small::open()?;
        mount.freeze();
        let remembered = store.get(&slot)?.is_some_and(|value| *value == *signature);
        ensure(remembered, || "putting data/ back hides what was signed without it".into())
    }
}

fn table(records: &Contents, table: Table) -> Contents {
    let range = records.range(Key::span(table, 0..=u64::MAX));
    range.map(|(key, value)| (*key, value.clone())).collect()
}

/// Makes each write both to the store and to a map, and tells the run what is promised meanwhile.
struct Script<'a> {
    run: &'a mut Run,
    store: Option<DiskStore>,
    promise: Rc<Prefixes>,
    /// How many values have been made. Each value differs from every other.
    values: u64,
    /// Each state that the store has said is durable, with the moment of the writer's work at which it said so.
    finished: Arc<Mutex<Vec<(usize, State)>>>,
}

impl<'a> Script<'a> {
    /// A folder whose keys have been made, and whose store has never been opened.
    fn unopened(run: &'a mut Run) -> Self {
        DiskStore::init(HOME, OWNER.id).unwrap();
        let empty = State { records: BTreeMap::new(), sign_from: Epoch(1) };
        let promise = Prefixes::new(vec![empty], Vec::new());
        Self { run, store: None, promise, values: 0, finished: Arc::default() }
    }

    fn new(run: &'a mut Run) -> Self {
        let mut script = Self::unopened(run);
        script.store = Some(small::open().unwrap());
        script
    }

    fn open(&mut self) {
        self.store = Some(self.run.during(self.promise.clone(), small::open).unwrap());
        self.run.now(self.promise.clone());
    }

    fn close(&mut self) {
        self.run.during(self.promise.clone(), || self.store = None);
    }

    fn value(&mut self, len: usize) -> Arc<[u8]> {
        self.values += 1;
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(self.values).fill(&mut bytes);
        bytes.into()
    }

    fn put(&mut self, table: Table, number: u64, len: usize) {
        let value = self.value(len);
        self.put_value(key(table, number), value);
    }

    fn put_value(&mut self, key: Key, value: Arc<[u8]>) {
        if key.table == Table::Keys {
            let secrets = [&self.promise.secrets[..], std::slice::from_ref(&value)].concat();
            self.promise = Prefixes::new(self.promise.states.clone(), secrets);
        }
        self.expect(|state| _ = state.records.insert(key, value.clone()));
        self.call(|store| store.put(key, value));
    }

    fn remove(&mut self, table: Table, numbers: RangeInclusive<u64>) {
        let range = Key::span(table, numbers.clone());
        self.expect(|state| {
            state.records.retain(|key, _| !range.contains(key));
            if table == Table::Cases {
                state.sign_from = Epoch(numbers.end() + 1);
            }
        });
        self.call(|store| store.remove(range));
    }

    fn sync(&mut self) {
        self.call(Store::sync);
        self.acknowledge();
    }

    /// Starts a sync, which promises nothing until the store says that it has finished.
    fn start_sync(&mut self) {
        let (finished, state) = (self.finished.clone(), self.last());
        self.call(BackgroundStore::start_sync);
        let moment = self.run.moments_recorded();
        self.call(|store| {
            store.after_syncs(Box::new(move || finished.lock().push((moment(), state))))
        });
    }

    /// Does the writer's work. From the moment at which the store says that a sync has finished, a crash must keep it.
    fn write(&mut self) {
        let (finished, store) = (self.finished.clone(), self.store.as_ref().unwrap());
        let before = self.promise.clone();
        let promise_at = |moment: usize| {
            let finished = finished.lock();
            let told = finished.iter().rfind(|(told_at, _)| *told_at <= moment);
            let place = |(_, state): &(_, State)| before.states.iter().rposition(|it| it == state);
            let states = before.states[told.and_then(place).unwrap_or(0)..].to_vec();
            Prefixes::new(states, before.secrets.clone())
        };
        self.run.during_each(|moment| promise_at(moment), || store.stages.write(|| ())).unwrap();
        self.promise = promise_at(usize::MAX);
        assert!(!std::mem::take(&mut *finished.lock()).is_empty(), "no sync has finished");
        self.run.now(self.promise.clone());
    }

    fn flush(&mut self) {
        self.call(DiskStore::flush);
        self.acknowledge();
    }

    /// A step in which a validator signs.
    fn sign(&mut self, step: u64, len: usize) {
        self.put(Table::Journal, step, len);
        self.put(Table::Signer, step % 2, 60);
        self.sync();
    }

    /// Allows one more state, which `write` makes of the last.
    fn expect(&mut self, write: impl FnOnce(&mut State)) {
        let mut states = self.promise.states.clone();
        states.push(self.last());
        write(states.last_mut().unwrap());
        self.promise = Prefixes::new(states, self.promise.secrets.clone());
    }

    fn acknowledge(&mut self) {
        self.promise = Prefixes::new(vec![self.last()], self.promise.secrets.clone());
        self.run.now(self.promise.clone());
    }

    fn last(&self) -> State {
        self.promise.states.last().unwrap().clone()
    }

    fn call(&mut self, call: impl FnOnce(&mut DiskStore) -> io::Result<()>) {
        let store = self.store.as_mut().unwrap();
        self.run.during(self.promise.clone(), || call(store)).unwrap();
    }
}

pub fn first_opening(run: &mut Run) {
    let mut script = Script::unopened(run);
    script.open();
    script.sign(0, 100);
    script.close();
}

/// The write-ahead log fills up and starts over, and its new frames overwrite longer, older ones.
pub fn signing_steps(run: &mut Run) {
    let mut script = Script::new(run);
    for (step, len) in (0..).zip([9000, 100, 6000, 100, 5000]) {
        script.sign(step, len);
    }
    script.remove(Table::Journal, 0..=2);
    script.remove(Table::Signer, 0..=1);
    script.sync();
    // So many changes call for a flush, after which the log goes on where it was.
    for number in 0..small::SIZES.changes_per_flush {
        script.put(Table::Segments, number, 10);
    }
    script.sign(5, 100);
    script.sign(6, 100);
}

/// The validator runs ahead of the writer, and the writer ahead of the indexer, as they do on their threads.
pub fn overlapping_stages(run: &mut Run) {
    let mut script = Script::new(run);
    script.store.as_mut().unwrap().threads = Some(StageThread::idle());
    let batch = script.value(LARGE);
    script.put_value(key(Table::Pool, 0), batch.clone());
    script.start_sync();
    script.put(Table::Signer, 0, 60);
    script.start_sync();
    // No sync covers this write yet.
    script.put(Table::Journal, 0, 100);
    script.write();
    // These fill payload files, which asks for a flush.
    (0..4).for_each(|number| script.put(Table::LogBatches, number, LARGE + 1));
    script.remove(Table::Pool, 0..=0);
    script.remove(Table::LogBatches, 0..=2);
    script.start_sync();
    script.write();
    assert!(script.store.as_ref().unwrap().stages.indexer.is_requested());
    // The flush must hold none of these, since some are not durable. It must not remove a file that they use.
    script.put_value(key(Table::LogBatches, 9), batch);
    script.put(Table::Signer, 1, 60);
    script.start_sync();
    script.write();
    script.put(Table::LogBatches, 3, LARGE + 2);
    script.start_sync();
    script.call(|store| store.stages.index());
    script.write();
}

/// Steps that sign nothing leave `signer.record` unsynced, here for more than a whole write-ahead log.
pub fn following_steps(run: &mut Run) {
    let mut script = Script::new(run);
    script.sign(0, 100);
    for step in 0..small::SIZES.frames_per_flush() + 2 {
        script.put(Table::Segments, step % 3, 100);
        script.sync();
    }
}

/// Payload files fill up, within a step and between steps, and go once their records are pruned.
pub fn large_values(run: &mut Run) {
    let mut script = Script::new(run);
    let batch = script.value(LARGE);
    script.put_value(key(Table::Pool, 0), batch.clone());
    script.sync();
    script.put_value(key(Table::LogBatches, 0), batch);
    script.put(Table::LogBatches, 1, LARGE + 1);
    script.put(Table::LogBatches, 2, LARGE + 2);
    script.sign(0, 100);
    script.remove(Table::Pool, 0..=0);
    script.remove(Table::LogBatches, 0..=1);
    script.put(Table::LogBatches, 3, LARGE + 3);
    script.put(Table::LogBatches, 4, LARGE + 4);
    script.sync();
    assert_eq!(files::system().list(&Path::new(HOME).join("data/payloads")).unwrap().len(), 2);
    script.put(Table::LogBatches, 5, LARGE + 5);
    script.flush();
}

/// Each secret follows a write that is not synced yet, and must not overtake it.
pub fn secrets(run: &mut Run) {
    let mut script = Script::new(run);
    for number in 0..2 {
        script.put(Table::Epochs, number, 100);
        script.put(Table::Keys, number, 37);
    }
    script.sync();
    script.close();
    script.open();
    script.put(Table::Epochs, 2, 100);
    script.remove(Table::Keys, 0..=0);
    script.sync();
}

pub fn fork_cases(run: &mut Run) {
    let mut script = Script::new(run);
    for (epoch, part) in [(5, 0), (5, 1), (7, 0)] {
        let value = script.value(100);
        script.put_value(Key { part: Digest([part; 32]), ..key(Table::Cases, epoch) }, value);
        script.sync();
    }
    script.remove(Table::Cases, 5..=5);
    script.sync();
}

/// An operator runs `sign-from` after `signer.record` is lost.
pub fn vouching(run: &mut Run) {
    let mut script = Script::new(run);
    script.sign(0, 100);
    script.store = None;
    files::wipe(&Path::new(HOME).join(SIGNER)).unwrap();
    let vouched = Prefixes::new(vec![State { sign_from: Epoch(9), ..script.last() }], Vec::new());
    let vouch = || DiskStore::open_with(Path::new(HOME), OWNER, Some(Epoch(9)), small::SIZES);
    let _store = script.run.during(Rc::new(RefusedOr(vouched.clone())), vouch).unwrap();
    script.run.now(vouched);
}

/// Either the store still asks for the operator's word, or it has taken it.
struct RefusedOr(Rc<Prefixes>);

impl Promise for RefusedOr {
    fn recover(&self, mount: &Mount) -> Outcome<Rc<dyn Promise>> {
        if Signed::read(&Path::new(HOME).join(SIGNER))?.is_some() {
            return self.0.recover(mount);
        }
        let refused = matches!(small::open(), Err(Error::SignerRecord { .. }));
        ensure(refused, || "it opens without a signer's record".into())?;
        Ok(Rc::new(Self(self.0.clone())))
    }
}
