//! The work that the store does behind the validator's back, and the threads that do it.
//!
//! The validator queues [`Job`]s. Whoever calls [`Stages::write`] does all that are queued, and whoever calls
//! [`Stages::index`] makes the flush that the writer has asked for. Under a pipeline each has a thread of its own. A
//! caller that must wait for the disk anyway does the work itself, and so do tests, in an order that they choose.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::{io, sync::Arc};

use parking_lot::Mutex;

use super::writer::{Group, Writer};
use super::{failure::Failure, indexer::Indexer};

/// Each step queues up to two jobs, and one of them holds the step's output.
const MAX_QUEUED_JOBS: usize = 128;
const MAX_QUEUED_BYTES: usize = 16 << 20;

pub(super) type Callback = Box<dyn FnOnce() + Send>;

enum Job {
    Sync(Group),
    Call(Callback),
}

#[derive(Default)]
struct Queue {
    jobs: Vec<Job>,
    /// The size of the values that those jobs will write.
    bytes: usize,
    /// Whether earlier jobs have been taken and are not done.
    is_busy: bool,
}

pub(super) struct Stages {
    queue: Mutex<Queue>,
    /// It is locked for as long as jobs are being done, which keeps them in order.
    writer: Mutex<Writer>,
    pub indexer: Indexer,
    pub failure: Failure,
}

impl Stages {
    pub fn new(writer: Writer, indexer: Indexer) -> Self {
        let (queue, failure) = Default::default();
        Self { queue, writer: Mutex::new(writer), indexer, failure }
    }

    /// Queues the sync of a group that adds values of this many `bytes`.
    pub fn queue_sync(&self, group: Group, bytes: usize) {
        let mut queue = self.queue.lock();
        queue.jobs.push(Job::Sync(group));
        queue.bytes += bytes;
    }

    /// Queues a call, or gives it back if no job comes before it.
    pub fn queue_call(&self, call: Callback) -> Option<Callback> {
        let mut queue = self.queue.lock();
        if queue.jobs.is_empty() && !queue.is_busy {
            return Some(call);
        }
        queue.jobs.push(Job::Call(call));
        None
    }

    /// Whether the validator must now wait for the disk.
    pub fn is_full(&self) -> bool {
        let queue = self.queue.lock();
        queue.jobs.len() >= MAX_QUEUED_JOBS || queue.bytes >= MAX_QUEUED_BYTES
    }

    /// Returns once every queued job is done. `on_request` is called when the writer has asked for a flush.
    pub fn write(&self, on_request: impl Fn()) -> io::Result<()> {
        let mut writer = self.writer.lock();
        loop {
            let mut queue = self.queue.lock();
            let jobs = std::mem::take(&mut *queue).jobs;
            // After a failure it stays busy, so that no call is ever made again.
            queue.is_busy = !jobs.is_empty() || self.failure.check().is_err();
            drop(queue);
            if jobs.is_empty() {
                return self.failure.check();
            }
            self.failure.unless_failed(|| self.run(jobs, &mut writer))?;
            if self.indexer.is_requested() {
                on_request();
            }
        }
    }

    /// Serves all the syncs among `jobs` with one commit.
    fn run(&self, jobs: Vec<Job>, writer: &mut Writer) -> io::Result<()> {
        let (mut last_group, mut waiting) = (None::<Group>, Vec::new());
        for job in jobs {
            match job {
                Job::Sync(mut group) => {
                    group.syncs_signer |= last_group.is_some_and(|last| last.syncs_signer);
                    last_group = Some(group);
                }
                Job::Call(call) if last_group.is_none() => call(),
                Job::Call(call) => waiting.push(call),
            }
        }
        last_group.map_or(Ok(()), |group| writer.commit(group, &self.indexer, &self.failure))?;
        waiting.into_iter().for_each(|call| call());
        Ok(())
    }

    /// Returns once the flush that the writer has asked for, if any, is done.
    pub fn index(&self) -> io::Result<()> {
        self.indexer.run(&self.failure)
    }

    /// Does the queued jobs, and then makes `group` durable in the index. Its serial number is what `serial` makes of the
    /// last one.
    pub fn flush(&self, group: Group, serial: impl FnOnce(u64) -> u64) -> io::Result<()> {
        self.write(|| ())?;
        let mut writer = self.writer.lock();
        let serial = serial(writer.serial());
        self.failure.unless_failed(|| writer.flush(group, serial, &self.indexer, &self.failure))
    }
}

/// A thread that does one stage's work whenever it is woken. Dropping it waits for the work that is queued.
pub(super) struct StageThread {
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl StageThread {
    /// The threads of the writer and of the indexer. The second ends with the first.
    pub fn start(stages: &Arc<Stages>) -> io::Result<Self> {
        let indexer = Self::spawn("indexer", stages.clone(), Stages::index)?;
        Self::spawn("writer", stages.clone(), move |stages| stages.write(|| indexer.wake()))
    }

    /// One that never does anything, for a test that does the stages' work itself.
    #[cfg(test)]
    pub fn idle() -> Self {
        Self { is_over: Arc::default(), thread: None }
    }

    fn spawn(
        name: &str,
        stages: Arc<Stages>,
        work: impl Fn(&Stages) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let is_over = Arc::new(AtomicBool::new(false));
        let (span, is_told_to_end) = (tracing::Span::current(), is_over.clone());
        let serve = move || {
            let _span = span.enter();
            // The stages remember an error, and the store's next call returns it.
            let serve = || loop {
                // This is read first, so that whatever was queued before the end is still done.
                let is_last = is_told_to_end.load(Ordering::Acquire);
                if work(&stages).is_err() || is_last {
                    break;
                }
                thread::park();
            };
            if catch_unwind(AssertUnwindSafe(serve)).is_err() {
                stages.failure.note(&io::Error::other("a thread of the store panicked"));
            }
        };
        let thread = thread::Builder::new().name(name.into()).spawn(serve)?;
        Ok(Self { is_over, thread: Some(thread) })
    }

    pub fn wake(&self) {
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }
}

impl Drop for StageThread {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Release);
        self.wake();
        self.thread.take().into_iter().for_each(|thread| _ = thread.join());
    }
}
