//! The coordinator. It owns the other parts, passes data between them, and decides in which order they act.
//!
//! Start with [`algorithm`], which is the paper's Algorithm 1. [`step`] is what a driver calls, [`receive`] routes each
//! frame to the part that deals with it, and [`epochs`] moves from one epoch to the next.

mod algorithm;
mod epochs;
mod receive;
mod standing;
mod state;
mod step;

use std::time::Duration;

use certify::{Epoch, EpochCommittee, Members, Relaunch, Ruling, Sequence, ValidatorId};
use log_core::{Digest, Head};

use crate::batches::{BatchStore, Check, Screened};
use crate::fork::{ForkContext, Forks};
use crate::stall::{RollCall, Stall};
use crate::storage::archive;
use crate::timing::{self, Clock};
use crate::{
    Archive, ChainRules, Error, Finalized, Genesis, Limits, Options, Output, ProtocolChoice,
    ProtocolError, Records, Refusal, Registry, StakeFunction, Store,
};
use crate::{ChainId, chain::Chain, io::Io, keyring::Keyring, net::Net, wire::Header};
use crate::{active::clear_lost_signer_record, relaunch};
use state::{Role, State};
use step::Steps;

/// One process of the proof-of-stake protocol. It validates the epochs in which one of its identifiers
/// is a member, and follows the others.
///
/// It has no clock, thread, socket or file of its own. A driver [`open`](Self::open)s it, and then
/// repeats:
///
/// 1. wait for packets, transactions or the [`deadline`](Self::deadline);
/// 2. [`submit`](Self::submit) the transactions;
/// 3. [`step`](Self::step) with the packets, as many at once as have come;
/// 4. [`sync`](crate::Unsynced::sync) the result, send its packets and report the rest.
///
/// That is the simple way. A [`Pipeline`](crate::Pipeline) drives the same validator without waiting for the disk.
///
/// Times are by any one clock that does not go back, and need not carry over a reboot except in
/// EAAC mode. Every call takes the same store.
pub struct Validator<S> {
    chain: Chain<S>,
    batches: BatchStore,
    state: State,
    net: Net,
    forks: Forks,
    roll_call: RollCall,
    keyring: Keyring,
    settings: Settings,
    steps: Steps,
    warned_of_short_epochs: bool,
}

/// What the operator has chosen, and is still needed after opening.
struct Settings {
    registry: Registry,
    limits: Limits,
    retention: Option<u64>,
    save_interval: u64,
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
        let mut io = Io::new(Clock { now, delta: genesis.params.delta }, store, Output::default());
        io.output.warnings.extend(timing::check_delta_prime(&genesis.params));
        let mut keyring = Keyring::open(&mut options, genesis.params.key_erasure, &mut io)?;
        let primary = options.ids().next().ok_or(Error::Identities)?;
        let secret = keyring.secret("window seed");
        let seed = u64::from_le_bytes(std::array::from_fn(|index| secret[index]));
        let mut batches = BatchStore::restore(options.limits.pool, &mut io)?;
        batches.share(options.shared_memory.clone());
        let mut chain = Chain::restore(genesis, &options, seed, now, &mut io.disk)?;
        if let Some(last) = chain.relaunches.last() {
            keyring.sign_from = keyring.sign_from.max(last.epoch);
        }
        if chain.epoch.number() == Epoch(1) {
            io.output.warnings.extend(genesis.first_seats()?.warning(Epoch(1)));
        }
        let window = chain.widen_window(batches.oldest_anchor(), &io.disk)?;
        batches.reconcile_restored(window, &mut io)?;
        relaunch::withdraw_vote(&chain, &mut batches, &mut io)?;
        // These rulings stay if the log does not lead to the relaunch, and otherwise go before the crossing is stored.
        let discarded = chain.discarded_restarts(&io.disk)?;
        let crossed = chain.cross_relaunch()?;
        for key in discarded.into_iter().map(archive::ruling_key) {
            io.disk.remove(key..=key)?;
        }
        if let Some(warnings) = crossed {
            io.output.warnings.extend(warnings);
            chain.save_snapshot(&mut io.disk, now)?;
            clear_lost_signer_record(&mut io.disk)?;
        }
        let mut net = Net::new(primary, &options, chain.least_useful_generation());
        let context = ForkContext { chain: &chain, keyring: &keyring, peers: &mut net.peers };
        let forks = Forks::restore(&context, &mut io)?;
        let mut state = State::Running(Role::Entering);
        state.set_halted(forks.halts());
        let steps = Steps::new(now, io.output);
        // Writes that a crash left unsynced may have survived, and have just been relied on.
        store.sync()?;
        let Options { limits, retention, save_interval, .. } = options;
        let settings = Settings { registry: registry.clone(), limits, retention, save_interval };
        let warned_of_short_epochs = false;
        Ok(Self {
            chain,
            batches,
            state,
            net,
            forks,
            roll_call: RollCall::new(),
            keyring,
            settings,
            steps,
            warned_of_short_epochs,
        })
    }

    /// Takes a client's transaction and returns its id. It is safe from a crash once a step lists it as
    /// [`accepted`](Output::accepted). Submitting it again, here or elsewhere, does no harm.
    pub fn submit(&mut self, transaction: &[u8]) -> Result<Digest, Refusal> {
        self.submit_all(&[transaction]).remove(0)
    }

    /// Like calling [`submit`](Self::submit) for each in turn, but faster. Once one is refused because the pool is full,
    /// so are the rest.
    pub fn submit_all<T: AsRef<[u8]>>(
        &mut self,
        transactions: &[T],
    ) -> Vec<Result<Digest, Refusal>> {
        self.batches.submit_all(transactions, &self.chain)
    }

    pub(crate) fn submit_screened(
        &mut self,
        screened: &Screened<impl AsRef<[u8]>>,
    ) -> Vec<Result<Digest, Refusal>> {
        self.batches.submit_screened(screened, &self.chain)
    }

    pub(crate) fn has_room_for_clients(&self) -> bool {
        self.batches.has_room()
    }

    pub(crate) fn take_checks(&mut self) -> Vec<Check> {
        self.batches.take_checks(&self.chain)
    }

    pub(crate) fn chain_id(&self) -> ChainId {
        self.chain.id
    }

    pub(crate) fn header(&self) -> Header {
        self.chain.header()
    }

    /// The head of the certified log: the paper's `log(p)`.
    pub fn head(&self) -> Head {
        self.chain.head()
    }

    /// The last certified checkpoint.
    pub fn sequence(&self) -> Sequence {
        self.chain.sequence()
    }

    /// The last checkpoint that `peer` says it has, which proves nothing. `None` until it has been heard from, and while
    /// it is on a log that a recovery or a relaunch has undone.
    pub fn claimed_by(&self, peer: &ValidatorId) -> Option<Sequence> {
        self.net.peers.is_useful(peer).then(|| self.net.peers.claimed(peer))
    }

    /// The current epoch.
    pub fn epoch(&self) -> &EpochCommittee {
        &self.chain.epoch
    }

    /// The epoch whose closing opened it. Its members may still be needed, so stay in touch with them.
    pub fn previous(&self) -> Option<&EpochCommittee> {
        self.chain.previous()
    }

    /// During a halt, the members of the next epoch if this process has signed the closing that names them. They must
    /// hear of the fork, so stay in touch with them too.
    pub fn upcoming(&self) -> Option<&Members> {
        self.chain.next_members().filter(|_| self.is_halted())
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
    /// between storing a segment and reporting it, so after a reboot a reader catches up from here.
    pub fn finalized(
        &self,
        sequence: Sequence,
        store: &dyn Records,
    ) -> Result<Option<Finalized>, Error> {
        Archive::new(store, self.sequence()).finalized(sequence)
    }

    /// How many entries are in batches that wait to be finalized, from any process.
    pub fn pending(&self) -> usize {
        self.batches.pending()
    }

    /// Roughly how many bytes are in the queues that peers and clients can fill.
    pub fn buffered(&self) -> usize {
        let active = if let Role::Validating(epoch) = self.state.role() { epoch.size() } else { 0 };
        let early = self.net.future.size() + self.net.catch_up.read_ahead.size();
        active + self.batches.size() + early + self.chain.drafts_size()
    }

    /// Whether the proof of a fork keeps this process from signing and finalizing.
    pub fn is_halted(&self) -> bool {
        self.state.is_halted()
    }

    /// Why the log has stopped growing, if it has although there is work. A stall is reported after about 30Δ if more than
    /// f of the weight is missing or the process is halted, and otherwise after ℓ.
    pub fn stall(&self) -> Option<&Stall> {
        self.roll_call.stall(self.sequence())
    }

    /// The rulings that have taken this log back, oldest first. A crash can come between making one durable
    /// and reporting it, so after a reboot a reader of the log looks here first.
    pub fn recoveries(&self, store: &dyn Records) -> Result<Vec<Ruling>, Error> {
        let ruling = |epoch: &Epoch| {
            archive::ruling(store, *epoch)?.ok_or(Error::Damaged(archive::ruling_key(*epoch)))
        };
        self.chain.register().recoveries.iter().map(ruling).collect()
    }

    /// The relaunches that this log has crossed, oldest first.
    pub fn relaunches(&self) -> &[Relaunch] {
        &self.chain.relaunches.crossed
    }

    /// The rules of the current epoch.
    pub fn rules(&self) -> ChainRules {
        self.chain.rules()
    }

    /// Lets the forks' part do something that may halt this process or resume it, and brings the state in line.
    fn with_forks<T>(
        &mut self,
        act: impl FnOnce(&mut Forks, &mut ForkContext<S>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Self { chain, keyring, net, .. } = self;
        let result =
            act(&mut self.forks, &mut ForkContext { chain, keyring, peers: &mut net.peers });
        self.state.set_halted(self.forks.halts());
        result
    }
}
