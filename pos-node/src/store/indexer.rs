//! Flushes durable changes to the [index](super::index), and removes the payload files that no record uses any more.
//!
//! A flush takes many milliseconds, so the [writer](super::writer) only asks for one and goes on. The write-ahead log
//! keeps every frame meanwhile, so a crash during a flush loses nothing.

use std::{collections::BTreeSet, io};

use parking_lot::Mutex;

use super::change::{Change, Value};
use super::index::{Index, Meta};
use super::{failure::Failure, payloads, view::Reader};

/// A request for a flush. It makes every earlier request needless.
pub(super) struct Flush {
    /// The index is to hold every change before this number. Their large values are durable.
    pub end: u64,
    pub meta: Meta,
    /// The payload files, up to `meta.file`, that a later change may still point to.
    pub open_files: BTreeSet<u64>,
}

pub(super) struct Indexer {
    requested: Mutex<Option<Flush>>,
    /// It is locked for the whole of a flush.
    state: Mutex<State>,
    reader: Reader,
}

struct State {
    index: Index,
    /// The payload files that may have lost their last record.
    maybe_unused_files: BTreeSet<u64>,
}

impl Indexer {
    /// `files` are all the payload files on the disk.
    pub fn new(index: Index, files: Vec<u64>, reader: Reader) -> Self {
        let state = State { index, maybe_unused_files: files.into_iter().collect() };
        Self { requested: Mutex::new(None), state: Mutex::new(state), reader }
    }

    pub fn request(&self, flush: Flush) {
        *self.requested.lock() = Some(flush);
    }

    pub fn is_requested(&self) -> bool {
        self.requested.lock().is_some()
    }

    /// Returns once every flush that has been asked for is durable, whichever thread has made it.
    pub fn run(&self, failure: &Failure) -> io::Result<()> {
        let mut state = self.state.lock();
        let requested = self.requested.lock().take();
        failure.unless_failed(|| requested.map_or(Ok(()), |flush| self.flush(&mut state, flush)))
    }

    /// The payload files that hold the value of some record in the index.
    pub fn used_files(&self) -> io::Result<Vec<u64>> {
        self.state.lock().index.used_files()
    }

    fn flush(&self, state: &mut State, Flush { end, meta, open_files }: Flush) -> io::Result<()> {
        let State { index, maybe_unused_files } = state;
        let view = self.reader.view.read();
        let changes = view.changes(view.unflushed().start..end);
        drop(view);
        maybe_unused_files.extend(changes.iter().filter_map(|change| match change {
            Change::Put(_, Value::Payload(place)) => Some(place.file),
            _ => None,
        }));
        maybe_unused_files.extend(index.flush(&changes.into_iter().collect(), meta)?);
        let flushed = index.flushed()?;
        let retired = self.reader.view.write().retire(end, flushed);
        drop(retired);
        for file in maybe_unused_files.extract_if(.., |file| !open_files.contains(file)) {
            if !index.uses(file)? {
                payloads::remove(&self.reader.payloads, file)?;
            }
        }
        Ok(())
    }
}
