//! The settings that each process chooses for itself. Unlike the [`Genesis`](crate::Genesis), they may differ between
//! processes.

use std::sync::Arc;

use certify::{Epoch, Relaunch, SecretKey, SignatureCache, ValidatorId};
use zeroize::Zeroizing;

use crate::storage::DEFAULT_SAVE_INTERVAL;

/// One of the paper's identifiers, with the key that signs for it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Identity {
    /// The id that links authenticate and stake is bonded to.
    pub id: ValidatorId,
    /// The signing key that the stake function lists for it.
    pub signing_key: SecretKey,
}

impl Identity {
    /// An identity. Never run one in two processes: they would sign conflicting things.
    pub fn new(id: ValidatorId, signing_key: SecretKey) -> Self {
        Self { id, signing_key }
    }
}

/// The settings of one process.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The process's identifiers. It validates an epoch for each of them that is a member, and otherwise follows.
    pub identities: Vec<Identity>,
    /// Under key erasure: the identifiers whose keys are in the store. Opening a validator with one of `identities`
    /// stores that identity's key durably. From then on list its id here instead, and destroy every other copy of the
    /// key.
    pub stored: Vec<ValidatorId>,
    /// Peers to keep in touch with besides the committee, in case every member that this process knows of has left.
    pub bootstrap: Vec<ValidatorId>,
    /// How many closed epochs to keep the entries of. At least two are kept, and by default all are.
    pub retention: Option<u64>,
    /// The process signs nothing in epochs before this one. If you have lost the signer's record, or have restored it
    /// from a backup, you must set this to an epoch that the chain had not reached at the time of the loss.
    pub sign_from: Epoch,
    /// The chain's relaunches, oldest first. Like the genesis they must come from someone whom you trust, and the process
    /// crosses no other. It signs nothing before the last. Those that its store has crossed need not be listed.
    pub relaunches: Vec<Relaunch>,
    /// The process's limits on memory and on work for peers.
    pub limits: Limits,
    /// For simulators: a cache of valid signatures that several processes share.
    #[doc(hidden)]
    pub signature_cache: Option<Arc<dyn SignatureCache>>,
    /// For simulators: one copy of the ids and batches that several processes hold.
    #[doc(hidden)]
    pub shared_memory: Option<crate::SharedMemory>,
    /// For simulators and tests: the least work between two saves in mid-epoch, in bytes. An input to the inner protocol, or
    /// a segment, counts as 32 KiB more than its size.
    #[doc(hidden)]
    pub save_interval: u64,
    pub(crate) entropy: Option<Zeroizing<[u8; 32]>>,
}

impl Options {
    pub(crate) fn ids(&self) -> impl Iterator<Item = ValidatorId> {
        self.identities.iter().map(|identity| identity.id).chain(self.stored.iter().copied())
    }

    /// The defaults, for a process with these identifiers.
    pub fn new(identities: impl IntoIterator<Item = Identity>) -> Self {
        let identities = identities.into_iter().collect();
        Self {
            identities,
            stored: Vec::new(),
            entropy: None,
            bootstrap: Vec::new(),
            retention: None,
            sign_from: Epoch(1),
            relaunches: Vec::new(),
            limits: Limits::default(),
            signature_cache: None,
            shared_memory: None,
            save_interval: DEFAULT_SAVE_INTERVAL,
        }
    }

    /// Sets the randomness for new keys, which a chain that erases keys needs. Take it from the operating system at
    /// each start: an attacker who can guess it, and who finds one old key, can derive all later keys.
    #[must_use]
    pub fn with_entropy(self, entropy: [u8; 32]) -> Self {
        Self { entropy: Some(Zeroizing::new(entropy)), ..self }
    }
}

/// Budgets, in bytes unless stated. A *guest* is a peer outside the current committee and the one before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The most that this process's clients may have pending; 4 MiB by default. One peer may have twice as much in the
    /// pool. The members have eight times as much between them, divided by weight, and all peers share sixteen times as
    /// much more.
    pub pool: usize,
    /// How many guests are remembered; 1,024 by default.
    pub guests: usize,
    /// The most work of one kind that one peer can cause each second; 128 MiB by default. The kinds include serving it the
    /// log, storing its messages, and checking what it says about forks. For each kind, the members have four times as
    /// much between them, divided by weight. All guests share eight times as much.
    pub serving: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { pool: 4 << 20, guests: 1024, serving: 128 << 20 }
    }
}
