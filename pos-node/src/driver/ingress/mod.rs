//! The threads that hash and check transactions, so that the validator's thread does not.
//!
//! They take clients' [`Submission`]s from the inbox, and pass them on to the driver in the order in which they came. They
//! also run the validator's [`Check`]s of its peers' batches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::{self, Scope};

use bytes::Bytes;
use crossbeam_channel::{Receiver, Select, Sender, TryRecvError, bounded, unbounded};
use epoch_compiler::{Check, Checked, Ingress};
use parking_lot::Mutex;

use super::clients::Request;
use crate::budget::Lease;
use crate::{error::Error, mailbox::Submission};

/// An invalid transaction costs a check but takes no room in the pool, so the pool does not limit
/// them. Once this many have been found, what is left of a request is refused unchecked.
pub(super) const MAX_INVALID_PER_REQUEST: usize = 16;
/// A thread takes waiting submissions until it has this many transactions, so that small ones are checked together.
const TRANSACTIONS_PER_GROUP: usize = 256;
/// Waking a thread costs more than checking fewer transactions than this, if they have no signatures.
const MIN_TRANSACTIONS_PER_CHECK: usize = 8;
/// The validator makes any further check itself, when it needs the result.
const MAX_QUEUED_CHECKS: usize = 4096;

/// Consecutive submissions, with their transactions checked.
#[derive(Default)]
pub(super) struct Group {
    pub chunks: Vec<Checked<Bytes>>,
    /// Each has the ids of the next so many transactions in `chunks`.
    pub requests: Vec<Request>,
    /// They pay for the transactions' bytes, until the validator has copied them.
    pub leases: Vec<Lease>,
}

/// The driver's end of the threads, which end when it is dropped.
pub(super) struct Workers {
    checks: Sender<Check>,
    /// It is disconnected once a thread has panicked.
    pub groups: Receiver<Group>,
}

struct Shared {
    ingress: Ingress,
    submissions: Receiver<Submission>,
    checks: Receiver<Check>,
    /// The number of the next group. It is locked while that group is taken.
    next_number: Mutex<u64>,
    finished: Mutex<Finished>,
}

/// The groups that are waiting for an earlier one to be checked.
struct Finished {
    groups: BTreeMap<u64, Group>,
    next_number: u64,
    driver: Option<Sender<Group>>,
}

impl Workers {
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        threads: usize,
        ingress: Ingress,
        submissions: &Receiver<Submission>,
    ) -> Result<Self, Error> {
        let ((checks, queued), (driver, groups)) = (bounded(MAX_QUEUED_CHECKS), unbounded());
        let finished = Finished { groups: BTreeMap::new(), next_number: 0, driver: Some(driver) };
        let shared = Arc::new(Shared {
            ingress,
            submissions: submissions.clone(),
            checks: queued,
            next_number: Mutex::new(0),
            finished: Mutex::new(finished),
        });
        for _ in 0..threads {
            let (builder, shared) = (thread::Builder::new().name("ingress".into()), shared.clone());
            builder.spawn_scoped(scope, move || shared.serve()).map_err(Error::System)?;
        }
        Ok(Self { checks, groups })
    }

    pub fn run(&self, checks: Vec<Check>) {
        let large = checks.into_iter().filter(|it| it.transactions() >= MIN_TRANSACTIONS_PER_CHECK);
        large.for_each(|check| _ = self.checks.try_send(check));
    }
}

impl Shared {
    /// Takes checks and submissions in turn, so that neither can starve the other.
    fn serve(&self) {
        let _hang_up = HangUp(self);
        let mut select = Select::new();
        select.recv(&self.checks);
        select.recv(&self.submissions);
        loop {
            select.ready();
            match self.checks.try_recv() {
                Ok(check) => check.run(),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return,
            }
            if let Some((number, submissions)) = self.take_submissions() {
                let group = check(submissions, &self.ingress);
                self.finished.lock().add(number, group);
            }
        }
    }

    fn take_submissions(&self) -> Option<(u64, Vec<Submission>)> {
        let mut next_number = self.next_number.lock();
        let (mut taken, mut count) = (Vec::new(), 0);
        while count < TRANSACTIONS_PER_GROUP
            && let Ok(submission) = self.submissions.try_recv()
        {
            count += submission.transactions.len();
            taken.push(submission);
        }
        (!taken.is_empty()).then(|| {
            *next_number += 1;
            (*next_number - 1, taken)
        })
    }
}

/// Tells the driver when a thread ends, since a panic in the stake function's check must stop the node.
struct HangUp<'a>(&'a Shared);

impl Drop for HangUp<'_> {
    fn drop(&mut self) {
        self.0.finished.lock().driver = None;
    }
}

impl Finished {
    fn add(&mut self, number: u64, group: Group) {
        self.groups.insert(number, group);
        while let Some(group) = self.groups.remove(&self.next_number) {
            self.next_number += 1;
            self.driver.iter().zip([group]).for_each(|(driver, group)| _ = driver.send(group));
        }
    }
}

fn check(submissions: Vec<Submission>, ingress: &Ingress) -> Group {
    let (mut group, mut small, mut counts) = (Group::default(), Vec::new(), Vec::new());
    for Submission { mut transactions, until, reply, bytes_lease, waiting_lease } in submissions {
        let len = transactions.len();
        // A request that is within its limit even if all of it is invalid is checked together with its neighbours.
        if len <= MAX_INVALID_PER_REQUEST {
            small.append(&mut transactions);
            counts.push(len);
        } else {
            group.chunks.push(ingress.check(std::mem::take(&mut small)));
            counts.push(check_in_chunks(transactions, ingress, &mut group.chunks));
        }
        group.requests.push(Request { ids: Vec::new(), len, until, reply, lease: waiting_lease });
        group.leases.push(bytes_lease);
    }
    group.chunks.push(ingress.check(small));
    let mut ids = group.chunks.iter().flat_map(Checked::ids);
    for (request, count) in group.requests.iter_mut().zip(counts) {
        request.ids = ids.by_ref().take(count).collect();
    }
    drop(ids);
    group
}

/// Checks one request until too many of its transactions are invalid, and returns how many it has checked.
fn check_in_chunks(
    transactions: Vec<Bytes>,
    ingress: &Ingress,
    chunks: &mut Vec<Checked<Bytes>>,
) -> usize {
    let mut rest = transactions.into_iter();
    let (mut checked, mut invalid) = (0, 0);
    while rest.len() > 0 && invalid < MAX_INVALID_PER_REQUEST {
        // Large chunks are checked faster. A chunk is no larger than the valid part of the request so far, or else so small
        // that the request stays within its limit even if the whole chunk is invalid.
        let len = rest.len().min((MAX_INVALID_PER_REQUEST - invalid).max(checked - invalid));
        let chunk = ingress.check(rest.by_ref().take(len).collect());
        checked += len;
        invalid += chunk.invalid();
        chunks.push(chunk);
    }
    checked
}

#[cfg(test)]
mod tests;
