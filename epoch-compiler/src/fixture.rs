//! What the tests of single parts run on: four members of equal weight, a store, and a clock. There is no validator.

use std::{num::NonZeroU64, sync::LazyLock, time::Duration};

use certify::{
    Certificate, Checkpoint, Collector, EpochCommittee, MemberKeys, Round, SecretKey, Sequence,
    ValidatorId,
};
use log_core::{Batch, Digest, Head};
use quit_enhance::{Context, Input, Protocol, Roster, Setup, Spec};
use stake::{MemberIndex, Stake};

use crate::chain::{Chain, Committed, WideWindow};
use crate::ledger::{Ledger, LedgerParams};
use crate::net::{Net, packets::Link};
use crate::wire::{Frame, Header};
use crate::{Genesis, Identity, MemoryStore, Options, Output, Params, ProtocolChoice};
use crate::{io::Io, storage::Disk, timing::Clock};

pub const DELTA: Duration = Duration::from_millis(10);
pub const MEMBERS: usize = 4;
/// The filter remembers this many entries.
pub const WINDOW: u64 = 4;

/// The members in order, and then some identifiers that have no stake.
static IDENTITIES: LazyLock<Vec<Identity>> = LazyLock::new(|| {
    let identity = |who| Identity::new(ValidatorId([who; 32]), SecretKey::from_seed([who; 32]));
    (0..16).map(identity).collect()
});

pub fn identity(who: usize) -> Identity {
    IDENTITIES[who].clone()
}

pub fn id(who: usize) -> ValidatorId {
    IDENTITIES[who].id
}

/// The link on which member 0 talks to `remote`.
pub fn link(remote: usize) -> Link {
    Link { local: id(0), remote: id(remote) }
}

pub fn options() -> Options {
    Options::new([identity(0)])
}

pub fn batch(anchor: u64, transactions: &[&str]) -> Batch {
    Batch::of_transactions(anchor, transactions).unwrap()
}

/// A checkpoint of epoch 1 for a made-up log.
pub fn checkpoint(sequence: u64, root: u8) -> Checkpoint {
    let head = Head { len: sequence, root: Digest([root; 32]) };
    Checkpoint { epoch: certify::Epoch(1), sequence: Sequence(sequence), head, closing: None }
}

pub fn certificate(
    round: Round,
    checkpoint: Checkpoint,
    signers: [usize; 3],
    epoch: &EpochCommittee,
) -> Certificate {
    let mut collector = Collector::new(round, epoch, checkpoint.sequence);
    for who in signers {
        let vote = checkpoint.sign(round, epoch, &identity(who).signing_key);
        collector.add(MemberIndex(who as u32), vote).unwrap();
    }
    collector.certify(&checkpoint).unwrap()
}

/// Decides `batches` as the next checkpoint, and makes that final.
pub fn commit<'a>(
    chain: &'a mut Chain<Ledger>,
    batches: &[Batch],
    disk: &mut Disk,
) -> (Committed, WideWindow<'a, Ledger>) {
    chain.decide(chain.sequence().next(), batches, |_| None).unwrap();
    let (epoch, draft) = (&chain.epoch, chain.first_draft().unwrap());
    chain.commit(certificate(epoch.final_round(), draft, [0, 1, 2], epoch), disk).unwrap()
}

/// A protocol for the genesis to name. It never runs.
struct Unused;

impl Protocol for Unused {
    type Config = ();
    type Message = ();
    const SPEC: Spec = Spec::new("unused", 1);

    fn liveness_bound((): &(), _: &Roster, delta: Duration) -> Duration {
        delta
    }

    fn start((): &(), _: Setup, _: &mut Context<()>) -> Self {
        Self
    }

    fn step(&mut self, _: Input<()>, _: &mut Context<()>) {}
}

#[derive(Default)]
pub struct Fixture {
    pub store: MemoryStore,
    pub now: Duration,
    /// What the last step sent, each with the number of its receiver.
    pub sent: Vec<(usize, Frame)>,
    /// What else it output.
    pub output: Output,
}

impl Fixture {
    /// Runs `act` as one step.
    pub fn step<T>(&mut self, act: impl FnOnce(&mut Io) -> T) -> T {
        let mut io =
            Io::new(Clock { now: self.now, delta: DELTA }, &mut self.store, Output::default());
        let result = act(&mut io);
        self.output = io.into_output(Header::new(&crate::ChainId(Digest::default()), Sequence(0)));
        self.sent.clear();
        for packet in &self.output.packets {
            let (_, frames) = packet.read().unwrap();
            self.sent.extend(frames.map(|frame| (usize::from(packet.to.0[0]), frame)));
        }
        result
    }

    /// Lets this many Δ pass, and then runs `act` as one step.
    pub fn step_after<T>(&mut self, deltas: u32, act: impl FnOnce(&mut Io) -> T) -> T {
        self.now += DELTA * deltas;
        self.step(act)
    }

    /// Whom the last step sent a frame that `pick` accepts.
    pub fn receivers(&self, pick: impl Fn(&Frame) -> bool) -> Vec<usize> {
        self.sent.iter().filter(|(_, frame)| pick(frame)).map(|(to, _)| *to).collect()
    }

    /// The chain in the store. With a Δ′ it is in EAAC mode.
    pub fn chain(&mut self, delta_prime: Option<Duration>) -> Chain<Ledger> {
        let mut ledger = Ledger::new(LedgerParams::default());
        for Identity { id, signing_key } in &IDENTITIES[..MEMBERS] {
            ledger.register(*id, MemberKeys::new(signing_key.public()));
            ledger.bond(*id, *id, Stake(1)).unwrap();
        }
        let mut params = Params::new("parts", ProtocolChoice::of::<Unused>(&()).unwrap(), DELTA);
        params.eaac = delta_prime;
        params.window = NonZeroU64::new(WINDOW).unwrap();
        let genesis = Genesis::new(params, ledger);
        self.step(|io| Chain::restore(&genesis, &options(), 0, io.clock.now, &mut io.disk).unwrap())
    }

    /// The network of member 0, in the chain's epoch.
    pub fn net(&mut self, chain: &Chain<Ledger>) -> Net {
        let mut net = Net::new(id(0), &options(), 0);
        self.step(|io| net.enter(&chain.epoch, None, io));
        net
    }
}
