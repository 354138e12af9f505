//! What each process chooses for itself.

use std::sync::Arc;

use certify::{Epoch, SecretKey, SignatureCache, ValidatorId};
use zeroize::Zeroizing;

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
    /// Its identifiers. It validates an epoch for each that is a member, and otherwise follows.
    pub identities: Vec<Identity>,
    /// Under key erasure: identifiers whose keys are in the store. Opening with an identity puts its key
    /// there durably. From then on name it here, and destroy every other copy of that key.
    pub stored: Vec<ValidatorId>,
    /// Peers to keep in touch with besides the committee, for when all it knows of have left.
    pub bootstrap: Vec<ValidatorId>,
    /// How many closed epochs to keep the entries of, with at least two. By default, all.
    pub retention: Option<u64>,
    /// It signs nothing in epochs before this. Whoever has lost the signer's record, or has restored it from a
    /// backup, must set this to an epoch that the chain had not reached then.
    pub sign_from: Epoch,
    /// Its budgets.
    pub limits: Limits,
    /// For simulators: a memory of valid signatures that several processes share.
    #[doc(hidden)]
    pub signature_cache: Option<Arc<dyn SignatureCache>>,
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
            limits: Limits::default(),
            signature_cache: None,
        }
    }

    /// Gives the randomness for new keys, which a chain that erases keys needs. Take it from the system at each
    /// start: whoever can guess it gets all later keys from one old key that survives.
    #[must_use]
    pub fn with_entropy(self, entropy: [u8; 32]) -> Self {
        Self { entropy: Some(Zeroizing::new(entropy)), ..self }
    }
}

/// Budgets, in bytes unless stated. A *guest* is a peer outside the current committee.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Pending transactions of this process's clients; 4 MiB by default. Each peer may have twice as
    /// much in the pool, and all guests together sixteen times.
    pub pool: usize,
    /// How many guests are remembered; 1,024 by default.
    pub guests: usize,
    /// Log and batches served to one peer each second, and to all guests together eight times as much;
    /// 128 MiB by default. It also limits what one member's messages make this process store or read.
    pub serving: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { pool: 4 << 20, guests: 1024, serving: 128 << 20 }
    }
}
