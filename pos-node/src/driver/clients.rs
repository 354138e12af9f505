//! The clients that wait for their transactions to become durable, or final.
//!
//! The driver hands each [`Submission`] to [`Clients::submit`], and each step's output to
//! [`Clients::answer`], which replies to the clients whose wait is over.

use std::collections::{BTreeMap, VecDeque, hash_map};

use bytes::Bytes;
use epoch_compiler::{Output, Refusal, StakeFunction, Validator};
use foldhash::HashMap;
use log_core::{Batch, Digest, Entry, Position};
use tokio::sync::oneshot;

use crate::budget::Lease;
use crate::mailbox::{Accepted, Outcome, Submission, Until};

/// An invalid transaction costs a check but takes no room in the pool, so the pool does not limit
/// them. Once this many have been found, what is left of a request is refused unchecked.
const MAX_INVALID_PER_REQUEST: usize = 16;

/// A client that has not been answered yet.
struct Waiter {
    /// The value of [`Clients::submitted`] after its transactions. No two waiters have the same.
    ticket: u64,
    outcomes: Vec<Outcome>,
    /// How many of its transactions are not final yet.
    unfinalized: usize,
    reply: oneshot::Sender<Vec<Outcome>>,
    _lease: Lease,
}

impl Waiter {
    fn answer(self) {
        _ = self.reply.send(self.outcomes);
    }
}

/// One transaction of one waiter.
struct Slot {
    ticket: u64,
    index: usize,
}

/// The slots that wait for one transaction. There is nearly always one, which needs no allocation.
struct Slots {
    first: Slot,
    others: Vec<Slot>,
}

#[derive(Default)]
pub(super) struct Clients {
    /// How many transactions the validator has taken.
    submitted: u64,
    /// How many of those it has reported as durable. It reports them in the order that it took them,
    /// so a waiter's transactions are all durable once this count reaches its ticket.
    durable: u64,
    /// Oldest first.
    for_durability: VecDeque<Waiter>,
    /// By ticket.
    for_finality: BTreeMap<u64, Waiter>,
    /// By the transaction's id.
    awaited: HashMap<Digest, Slots>,
}

impl Clients {
    /// Call it only between synced steps. A transaction that is final already is answered at once,
    /// which would be too early if the log were not durable.
    pub fn submit<S: StakeFunction>(
        &mut self,
        submission: Submission,
        validator: &mut Validator<S>,
    ) {
        let Submission { transactions, until, reply, bytes_lease, waiting_lease } = submission;
        let outcomes = offer(&transactions, validator);
        drop((transactions, bytes_lease));
        let unfinalized = pending(&outcomes).count();
        self.submitted += unfinalized as u64;
        let ticket = self.submitted;
        let waiter = Waiter { ticket, outcomes, unfinalized, reply, _lease: waiting_lease };
        match until {
            _ if unfinalized == 0 => waiter.answer(),
            Until::Durable => self.for_durability.push_back(waiter),
            Until::Final => self.await_finality(waiter),
        }
    }

    fn await_finality(&mut self, waiter: Waiter) {
        for (index, id) in pending(&waiter.outcomes) {
            let slot = Slot { ticket: waiter.ticket, index };
            match self.awaited.entry(id) {
                hash_map::Entry::Vacant(entry) => {
                    entry.insert(Slots { first: slot, others: Vec::new() });
                }
                hash_map::Entry::Occupied(entry) => entry.into_mut().others.push(slot),
            }
        }
        self.for_finality.insert(waiter.ticket, waiter);
    }

    /// Answers every client whose transactions `output` has made durable or final.
    pub fn answer(&mut self, output: &Output) {
        self.durable += output.accepted.iter().map(Batch::len).sum::<usize>() as u64;
        while let Some(waiter) = self.for_durability.pop_front_if(|it| it.ticket <= self.durable) {
            waiter.answer();
        }
        for finalized in &output.finalized {
            for (id, position) in finalized.segment.ids().zip(finalized.start.0..) {
                if self.awaited.is_empty() {
                    return;
                }
                if let Some(Slots { first, others }) = self.awaited.remove(&id) {
                    for slot in [first].into_iter().chain(others) {
                        self.fill(slot, Accepted { id, position: Some(Position(position)) });
                    }
                }
            }
        }
    }

    /// Records that one transaction is final, and answers its client if it was the last.
    fn fill(&mut self, slot: Slot, accepted: Accepted) {
        let Some(waiter) = self.for_finality.get_mut(&slot.ticket) else { return };
        waiter.outcomes[slot.index] = Ok(accepted);
        waiter.unfinalized -= 1;
        if waiter.unfinalized == 0
            && let Some(waiter) = self.for_finality.remove(&slot.ticket)
        {
            waiter.answer();
        }
    }
}

/// Gives the transactions to the validator, and returns an outcome for each.
fn offer<S: StakeFunction>(transactions: &[Bytes], validator: &mut Validator<S>) -> Vec<Outcome> {
    let mut outcomes = Vec::with_capacity(transactions.len());
    let (mut invalid, mut taken) = (0, 0);
    while outcomes.len() < transactions.len() && invalid < MAX_INVALID_PER_REQUEST {
        // Large chunks are checked faster. A chunk is no larger than the valid part of the request so far, or else so small
        // that the request stays within its limit even if the whole chunk is invalid.
        let rest = &transactions[outcomes.len()..];
        let chunk = &rest[..rest.len().min((MAX_INVALID_PER_REQUEST - invalid).max(taken))];
        for (outcome, transaction) in validator.submit_all(chunk).into_iter().zip(chunk) {
            match outcome {
                Ok(_) => taken += 1,
                Err(Refusal::Invalid(_)) => invalid += 1,
                Err(_) => {}
            }
            outcomes.push(match outcome {
                Err(Refusal::Final(position)) => {
                    Ok(Accepted { id: Entry::client(transaction).id(), position: Some(position) })
                }
                other => other.map(|id| Accepted { id, position: None }),
            });
        }
    }
    outcomes.resize_with(transactions.len(), || {
        let reason = format!("it is not looked at, after {MAX_INVALID_PER_REQUEST} invalid ones");
        Err(Refusal::Invalid(reason))
    });
    outcomes
}

/// The index and the id of each transaction that was taken and is not final yet.
fn pending(outcomes: &[Outcome]) -> impl Iterator<Item = (usize, Digest)> {
    outcomes.iter().enumerate().filter_map(|(index, outcome)| match outcome {
        Ok(Accepted { id, position: None }) => Some((index, *id)),
        _ => None,
    })
}
