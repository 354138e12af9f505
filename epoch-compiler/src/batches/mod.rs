//! Every batch that this process has and that is not in its log yet, in one store.
//!
//! A batch passes through three parts, which share its bytes:
//!
//! 1. The [`intake`] collects clients' transactions, and seals them into batches.
//! 2. The [`pool`] tracks each batch, from a client or a peer, until the log no longer needs it.
//! 3. The [`cache`] keeps each batch that the inner protocol has seen, because the protocol's messages
//!    and its journal name batches by digest.
//!
//! [`gossip`] sends and receives them, and [`check`] finds their invalid transactions. Only [`BatchStore`] can reach these parts.

mod cache;
mod check;
mod gossip;
mod intake;
mod pool;
mod saving;

use std::{sync::Arc, time::Duration};

use certify::Epoch;
use log_core::{Batch, Digest, Hashed, Kind};

use crate::chain::{Chain, Committed, WideWindow};
use crate::{
    Error, Refusal, StakeFunction, io::Io, net::peers::Peers, storage::Disk, timing::Clock,
};
use cache::BatchCache;
pub use check::Check;
pub(crate) use check::{Screened, Validity, screen};
use intake::Intake;
use pool::Pool;
pub(crate) use pool::SavedPool;

/// Transactions are hashed and checked in chunks of this many. That is enough for a fast check of their signatures, and
/// few enough that a chunk is still in the CPU cache when it is copied.
const CHECKED_AT_ONCE: usize = 256;

pub(crate) struct BatchStore {
    intake: Intake,
    pool: Pool,
    /// `None` unless the inner protocol is running.
    cache: Option<BatchCache>,
    shared: Option<crate::SharedMemory>,
}

/// What a running instance of the inner protocol may do with the store: look batches up, and keep them until its epoch
/// ends. It cannot change the pool.
pub(crate) struct EpochBatches<'a> {
    pool: &'a Pool,
    cache: &'a mut BatchCache,
}

/// A batch for the inner protocol to order.
pub(crate) struct Feed {
    pub batch: Batch,
    /// Whether it is this process's to propose.
    pub yours: bool,
}

impl BatchStore {
    /// The store, with the batches that this process accepted before a reboot. Its clients may have `limit` bytes pending.
    pub fn restore(limit: usize, io: &mut Io) -> Result<Self, Error> {
        let pool = Pool::restore(limit, io)?;
        Ok(Self { intake: Intake::default(), pool, cache: None, shared: None })
    }

    /// In a simulation, has the cache hold the same copies of batches as other processes do.
    pub fn share(&mut self, shared: Option<crate::SharedMemory>) {
        self.shared = shared;
    }

    /// The shortest log that any pending transaction of this process was checked against.
    pub fn oldest_anchor(&self) -> Option<u64> {
        self.pool.own().filter(|batch| batch.kind() == Kind::Client).map(Batch::anchor).min()
    }

    /// Drops what the log made final just before a reboot. The window must reach back to the oldest anchor.
    pub fn reconcile_restored<S: StakeFunction>(
        &mut self,
        window: WideWindow<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.pool.reconcile(None, &window, io).map(drop)
    }

    pub fn submit_all<S: StakeFunction>(
        &mut self,
        transactions: &[impl AsRef<[u8]>],
        chain: &Chain<S>,
    ) -> Vec<Result<Digest, Refusal>> {
        let mut outcomes = Vec::with_capacity(transactions.len());
        for chunk in transactions.chunks(CHECKED_AT_ONCE) {
            if !self.has_room() {
                break;
            }
            let hashed = Hashed::all(chunk);
            chain.prefetch(hashed.iter().map(Hashed::id));
            let positions: Vec<_> = hashed.iter().map(|it| chain.position(&it.id())).collect();
            // Those that are final are not checked.
            let new = hashed.iter().zip(&positions).filter(|(_, position)| position.is_none());
            let new: Vec<_> = new.map(|(transaction, _)| transaction.payload()).collect();
            let mut verdicts = screen::<S>(&chain.id, &new).into_iter();
            for (transaction, position) in hashed.into_iter().zip(positions) {
                let verdict = match position {
                    Some(position) => Err(Refusal::Final(position)),
                    None => verdicts.next().expect("each new transaction has a verdict"),
                };
                outcomes.push(self.take(transaction, verdict, chain.len()));
            }
        }
        outcomes.resize(transactions.len(), Err(Refusal::Full));
        outcomes
    }

    /// Like [`submit_all`](Self::submit_all), for transactions that have been hashed and checked.
    pub fn submit_screened<S: StakeFunction>(
        &mut self,
        Screened { transactions, verdicts }: &Screened<impl AsRef<[u8]>>,
        chain: &Chain<S>,
    ) -> Vec<Result<Digest, Refusal>> {
        chain.prefetch(transactions.iter().map(|transaction| transaction.id()));
        let take = |(transaction, verdict): (Hashed, &Result<(), Refusal>)| {
            let is_final = chain.position(&transaction.id()).map(Refusal::Final);
            self.take(transaction, is_final.map_or_else(|| verdict.clone(), Err), chain.len())
        };
        transactions.iter().zip(verdicts).map(take).collect()
    }

    /// Takes a transaction if there is room, and if that is the `verdict` on it against a log of `len` entries.
    fn take(
        &mut self,
        transaction: Hashed,
        verdict: Result<(), Refusal>,
        len: u64,
    ) -> Result<Digest, Refusal> {
        if !self.has_room() {
            return Err(Refusal::Full);
        }
        verdict.and_then(|()| self.intake.push(transaction, len))
    }

    pub fn has_room(&self) -> bool {
        self.pool.has_room_for_clients(self.intake.size())
    }

    /// Accepts the clients' batches that are large enough, or have waited long enough.
    pub fn accept_ready<S: StakeFunction>(
        &mut self,
        chain: &Chain<S>,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        let ready = self.intake.take_ready(chain.len(), self.pool.own_count(), io.clock);
        self.accept(ready, chain, peers, io)
    }

    /// Accepts every transaction that has been submitted, against a log of `len` entries.
    pub fn accept_all<S: StakeFunction>(
        &mut self,
        len: u64,
        chain: &Chain<S>,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        let all = self.intake.take_all(len);
        self.accept(all, chain, peers, io)
    }

    fn accept<S: StakeFunction>(
        &mut self,
        batches: Vec<Batch>,
        chain: &Chain<S>,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        for batch in batches {
            io.output.accepted.push(batch.clone());
            self.publish(batch.clone(), peers, io)?;
            self.pool.set_validity(&batch.digest(), Validity::all_valid::<S>(&batch, chain.id));
        }
        Ok(())
    }

    /// Takes responsibility for a batch of this process's own, and sends it to every member.
    pub fn publish(&mut self, batch: Batch, peers: &mut Peers, io: &mut Io) -> Result<(), Error> {
        gossip::send_to_members(&batch, peers, io);
        self.pool.add_own(batch, io)
    }

    /// This process's own batches that must survive a reboot: its clients' transactions, and evidence.
    pub fn own(&self) -> impl Iterator<Item = &Batch> {
        self.pool.own()
    }

    /// The next batch that this epoch's protocol has not been given.
    pub fn next_feed(&mut self) -> Option<Feed> {
        self.pool.next_feed()
    }

    /// Whether the protocol has been given this batch, and has not decided it.
    pub fn is_fed(&self, digest: &Digest) -> bool {
        self.pool.is_fed(digest)
    }

    /// Whether the protocol has been given any batch that it has not decided.
    pub fn has_fed(&self) -> bool {
        self.pool.has_fed()
    }

    /// Notes that the protocol was given a batch before a reboot.
    pub fn mark_fed(&mut self, feed: Feed, clock: Clock) {
        self.pool.mark_fed(feed, clock);
    }

    /// What is known, or is being worked out, about the transactions of a pending batch.
    pub fn validity(&self, batch: &Batch) -> Option<Arc<Validity>> {
        self.pool.validity(&batch.digest())
    }

    /// A check of each peer's batch that the protocol has been given since the last call, and has not decided.
    pub fn take_checks<S: StakeFunction>(&mut self, chain: &Chain<S>) -> Vec<Check> {
        self.pool.take_checks(chain)
    }

    pub fn mark_decided(&mut self, batches: &[Batch]) {
        batches.iter().for_each(|batch| self.pool.mark_decided(batch.digest()));
    }

    /// Drops the batches that a new segment has made final, and seals again what has expired. Both need the entries that
    /// the segment has pushed out of the window, which are forgotten once this returns.
    pub fn settle<S: StakeFunction>(
        &mut self,
        committed: &Committed,
        window: WideWindow<S>,
        peers: &mut Peers,
        io: &mut Io,
    ) -> Result<(), Error> {
        // Transactions in the intake were checked only against the log before this segment. Sealing them with that
        // log's length as their anchor lets the pool check them against the segment, like every other batch.
        self.accept_all(committed.finalized.start.0, &window, peers, io)?;
        for resealed in self.pool.reconcile(committed.sources.as_deref(), &window, io)? {
            gossip::send_to_members(&resealed, peers, io);
        }
        Ok(())
    }

    /// The view for the instance that runs `epoch`.
    pub fn of_epoch(&mut self, epoch: Epoch) -> EpochBatches<'_> {
        let cache = self.cache.get_or_insert_with(|| BatchCache::new(epoch, self.shared.clone()));
        assert_eq!(cache.epoch(), epoch, "one instance runs at a time");
        EpochBatches { pool: &self.pool, cache }
    }

    /// Notes that the inner protocol has stopped, so that the next instance is given every pending batch.
    pub fn protocol_stopped(&mut self) {
        self.cache = None;
        self.pool.mark_all_unfed();
    }

    /// Carries the pending batches into the epoch that `chain` has just entered.
    pub fn hand_over<S: StakeFunction>(
        &mut self,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.pool.hand_over(chain, io)
    }

    /// After a recovery: makes the `undone` batches pending again, as this process's own, and drops its peers' batches.
    pub fn take_back<S: StakeFunction>(
        &mut self,
        undone: Vec<Batch>,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let batches = undone.into_iter().chain(self.pool.own().cloned());
        let batches =
            batches.filter(|batch| !chain.is_spent(batch)).map(|batch| match batch.kind() {
                Kind::Client => chain.reseal(&batch),
                Kind::System => batch,
            });
        self.pool.replace(batches.collect(), io)
    }

    /// When a batch must next be sealed.
    pub fn deadline(&self) -> Option<Duration> {
        self.intake.deadline()
    }

    /// Whether a batch is waiting that a live chain would decide. A peer's batch counts only while the inner protocol
    /// has it, since it may be one that no member takes.
    pub fn is_owed_a_decision(&self) -> bool {
        self.pool.own_count() > 0 || self.pool.has_fed()
    }

    /// How many entries are in batches that the log still needs.
    pub fn pending(&self) -> usize {
        self.pool.unsettled()
    }

    /// Roughly the memory that it takes. A batch that is in both the pool and the cache counts twice.
    pub fn size(&self) -> usize {
        self.intake.size() + self.pool.size() + self.cache.as_ref().map_or(0, BatchCache::size)
    }
}

impl EpochBatches<'_> {
    /// Keeps a batch on disk, until the epoch ends or a save finds that nothing names it.
    pub fn keep(&mut self, batch: &Batch, disk: &mut Disk) -> Result<(), Error> {
        self.cache.keep(batch, disk)
    }

    /// Keeps the batch with this digest if the store has it anywhere. Returns whether it does.
    pub fn keep_if_present(&mut self, digest: &Digest, disk: &mut Disk) -> Result<bool, Error> {
        match self.pool.get(digest) {
            Some(batch) => self.cache.keep(batch, disk).map(|()| true),
            None => self.cache.contains(digest, disk),
        }
    }

    /// A batch that has been kept.
    pub fn get(&mut self, digest: &Digest, disk: &Disk) -> Result<Option<Batch>, Error> {
        self.cache.get(digest, disk)
    }

    /// The batches with these digests, if all have been kept.
    pub fn get_all(
        &mut self,
        digests: &[Digest],
        disk: &Disk,
    ) -> Result<Option<Vec<Batch>>, Error> {
        digests.iter().map(|digest| self.get(digest, disk)).collect()
    }

    /// Like [`get`](Self::get), but keeps the batch first if it is in the pool.
    pub fn find(&mut self, digest: &Digest, disk: &mut Disk) -> Result<Option<Batch>, Error> {
        match self.pool.get(digest) {
            Some(batch) => self.cache.keep(batch, disk).map(|()| Some(batch.clone())),
            None => self.get(digest, disk),
        }
    }

    /// Whether [`find`](Self::find) would not have to read the batch from disk.
    pub fn is_in_memory(&self, digest: &Digest) -> bool {
        self.cache.is_in_memory(digest) || self.pool.get(digest).is_some()
    }
}
