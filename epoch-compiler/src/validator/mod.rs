//! The paper's Algorithm 1, as a coordinator over the other modules.

mod adopt;
mod epochs;
mod fork_frames;
mod forks;
mod intake;
mod pipeline;
mod receive;

use std::time::Duration;

use certify::{EpochCommittee, Ruling, Sequence};
use log_core::{Batch, Digest, Hashed, Head, Kind};

use crate::court::{Bench, Court, compare::Comparisons, scout::Scout, seen::Seen};
use crate::keyring::Keyring;
use crate::net::{early::Early, peers::Peers, post::Post, serve::Server, sync::Sync};
use crate::simulation::Simulation;
use crate::storage::{Disk, archive};
use crate::wire::Header;
use crate::{
    Archive, Error, Finalized, Genesis, Limits, Options, Output, Packet, ProtocolChoice,
    ProtocolError, Records, Refusal, Registry, StakeFunction, Store, Unsynced,
};
use crate::{certifier::Certifier, chain::Chain, io::Io, pool::Pool, timing, timing::Clock};
use intake::Intake;

/// So many transactions are still in the cache when they are copied.
const HASHED_AT_ONCE: usize = 32;

/// One process of the proof-of-stake protocol. It validates the epochs in which one of its identifiers
/// is a member, and follows the others.
///
/// It has no clock, thread, socket or file of its own. A driver [`open`](Self::open)s it, and then
/// repeats:
///
/// 1. wait for packets, transactions or the [`deadline`](Self::deadline);
/// 2. [`submit`](Self::submit) the transactions;
/// 3. [`step`](Self::step) with the packets, as many at once as have come;
/// 4. [`sync`](Unsynced::sync) the result, send its packets and report the rest.
///
/// Times are by any one clock that does not go back, and need not carry over a restart except in
/// EAAC mode. Every call takes the same store.
pub struct Validator<S> {
    keyring: Keyring,
    limits: Limits,
    retention: Option<u64>,
    registry: Registry,
    chain: Chain<S>,
    intake: Intake,
    pool: Pool,
    role: Role,
    peers: Peers,
    early: Early,
    sync: Sync,
    server: Server,
    seen: Seen,
    court: Court,
    comparisons: Comparisons,
    scout: Scout,
    now: Duration,
    next_tick: Duration,
    /// What opening has to report, until the first step.
    opening: Option<Output>,
    warned_of_short_epochs: bool,
    /// Whether there are writes that no output has rested on yet.
    unsynced: bool,
    /// From the start of each step until its output has been synced.
    stopped: bool,
}

/// What a process does in the current epoch.
enum Role {
    /// The epoch has not been started. A process that syncs through several starts only the last.
    Entering,
    Following,
    Validating(Box<Simulation>, Box<Certifier>),
}

impl<S: StakeFunction> Validator<S> {
    /// Opens a process on an empty store, or on the one that it used before. The first step replays the
    /// journal, and is due at once. It only follows an epoch whose protocol `registry` lacks, and
    /// [says so](crate::Warning::CannotRun).
    pub fn open(
        genesis: &Genesis<S>,
        registry: &Registry,
        mut options: Options,
        store: &mut dyn Store,
        now: Duration,
    ) -> Result<Self, Error> {
        if let Err(cause @ ProtocolError::Unsuited { .. }) =
            registry.check(&genesis.params.protocol)
        {
            return Err(Error::Genesis(cause.into()));
        }
        let mut io = new_io(Clock { now, delta: genesis.params.delta }, store, Output::default());
        io.output.warnings.extend(timing::check_delta_prime(&genesis.params));
        let keyring = Keyring::open(&mut options, genesis.params.key_erasure, &mut io)?;
        let primary = options.ids().next().ok_or(Error::Identities)?;
        let secret = keyring.secret("window seed");
        let seed = u64::from_le_bytes(std::array::from_fn(|index| secret[index]));
        let mut pool = Pool::restore(options.limits.pool, &mut io)?;
        let anchor = pool
            .own()
            .filter(|batch| batch.kind() == Kind::Client)
            .map(Batch::anchor)
            .min()
            .unwrap_or(u64::MAX);
        let mut chain = Chain::restore(genesis, &options, (seed, anchor), (&mut io.disk, now))?;
        pool.reconcile(None, &chain, &mut io)?;
        chain.forget();
        let mut peers = Peers::new(primary, &options);
        peers.recover(chain.register().recoveries.len() as u32);
        let court =
            Court::restore(&Bench { chain: &chain, keyring: &keyring, peers: &peers }, &mut io)?;
        let (seen, opening) = (Seen::restore(&io.disk)?, io.output);
        // What a crash left unsynced may have survived, and has just been relied on.
        store.sync()?;
        Ok(Self {
            keyring,
            limits: options.limits,
            retention: options.retention,
            registry: registry.clone(),
            chain,
            intake: Intake::default(),
            pool,
            role: Role::Entering,
            peers,
            early: Early::default(),
            sync: Sync::new(primary),
            server: Server::default(),
            seen,
            court,
            comparisons: Comparisons::default(),
            scout: Scout::IDLE,
            now,
            next_tick: now,
            opening: Some(opening),
            warned_of_short_epochs: false,
            unsynced: false,
            stopped: false,
        })
    }

    /// Takes a client's transaction and returns its id. It is safe from a crash once a step lists it as
    /// [`accepted`](Output::accepted). Submitting it again, here or elsewhere, does no harm.
    pub fn submit(&mut self, transaction: &[u8]) -> Result<Digest, Refusal> {
        self.room()?;
        self.intake.push(Hashed::new(transaction), &self.chain)
    }

    /// The same as to [`submit`](Self::submit) each in turn, but faster. Once the pool is full, so it is for the
    /// rest.
    pub fn submit_all<T: AsRef<[u8]>>(
        &mut self,
        transactions: &[T],
    ) -> Vec<Result<Digest, Refusal>> {
        let mut outcomes = Vec::with_capacity(transactions.len());
        for chunk in transactions.chunks(HASHED_AT_ONCE) {
            if self.room().is_err() {
                break;
            }
            let hashed = Hashed::all(chunk);
            self.chain.expect(hashed.iter().map(Hashed::id));
            for transaction in hashed {
                outcomes
                    .push(self.room().and_then(|()| self.intake.push(transaction, &self.chain)));
            }
        }
        outcomes.resize(transactions.len(), Err(Refusal::Full));
        outcomes
    }

    fn room(&self) -> Result<(), Refusal> {
        self.pool.has_room_for_clients(self.intake.size()).then_some(()).ok_or(Refusal::Full)
    }

    /// Takes in packets and does whatever is due. After an error the validator must be opened again.
    pub fn step<'a>(
        &'a mut self,
        now: Duration,
        packets: impl IntoIterator<Item = Packet>,
        store: &'a mut dyn Store,
    ) -> Result<Unsynced<'a>, Error> {
        if std::mem::replace(&mut self.stopped, true) {
            return Err(Error::Stopped);
        }
        self.now = self.now.max(now);
        let clock = Clock { now: self.now, delta: self.chain.params.delta };
        let io = &mut new_io(clock, store, self.opening.take().unwrap_or_default());
        let mut active = self.deadline_for_work() <= clock.now;
        if let Some(ruling) = self.court.take_restart() {
            self.recover(ruling, io)?;
        }
        if let Role::Entering = self.role {
            self.start_simulation(io)?;
        }
        for packet in packets {
            active = true;
            self.receive(&packet, io)?;
        }
        let ticking = self.next_tick <= clock.now;
        if ticking {
            self.tick(io)?;
        }
        self.advance(io)?;
        let (court, bench) = self.court();
        court.advance(&bench, io)?;
        self.sync.settle(self.chain.sequence(), &self.peers, io);
        self.server.push(self.chain.kept(), &mut self.peers, io)?;
        io.output.accusations.iter().try_for_each(|accusation| {
            archive::write_evidence(&mut io.disk, &accusation.evidence)
        })?;

        let active = active || io.disk.wrote();
        let wake = if active { clock.now } else { io.wake }.max(clock.after(1));
        self.next_tick = if ticking { wake } else { self.next_tick.min(wake) };
        let mut output = std::mem::take(&mut io.output);
        output.packets = std::mem::take(&mut io.post).into_packets(self.header());
        // Most steps only journal a vote that completes nothing. Their sync can wait for one that has output.
        self.unsynced |= io.disk.wrote();
        let wrote = (ticking || !output.is_empty()) && std::mem::take(&mut self.unsynced);
        Ok(Unsynced { output, written: wrote.then_some(store), stopped: &mut self.stopped })
    }

    /// When the next step is due if no packet comes. It may be in the past.
    pub fn deadline(&self) -> Duration {
        self.next_tick.min(self.deadline_for_work())
    }

    fn deadline_for_work(&self) -> Duration {
        let timers = match &self.role {
            Role::Validating(simulation, _) if !self.court.halts() => simulation.deadline(),
            _ => None,
        };
        let others = [self.intake.deadline(), self.court.deadline(&self.chain)];
        others.into_iter().chain([timers]).flatten().min().unwrap_or(Duration::MAX)
    }

    /// The head of the certified log: the paper's `log(p)`.
    pub fn head(&self) -> Head {
        self.chain.head()
    }

    /// The last certified checkpoint.
    pub fn sequence(&self) -> Sequence {
        self.chain.sequence()
    }

    /// The current epoch.
    pub fn epoch(&self) -> &EpochCommittee {
        &self.chain.epoch
    }

    /// The epoch whose closing opened it. Its members may still be needed, so stay in touch with them.
    pub fn previous(&self) -> Option<&EpochCommittee> {
        self.chain.previous()
    }

    /// The protocol that the current epoch runs.
    pub fn protocol(&self) -> &ProtocolChoice {
        self.chain.protocol()
    }

    /// The stake function's state after the certified log.
    pub fn state(&self) -> &S {
        &self.chain.state
    }

    /// What checkpoint `sequence` added to the log, if the log reaches that far. A crash can come
    /// between storing a segment and reporting it, so after a restart a reader catches up from here.
    pub fn finalized(
        &self,
        sequence: Sequence,
        store: &dyn Records,
    ) -> Result<Option<Finalized>, Error> {
        Archive::new(store, self.sequence()).finalized(sequence)
    }

    /// How many entries are in batches that wait to be finalized, from any process.
    pub fn pending(&self) -> usize {
        self.pool.unsettled()
    }

    /// Roughly how many bytes are in the queues that peers and clients can fill.
    pub fn buffered(&self) -> usize {
        let simulation =
            if let Role::Validating(simulation, _) = &self.role { simulation.size() } else { 0 };
        simulation
            + self.intake.size()
            + self.pool.size()
            + self.early.size()
            + self.chain.drafts_size()
    }

    /// Whether the proof of a fork keeps this process from signing and finalizing.
    pub fn is_halted(&self) -> bool {
        self.court.halts()
    }

    /// The rulings that have taken this log back, oldest first. A crash can come between making one durable
    /// and reporting it, so after a restart a reader of the log looks here first.
    pub fn recoveries(&self, store: &dyn Records) -> Result<Vec<Ruling>, Error> {
        let ruling = |epoch: &certify::Epoch| {
            archive::ruling(store, *epoch)?.ok_or(Error::Damaged(archive::ruling_key(*epoch)))
        };
        self.chain.register().recoveries.iter().map(ruling).collect()
    }

    fn header(&self) -> Header {
        let (recoveries, tip) =
            (self.chain.register().recoveries.len() as u32, Header::tip_of(&self.chain.head()));
        Header { recoveries, tip, ..Header::new(&self.chain.id, self.chain.sequence()) }
    }
}

fn new_io(clock: Clock, store: &mut dyn Store, output: Output) -> Io<'_> {
    Io { clock, disk: Disk::new(store), post: Post::default(), output, wake: Duration::MAX }
}
