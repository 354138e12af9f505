//! Limits the bytes that known peers have queued in one direction, each by its [`Share`].
//!
//! A peer first uses its own room. A packet that does not fit there borrows from a reserve that all peers share. While
//! the reserve has room, a light member can therefore queue as much as a heavy one.
//!
//! When the reserve is full, a peer may *recall* the loans of others that rank far below it, and their packets are
//! dropped. A peer's rank is its priority times how long it has been refused. A loan keeps the rank at which it was
//! made, until its term is over and anyone may recall it. A peer's rank starts again with each loan that it uses, and
//! keeps rising while it is refused. So in the end every peer gets a loan that nobody can recall in time.

use std::collections::{BTreeMap, HashMap};
use std::{sync::Arc, time::Duration};

use certify::ValidatorId;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::{MIN_COST, Share};

/// The size of the reserve. Recalled packets that their tasks have not dropped yet may take as much again.
pub(crate) const RESERVE: usize = 64 << 20;
/// Every loan costs at least this much, which keeps the list of loans short enough to search.
const MIN_LOAN: usize = 64 << 10;
/// How long a loan keeps its rank while its packet crosses the link. A link is allowed 24 s for one packet.
const LOAN_TERM: Duration = Duration::from_secs(30);
/// A peer that has not been refused ranks as if it had waited this long.
const BASE_WAIT: Duration = Duration::from_secs(8);
/// A peer must outrank a loan by this factor to recall it, so that busy peers of similar weight leave each other alone.
const RECALL_MARGIN: f64 = 4.0;
/// How often a waiting peer tries the reserve again.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) struct Quotas {
    /// The room of the heaviest members.
    full_room: usize,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// The peers that use some of their own room.
    rooms: HashMap<ValidatorId, Room>,
    /// The loans that have not been recalled, by borrower and serial number.
    loans: BTreeMap<ValidatorId, BTreeMap<u64, Loan>>,
    next_serial: u64,
    /// The total cost of `loans`.
    lent: usize,
    /// The total cost of the recalled loans whose grants still exist.
    recalled: usize,
    /// Since when each peer has been refused a loan of each size class. The classes are kept apart so that a peer's
    /// small packets do not use up the rank that its large one has earned.
    refused_since: BTreeMap<(ValidatorId, u32), Instant>,
}

#[derive(Default)]
struct Room {
    used: usize,
    freed: Arc<Notify>,
}

struct Loan {
    cost: usize,
    rank: f64,
    /// When the rank lapses. `None` once the packet has arrived, since its sender can no longer stall.
    term_ends: Option<Instant>,
    /// The entry of [`State::refused_since`] that this loan has used up. A recall within the term gives it back.
    refused_since: Option<Instant>,
    /// Dropping this tells the [`Grant`] that the loan is recalled.
    _standing: watch::Sender<()>,
}

/// Room for one packet. Dropping the grant gives it back.
pub(crate) struct Grant {
    state: Arc<Mutex<State>>,
    peer: ValidatorId,
    cost: usize,
    /// The loan's serial number and the news of its recall, if the room is borrowed.
    loan: Option<(u64, watch::Receiver<()>)>,
}

/// A grant, and the peers whose loans were recalled to make room for it. The caller must have their packets dropped.
pub(crate) type Granted = (Grant, Vec<ValidatorId>);

impl Quotas {
    pub fn new(full_room: usize) -> Self {
        Self { full_room, state: Arc::default() }
    }

    /// Returns `None` if there is no room now.
    pub fn try_grant(&self, peer: ValidatorId, share: Share, len: usize) -> Option<Granted> {
        let mut state = self.state.lock();
        let grant = |cost, loan| Grant { state: self.state.clone(), peer, cost, loan };
        let cost = len.max(MIN_COST);
        if state.rooms.get(&peer).map_or(0, |room| room.used) + cost <= share.room(self.full_room) {
            state.rooms.entry(peer).or_default().used += cost;
            return Some((grant(cost, None), Vec::new()));
        }

        let (cost, now) = (len.max(MIN_LOAN), Instant::now());
        let class = (peer, size_class(cost));
        let waited = state.refused_since.get(&class).map_or(Duration::ZERO, |since| now - *since);
        let rank = share.priority() * (BASE_WAIT + waited).as_secs_f64();
        let Some(outranked) = state.choose_recalls(peer, rank, cost, now) else {
            state.refused_since.entry(class).or_insert(now);
            return None;
        };
        outranked.iter().for_each(|borrower| state.recall(*borrower, now));

        let (_standing, recall) = watch::channel(());
        let refused_since = state.refused_since.remove(&class);
        let loan = Loan { cost, rank, term_ends: Some(now + LOAN_TERM), refused_since, _standing };
        let serial = state.next_serial;
        state.next_serial += 1;
        state.lent += cost;
        state.loans.entry(peer).or_default().insert(serial, loan);
        Some((grant(cost, Some((serial, recall))), outranked))
    }

    /// Waits for room.
    pub async fn grant(&self, peer: ValidatorId, share: Share, len: usize) -> Granted {
        loop {
            if let Some(granted) = self.try_grant(peer, share, len) {
                return granted;
            }
            let room = self.state.lock().rooms.get(&peer).map(|room| room.freed.clone());
            _ = timeout(RETRY_INTERVAL, room.unwrap_or_default().notified()).await;
        }
    }

    /// Forgets how long the peers that are no longer known have waited.
    pub fn keep_only(&self, is_known: impl Fn(&ValidatorId) -> bool) {
        self.state.lock().refused_since.retain(|(peer, _), _| is_known(peer));
    }
}

fn size_class(cost: usize) -> u32 {
    cost.ilog2()
}

impl State {
    /// Whose loans `peer` must recall to borrow `cost`, lowest rank first. `None` if it cannot make enough room.
    ///
    /// A recall takes all of a borrower's loans, because it may have to close the link that they share. So a borrower
    /// ranks as its best loan does.
    fn choose_recalls(
        &self,
        peer: ValidatorId,
        rank: f64,
        cost: usize,
        now: Instant,
    ) -> Option<Vec<ValidatorId>> {
        if self.lent + self.recalled + cost > 2 * RESERVE {
            return None;
        }
        let needed = (self.lent + cost).saturating_sub(RESERVE);
        if needed == 0 {
            return Some(Vec::new());
        }
        let mut outranked = Vec::new();
        for (borrower, loans) in self.loans.iter().filter(|(borrower, _)| **borrower != peer) {
            let in_term = loans.values().filter(|loan| loan.is_in_term(now));
            let best = in_term.map(|loan| loan.rank).fold(0.0, f64::max);
            if best * RECALL_MARGIN < rank {
                outranked.push((best, *borrower, loans.values().map(|it| it.cost).sum::<usize>()));
            }
        }
        outranked.sort_by(|(a, ..), (b, ..)| a.total_cmp(b));
        let (mut chosen, mut freed) = (Vec::new(), 0);
        for (_, borrower, borrowed) in outranked {
            chosen.push(borrower);
            freed += borrowed;
            if freed >= needed {
                return Some(chosen);
            }
        }
        None
    }

    fn recall(&mut self, borrower: ValidatorId, now: Instant) {
        for loan in self.loans.remove(&borrower).unwrap_or_default().into_values() {
            self.lent -= loan.cost;
            self.recalled += loan.cost;
            if let Some(since) = loan.refused_since.filter(|_| loan.is_in_term(now)) {
                let kept = self.refused_since.entry((borrower, size_class(loan.cost)));
                kept.and_modify(|kept| *kept = since.min(*kept)).or_insert(since);
            }
        }
    }

    fn repay(&mut self, borrower: ValidatorId, serial: u64, cost: usize) {
        let loans = self.loans.entry(borrower).or_default();
        match loans.remove(&serial) {
            Some(_) => self.lent -= cost,
            None => self.recalled -= cost,
        }
        if loans.is_empty() {
            self.loans.remove(&borrower);
        }
    }

    fn vacate(&mut self, peer: ValidatorId, cost: usize) {
        let Some(room) = self.rooms.get_mut(&peer) else { return };
        room.used -= cost;
        room.freed.notify_one();
        if room.used == 0 {
            self.rooms.remove(&peer);
        }
    }
}

impl Loan {
    fn is_in_term(&self, now: Instant) -> bool {
        self.term_ends.is_none_or(|end| now < end)
    }
}

impl Grant {
    pub fn is_recalled(&self) -> bool {
        self.loan.as_ref().is_some_and(|(_, recall)| recall.has_changed().is_err())
    }

    /// Completes when the room is recalled. That never happens to a peer's own room.
    pub async fn recalled(&mut self) {
        match &mut self.loan {
            Some((_, recall)) => _ = recall.changed().await,
            None => std::future::pending().await,
        }
    }

    /// Notes that the whole packet has been read. Its loan then keeps its rank for as long as the driver takes.
    pub fn mark_arrived(&self) {
        let Some((serial, _)) = &self.loan else { return };
        let mut state = self.state.lock();
        if let Some(loan) = state.loans.get_mut(&self.peer).and_then(|it| it.get_mut(serial)) {
            loan.term_ends = None;
        }
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        match self.loan {
            Some((serial, _)) => state.repay(self.peer, serial, self.cost),
            None => state.vacate(self.peer, self.cost),
        }
    }
}

#[cfg(test)]
mod tests;
