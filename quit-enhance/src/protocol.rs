//! The trait that a permissioned protocol implements.
//!
//! [`Protocol`] is the contract between the protocol and its *host*, which is the compiler or a test network that runs
//! it.

use std::time::Duration;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{Batch, Context, PermissionedId, Resilience, Roster, Saved, Setup, Weight};

/// A permissioned BFT protocol, as the state machine of one id. It knows nothing of epochs or stake.
///
/// # What the protocol promises
///
/// - **Determinism.** The same inputs give the same calls on the [`Context`]: no clock, no randomness
///   but the seeds in [`Setup`], no iteration in hash order. Crash recovery replays the inputs.
/// - **Consistency.** While faulty weight is at most `f`, correct ids make the same
///   [`decide`](Context::decide) calls, with the same boundaries, in the same order.
/// - **Liveness.** After the global stabilization time (GST), a batch given to one correct id is decided by all of
///   them within [`liveness_bound`](Self::liveness_bound), as long as the load is under capacity.
/// - **Robustness.** No message causes a panic or unbounded memory.
///
/// # What the host promises
///
/// - Every message between correct ids arrives once, privately, with its true sender, and in the
///   order sent. After GST it takes at most [`Setup::delta`].
/// - A batch given to one correct id is given to every correct id that has not decided it, after GST
///   within three times [`Setup::delta`]. A batch may come more than once. If it comes to an id
///   that has decided it, it comes again to all, and must be decided again.
/// - Messages are never relayed. A protocol that assumes gossip forwards its own certificates.
/// - After GST, no correct id is [hinted](Context::is_silent) to be silent.
/// - Any batch may be decided, even twice, and even if the host never saw it: the host filters.
///
/// A protocol that needs a key set-up, such as distributed key generation, runs it as its first messages.
pub trait Protocol: Sized + Send + 'static {
    /// Settings that are the same at every id. They must decode within the same limits as a [`Message`](Self::Message).
    type Config: Serialize + DeserializeOwned + Send + Sync;
    /// What ids send each other. A message may encode to at most 4 MiB, not counting the batches that
    /// [`visit_batches`](Self::visit_batches) visits. It may have up to 16,384 of those batches, with 128 MiB in all.
    ///
    /// The type may be recursive, but at most 128 structs, enums, tuples, options and collections may enclose any value
    /// in a message. Its boxes and the elements of its collections may take 1 MiB of memory, plus 32 bytes for each
    /// byte of its encoding. An element counts as its `size_of`, and as at least 8 bytes. Sizes differ between
    /// platforms, so stay well below that limit. The host drops a message that is over any limit, and warns its sender.
    type Message: Serialize + DeserializeOwned + Clone + Send + 'static;
    /// The protocol's name and limits.
    const SPEC: Spec;

    /// The inner protocol's own ℓ, as in the paper: the longest that it takes to decide a batch after GST, for this
    /// roster and this bound on a message's delay.
    ///
    /// Count only this protocol's time. The compiler adds its own, for relaying, signing checkpoints and catching up,
    /// and the sum is the ℓ of the compiled protocol.
    fn liveness_bound(config: &Self::Config, roster: &Roster, delta: Duration) -> Duration;

    /// Starts an instance.
    fn start(config: &Self::Config, setup: Setup, cx: &mut Context<Self::Message>) -> Self;

    /// Handles one input.
    fn step(&mut self, input: Input<Self::Message>, cx: &mut Context<Self::Message>);

    /// Shows the host the batches in a message, always in the same order. Optional.
    ///
    /// The host then sends digests in their place, and puts the batches back before it delivers the
    /// message. So a payload crosses each link once and is hashed once.
    fn visit_batches(_message: &mut Self::Message, _visit: &mut dyn FnMut(&mut Batch)) {}

    /// The instance's state, for [`restore`](Self::restore). Optional: implement both or neither.
    ///
    /// The host calls this between steps, from time to time, and then forgets the inputs so far. So a restart replays
    /// only the inputs since the last save, and otherwise all of the epoch's. `None` means that there is no save this time.
    ///
    /// Save every field that can affect a later step: an id that forgets a vote or a lock is faulty. Leave out the
    /// config and the [`Setup`], which `restore` is given again, and the timers, paused messages and hints, which the
    /// host saves. A save is not wiped from the disk, so derive secrets from [`Setup::secret_seed`] again instead of
    /// saving them.
    fn save(&self) -> Option<Saved> {
        None
    }

    /// The instance that [`save`](Self::save) was called on, in place of [`start`](Self::start). It must act on every
    /// later input exactly as that one would have, and must save the same state again.
    ///
    /// `None` if `saved` cannot be read. The id then takes no part in the rest of the epoch.
    fn restore(_config: &Self::Config, _setup: Setup, _saved: &Saved) -> Option<Self> {
        None
    }
}

/// What a protocol is given.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Input<M> {
    /// A batch to order.
    Batch {
        /// The batch that the protocol is to decide.
        batch: Batch,
        /// Whether this id should propose it, in a protocol in which everyone proposes.
        ///
        /// A batch given to one correct id comes with this flag to *at least one* correct id, after GST within twice
        /// [`Setup::delta`], unless that id has decided it by then. No more is promised. The flag may come on a later
        /// delivery than the first, it may come to several ids, and an id may never see it. A process sets it for only
        /// one of its ids: at once for the batches that it sealed, and later for any other batch that is overdue.
        yours: bool,
    },
    /// A message from an id, which may be this one.
    Message {
        /// The message's authenticated sender, which is on the roster.
        from: PermissionedId,
        /// The message itself. If the sender is faulty, this can be anything that decodes.
        message: M,
    },
    /// A timer has run out.
    Timer(Timer),
}

/// A protocol's name for one of its timers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timer(pub u64);

/// A protocol's name, limits and claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Spec {
    /// The name by which a genesis chooses the protocol.
    pub name: &'static str,
    /// The protocol's version. Raise it whenever the messages or the behaviour change.
    pub version: u32,
    /// The share of weight below which the protocol tolerates faults.
    pub resilience: Resilience,
    /// The largest total weight that the protocol can run with.
    pub max_weight: Weight,
    /// The most ids that the protocol can run with.
    pub max_ids: u32,
    /// Whether every id must weigh one.
    pub unit_weights: bool,
    /// Whether the protocol is optimistically responsive: when all ids are correct, it never waits for a timer.
    pub responsive: bool,
    /// Whether the protocol's liveness bound holds only with high probability.
    pub probabilistic: bool,
    /// Whether the protocol sends nothing when there is nothing to order and all ids are correct.
    pub quiet_when_idle: bool,
}

impl Spec {
    /// The spec of a protocol that tolerates faulty weight under a third, takes any weights, and claims nothing more.
    pub const fn new(name: &'static str, version: u32) -> Self {
        Self {
            name,
            version,
            resilience: Resilience::THIRD,
            max_weight: Weight(u128::MAX),
            max_ids: u32::MAX,
            unit_weights: false,
            responsive: false,
            probabilistic: false,
            quiet_when_idle: false,
        }
    }

    /// Sets [`resilience`](#structfield.resilience).
    pub const fn resilience(self, resilience: Resilience) -> Self {
        Self { resilience, ..self }
    }

    /// Sets [`max_weight`](#structfield.max_weight).
    pub const fn max_weight(self, max_weight: Weight) -> Self {
        Self { max_weight, ..self }
    }

    /// Sets [`max_ids`](#structfield.max_ids).
    pub const fn max_ids(self, max_ids: u32) -> Self {
        Self { max_ids, ..self }
    }

    /// Sets [`unit_weights`](#structfield.unit_weights).
    pub const fn unit_weights(self) -> Self {
        Self { unit_weights: true, ..self }
    }

    /// Sets [`responsive`](#structfield.responsive).
    pub const fn responsive(self) -> Self {
        Self { responsive: true, ..self }
    }

    /// Sets [`probabilistic`](#structfield.probabilistic).
    pub const fn probabilistic(self) -> Self {
        Self { probabilistic: true, ..self }
    }

    /// Sets [`quiet_when_idle`](#structfield.quiet_when_idle).
    pub const fn quiet_when_idle(self) -> Self {
        Self { quiet_when_idle: true, ..self }
    }
}
