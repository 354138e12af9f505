//! The clients that wait for their transactions to become durable, or final.
//!
//! For each step, the publisher hands the requests that it took to [`Clients::register`], and its output to
//! [`Clients::answer`], which replies to the clients whose wait is over.

use std::collections::{BTreeMap, VecDeque, hash_map};

use epoch_compiler::{Output, Refusal};
use foldhash::HashMap;
use log_core::{Batch, Digest, Position};
use tokio::sync::oneshot;

use super::ingress::MAX_INVALID_PER_REQUEST;
use crate::budget::Lease;
use crate::mailbox::{Accepted, Outcome, Until};

/// A client's submission, once its transactions are on their way to the validator.
pub(super) struct Request {
    /// The ids of its first transactions. Any others were not looked at, since too many of these are invalid.
    pub ids: Vec<Digest>,
    /// How many transactions it has.
    pub len: usize,
    pub until: Until,
    pub reply: oneshot::Sender<Vec<Outcome>>,
    /// Pays for remembering the client, until it is answered.
    pub lease: Lease,
}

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
    /// `results` has the validator's word on each transaction that these requests have an id for, in order.
    pub fn register(&mut self, requests: Vec<Request>, results: Vec<Result<Digest, Refusal>>) {
        let mut results = results.into_iter();
        for Request { ids, len, until, reply, lease } in requests {
            let mut outcomes: Vec<_> = ids.into_iter().zip(&mut results).map(outcome).collect();
            outcomes.resize_with(len, || {
                let reason =
                    format!("it is not looked at, after {MAX_INVALID_PER_REQUEST} invalid ones");
                Err(Refusal::Invalid(reason))
            });
            let unfinalized = pending(&outcomes).count();
            self.submitted += unfinalized as u64;
            let waiter =
                Waiter { ticket: self.submitted, outcomes, unfinalized, reply, _lease: lease };
            match until {
                _ if unfinalized == 0 => waiter.answer(),
                Until::Durable => self.for_durability.push_back(waiter),
                Until::Final => self.await_finality(waiter),
            }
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

/// To a client, a transaction that is final already is no refusal.
fn outcome((id, result): (Digest, Result<Digest, Refusal>)) -> Outcome {
    match result {
        Err(Refusal::Final(position)) => Ok(Accepted { id, position: Some(position) }),
        other => other.map(|id| Accepted { id, position: None }),
    }
}

/// The index and the id of each transaction that was taken and is not final yet.
fn pending(outcomes: &[Outcome]) -> impl Iterator<Item = (usize, Digest)> {
    outcomes.iter().enumerate().filter_map(|(index, outcome)| match outcome {
        Ok(Accepted { id, position: None }) => Some((index, *id)),
        _ => None,
    })
}
