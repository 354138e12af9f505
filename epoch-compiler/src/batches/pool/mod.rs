//! The pool: the batches that are not final yet, which are the paper's `received_txs`. They come from the intake and
//! from peers, and the active epoch feeds them to the inner protocol in order of arrival.
//!
//! A batch is *settled* once the log needs nothing more of it. It is *fed* from when the protocol is given it until the
//! protocol decides it. A batch stays in the pool while it is unsettled or fed. A fed batch must stay even if it is
//! settled, because the protocol relies on every batch that one correct id was given reaching all the others.

mod budget;
mod decided;
mod saved;
mod turns;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use log_core::{Batch, Digest, Kind};

use super::Feed;
use super::check::{Check, Validity};
use crate::chain::{Chain, system::SystemEntry};
use crate::storage::Disk;
use crate::timing::{Clock, Retry};
use crate::{Error, Key, StakeFunction, Table, Warning, io::Io};
pub(crate) use budget::Sender;
use budget::{Budgets, Source};
use decided::Decided;
pub(crate) use saved::SavedPool;

/// A peer's batch is dropped once it has been pending through more than this many changes of epoch. Its sealer still
/// has it.
const MAX_HANDOVERS: u8 = 2;

pub(crate) struct Pool {
    /// The batches by arrival number, which rises with each batch that is added.
    entries: BTreeMap<u64, Pending>,
    arrivals: BTreeMap<Digest, u64>,
    next_arrival: u64,
    /// The arrival number of the first batch that has not been considered for feeding to this epoch's protocol.
    next_to_feed: u64,
    /// The same, for handing out a [`Check`].
    next_to_check: u64,
    budgets: Budgets,
    decided: Decided,
    /// How many unsettled batches this process is responsible for: its clients' transactions, and evidence.
    own: usize,
    /// How many entries are in unsettled batches.
    unsettled: usize,
    size: usize,
}

struct Pending {
    batch: Batch,
    source: Source,
    durable: bool,
    settled: bool,
    fed: bool,
    /// Whether the protocol has been told that this process should propose the batch.
    yours: bool,
    /// How many of the batch's leading entries are known to be final.
    known_final: usize,
    /// How many changes of epoch a peer's batch has been pending through.
    handovers: u8,
    /// When to offer the batch to the members next.
    offer: Retry,
    /// It is there once the batch's transactions have been checked, or a check of them has been handed out. It is not
    /// stored, so nothing rests on the check of an earlier run.
    validity: Option<Arc<Validity>>,
}

impl Pending {
    /// Whether the batch must be on disk: it has to survive a reboot, and the log still needs it.
    fn must_be_stored(&self) -> bool {
        self.durable && !self.settled
    }

    fn unsettled(&self) -> usize {
        if self.settled { 0 } else { self.batch.len() }
    }
}

/// Whether a batch of this process's own has to survive a reboot. Clients' transactions and evidence do. FINISH and
/// key changes do not, because a member generates them again on reboot.
fn is_durable(batch: &Batch) -> bool {
    batch.kind() == Kind::Client
        || matches!(SystemEntry::read(batch), Some(SystemEntry::Evidence(_)))
}

/// The key of a stored batch. Keys sort by arrival, so that a reboot keeps a client's nonces in order.
fn key(arrival: u64, digest: Digest) -> Key {
    Key { table: Table::Pool, number: arrival, part: digest }
}

impl Pool {
    /// The pool, with the batches that this process accepted before a reboot.
    pub fn restore(limit: usize, io: &mut Io) -> Result<Self, Error> {
        let mut pool = Self {
            entries: BTreeMap::new(),
            arrivals: BTreeMap::new(),
            next_arrival: 0,
            next_to_feed: 0,
            next_to_check: 0,
            budgets: Budgets::new(limit),
            decided: Decided::default(),
            own: 0,
            unsettled: 0,
            size: 0,
        };
        for key in io.disk.store().keys_of(Table::Pool)? {
            if pool.arrivals.contains_key(&key.part) {
                io.disk.remove(key..=key)?;
            } else if let Some(batch) = io.disk.store().read_batch(key, &key.part)? {
                pool.next_arrival = key.number;
                pool.insert(batch, Source::Own, false, io.clock);
            } else {
                io.output.warnings.push(Warning::UnreadableBatch);
                io.disk.remove(key..=key)?;
            }
        }
        Ok(pool)
    }

    fn find(&self, digest: &Digest) -> Option<&Pending> {
        self.entries.get(self.arrivals.get(digest)?)
    }

    pub fn get(&self, digest: &Digest) -> Option<&Batch> {
        self.find(digest).map(|pending| &pending.batch)
    }

    pub fn is_fed(&self, digest: &Digest) -> bool {
        self.find(digest).is_some_and(|pending| pending.fed)
    }

    pub fn has_fed(&self) -> bool {
        self.entries.values().any(|pending| pending.fed)
    }

    /// Whether the batch is worth asking a peer for: it is not in the pool, and has not been decided lately.
    pub fn lacks(&self, digest: &Digest) -> bool {
        !self.arrivals.contains_key(digest) && !self.decided.contains(digest)
    }

    pub fn has_room_for_clients(&self, unsealed: usize) -> bool {
        self.budgets.has_room_for_clients(unsealed)
    }

    /// How many batches [`own`](Self::own) yields.
    pub fn own_count(&self) -> usize {
        self.own
    }

    /// The unsettled batches that this process is responsible for: its clients' transactions, and evidence.
    pub fn own(&self) -> impl Iterator<Item = &Batch> {
        self.entries
            .values()
            .filter(|pending| pending.must_be_stored())
            .map(|pending| &pending.batch)
    }

    /// How many entries are in unsettled batches.
    pub fn unsettled(&self) -> usize {
        self.unsettled
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Adds a batch that this process sealed. Transactions and evidence are written to disk.
    pub fn add_own(&mut self, batch: Batch, io: &mut Io) -> Result<(), Error> {
        if self.find(&batch.digest()).is_some_and(Pending::must_be_stored) {
            return Ok(());
        }
        let arrival = self.arrivals.get(&batch.digest()).copied();
        let fed = arrival.and_then(|arrival| self.take(arrival)).is_some_and(|earlier| earlier.fed);
        if is_durable(&batch) {
            io.disk.write_batch(key(self.next_arrival, batch.digest()), &batch)?;
        }
        self.insert(batch, Source::Own, false, io.clock).fed = fed;
        Ok(())
    }

    /// Adds a peer's batch, if the peer's budget has room. A batch that is already settled is added only if it is
    /// `owed`: another id has been given it, so this process's protocol must be given it too.
    pub fn add<S: StakeFunction>(
        &mut self,
        batch: Batch,
        sender: Sender,
        owed: bool,
        chain: &Chain<S>,
        clock: Clock,
    ) {
        if !batch.is_empty()
            && self.lacks(&batch.digest())
            && let Some(source) = self.budgets.find_room(sender, &batch, clock)
        {
            let settled = is_settled(&batch, &mut 0, chain);
            if owed || !settled {
                self.insert(batch, source, settled, clock);
            }
        }
    }

    /// The next batch to give the protocol, and whether this process should propose it.
    pub fn next_feed(&mut self) -> Option<Feed> {
        loop {
            let (arrival, pending) = self.entries.range_mut(self.next_to_feed..).next()?;
            self.next_to_feed = arrival + 1;
            if !pending.fed && !self.decided.contains(&pending.batch.digest()) {
                pending.fed = true;
                pending.yours = pending.source == Source::Own;
                return Some(Feed { batch: pending.batch.clone(), yours: pending.yours });
            }
        }
    }

    /// What is known, or is being worked out, about the transactions of a batch.
    pub fn validity(&self, digest: &Digest) -> Option<Arc<Validity>> {
        self.find(digest)?.validity.clone()
    }

    pub fn set_validity(&mut self, digest: &Digest, validity: Arc<Validity>) {
        if let Some(pending) = self.arrivals.get(digest).and_then(|it| self.entries.get_mut(it)) {
            pending.validity = Some(validity);
        }
    }

    /// A check of each batch that has come since the last call, and that the filter may yet see.
    pub fn take_checks<S: StakeFunction>(&mut self, chain: &Chain<S>) -> Vec<Check> {
        let first = std::mem::replace(&mut self.next_to_check, self.next_arrival);
        let needs_check = |pending: &&mut Pending| {
            let is_awaited = pending.fed && !pending.settled;
            is_awaited && pending.validity.is_none() && pending.batch.kind() == Kind::Client
        };
        let unchecked = self.entries.range_mut(first..).map(|(_, it)| it).filter(needs_check);
        let check = |pending: &mut Pending| {
            Check::of(pending.validity.insert(Validity::unknown::<S>(&pending.batch, chain.id)))
        };
        unchecked.map(check).collect()
    }

    /// Notes, in a replay, that the protocol was given this batch.
    pub fn mark_fed(&mut self, Feed { batch, yours }: Feed, clock: Clock) {
        let pending = match self.arrivals.get(&batch.digest()).and_then(|a| self.entries.get_mut(a))
        {
            Some(pending) => pending,
            None => self.insert(batch, Source::Journal, true, clock),
        };
        pending.fed = true;
        pending.yours = yours;
    }

    /// Notes that the protocol has decided this batch.
    pub fn mark_decided(&mut self, digest: Digest) {
        self.decided.insert(digest);
        if let Some(arrival) = self.arrivals.get(&digest).copied() {
            self.mark_unfed(arrival);
        }
    }

    /// Notes that the protocol has stopped.
    pub fn mark_all_unfed(&mut self) {
        self.next_to_feed = 0;
        self.decided = Decided::default();
        self.arrivals_where(|_| true).into_iter().for_each(|arrival| self.mark_unfed(arrival));
    }

    /// The batches that have waited long enough to be offered to peers at this tick. While `validating` those are fed
    /// batches, and otherwise unsettled ones. This process takes over proposing an overdue batch, and `yours` is set if
    /// it had not done so before.
    pub fn overdue(&mut self, validating: bool, io: &mut Io) -> Vec<Feed> {
        let waiting = self.entries.values_mut().filter(|pending| pending.fed || !validating);
        let due = waiting.filter_map(|pending| {
            io.retry(&mut pending.offer).then(|| Feed {
                batch: pending.batch.clone(),
                yours: !std::mem::replace(&mut pending.yours, true),
            })
        });
        due.collect()
    }

    /// Settles the batches that the certified log no longer needs. It must be called before the window forgets its
    /// oldest entries. `sources` are the decided batches behind the latest segment, if this process drafted that
    /// segment. Own batches that have expired are sealed again, and the new batches are returned.
    pub fn reconcile<S: StakeFunction>(
        &mut self,
        sources: Option<&[Digest]>,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Result<Vec<Batch>, Error> {
        let expired = self.own().filter(|batch| chain.has_expired(batch));
        let resealed = expired.map(|batch| chain.reseal(batch));
        let resealed: Vec<_> = resealed.filter(|batch| !batch.is_empty()).collect();
        resealed.iter().try_for_each(|batch| self.add_own(batch.clone(), io))?;
        let mut settled = self.arrivals_where(|pending| match sources {
            Some(_) => chain.has_expired(&pending.batch),
            None => is_settled(&pending.batch, &mut pending.known_final, chain),
        });
        settled
            .extend(sources.into_iter().flatten().filter_map(|digest| self.arrivals.get(digest)));
        settled.into_iter().try_for_each(|arrival| self.settle(arrival, &mut io.disk))?;
        Ok(resealed)
    }

    /// After a recovery: adds `batches` as this process's own, and settles every other batch.
    pub fn replace(&mut self, batches: Vec<Batch>, io: &mut Io) -> Result<(), Error> {
        let kept: BTreeSet<_> = batches.iter().map(Batch::digest).collect();
        batches
            .into_iter()
            .filter(|batch| !batch.is_empty())
            .try_for_each(|batch| self.add_own(batch, io))?;
        let others = self.arrivals_where(|pending| !kept.contains(&pending.batch.digest()));
        others.into_iter().try_for_each(|arrival| self.settle(arrival, &mut io.disk))
    }

    /// Carries the pool into the next epoch.
    pub fn hand_over<S: StakeFunction>(
        &mut self,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let settled = self.arrivals_where(|pending| {
            // The timer is only shortened, never restarted. If each change of epoch restarted it, no batch would be
            // offered while epochs are shorter than the wait.
            pending.offer.hurry(io.clock);
            if pending.source != Source::Own {
                pending.handovers += 1;
            }
            pending.handovers > MAX_HANDOVERS
                || is_settled(&pending.batch, &mut pending.known_final, chain)
        });
        settled.into_iter().try_for_each(|arrival| self.settle(arrival, &mut io.disk))
    }

    fn arrivals_where(&mut self, mut test: impl FnMut(&mut Pending) -> bool) -> Vec<u64> {
        self.entries
            .iter_mut()
            .filter_map(|(arrival, pending)| test(pending).then_some(*arrival))
            .collect()
    }

    fn settle(&mut self, arrival: u64, disk: &mut Disk) -> Result<(), Error> {
        let Some(pending) = self.entries.get_mut(&arrival) else { return Ok(()) };
        if pending.must_be_stored() {
            self.own -= 1;
            let key = key(arrival, pending.batch.digest());
            disk.remove(key..=key)?;
        }
        self.unsettled -= pending.unsettled();
        pending.settled = true;
        if !pending.fed {
            self.take(arrival);
        }
        Ok(())
    }

    fn mark_unfed(&mut self, arrival: u64) {
        let Some(pending) = self.entries.get_mut(&arrival) else { return };
        pending.fed = false;
        if pending.settled {
            self.take(arrival);
        }
    }

    fn insert(
        &mut self,
        batch: Batch,
        source: Source,
        settled: bool,
        clock: Clock,
    ) -> &mut Pending {
        self.budgets.charge(source, &batch);
        self.arrivals.insert(batch.digest(), self.next_arrival);
        self.next_arrival += 1;
        let offer = Retry::start(clock);
        let durable = source == Source::Own && is_durable(&batch);
        let pending = Pending {
            batch,
            source,
            durable,
            settled,
            fed: false,
            yours: false,
            known_final: 0,
            handovers: 0,
            offer,
            validity: None,
        };
        if pending.must_be_stored() {
            self.own += 1;
        }
        self.unsettled += pending.unsettled();
        self.size += pending.batch.size();
        self.entries.entry(self.next_arrival - 1).or_insert(pending)
    }

    fn take(&mut self, arrival: u64) -> Option<Pending> {
        let pending = self.entries.remove(&arrival)?;
        self.arrivals.remove(&pending.batch.digest());
        self.budgets.refund(pending.source, &pending.batch);
        if pending.must_be_stored() {
            self.own -= 1;
        }
        self.unsettled -= pending.unsettled();
        self.size -= pending.batch.size();
        Some(pending)
    }
}

/// Whether the log needs nothing more of `batch`. It advances `known_final` past the entries that it finds in the log,
/// so that they are not looked up again.
fn is_settled<S: StakeFunction>(batch: &Batch, known_final: &mut usize, chain: &Chain<S>) -> bool {
    *known_final +=
        batch.ids()[*known_final..].iter().take_while(|id| chain.position(id).is_some()).count();
    *known_final == batch.len() || chain.has_expired(batch) || chain.is_spent(batch)
}

#[cfg(test)]
mod tests;
