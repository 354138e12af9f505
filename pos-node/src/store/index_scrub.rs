//! Reads all the records of the [index](super::index) slowly, so that damage is found even where nothing else reads.
//!
//! It reads through redb, because only redb knows which pages are in use, and a crash may have torn the others. It goes
//! from the last key to the first, so that a growing log cannot keep it from finishing.

use std::{io, ops::Bound, sync::Arc, thread, time::Duration};

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};
use epoch_compiler::Key;
use redb::{Database, ReadableDatabase, ReadableTable};

use super::{index::RECORDS, index_health::Health};

const BYTES_PER_STEP: usize = 1 << 20;
const BETWEEN_STEPS: Duration = Duration::from_millis(250);
const BETWEEN_PASSES: Duration = Duration::from_secs(3600);

/// A pass has read this key and all later ones.
type Cursor = [u8; Key::SIZE];

/// The thread that scrubs. Dropping this ends it.
pub(super) struct Scrubber {
    stop: Sender<()>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Scrubber {
    /// The first pass begins after `delay`.
    pub fn start(
        database: Arc<Database>,
        health: Arc<Health>,
        delay: Duration,
    ) -> io::Result<Self> {
        let (stop, stopped) = bounded(1);
        let scrub = move || {
            let (mut cursor, mut pause) = (None, delay);
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                cursor = step(&database, cursor).map_err(|cause| health.explain(cause))?;
                pause = if cursor.is_some() { BETWEEN_STEPS } else { BETWEEN_PASSES };
            }
            io::Result::Ok(())
        };
        // After a failed read redb fails every flush too, which is how the store's owner learns of it.
        let run = move || scrub().unwrap_or_else(|cause| tracing::error!("{cause}"));
        let thread = thread::Builder::new().name("scrubber".into()).spawn(run)?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Scrubber {
    fn drop(&mut self) {
        _ = self.stop.try_send(());
        _ = self.thread.take().map(thread::JoinHandle::join);
    }
}

/// Reads some of the records before `cursor`. Returns `None` once there are no more. Each step has a
/// transaction of its own, since redb cannot reuse the pages that an open one sees.
fn step(database: &Database, cursor: Option<Cursor>) -> Result<Option<Cursor>, redb::Error> {
    let records = database.begin_read()?.open_table(RECORDS)?;
    let end = cursor.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
    let mut bytes = BYTES_PER_STEP;
    for record in records.range((Bound::Unbounded, end))?.rev() {
        let (key, value) = record?;
        bytes = bytes.saturating_sub(Key::SIZE + value.value().len());
        if bytes == 0 {
            return Ok(Some(*key.value()));
        }
    }
    Ok(None)
}
