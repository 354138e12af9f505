//! What the kit says when a protocol breaks its contract.

use std::fmt;

use quit_enhance::Protocol;

/// A part of the contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// The same inputs give the same outputs.
    Determinism,
    /// Correct ids decide the same batches in the same order.
    Consistency,
    /// Correct ids group the batches into the same decisions.
    Boundaries,
    /// When all correct ids but one have quit, the last still decides nothing inconsistent.
    Quitting,
    /// Every correct id decides every batch.
    Liveness,
    /// What one correct id decides, all do.
    Forwarding,
    /// They do so within the liveness bound.
    Bound,
    /// If the spec says so, latency follows δ and not Δ.
    Responsiveness,
    /// If the spec says so, nothing is sent when there is nothing to order.
    Quiet,
    /// No input causes a panic.
    Robustness,
    /// The config and every message survive encoding.
    Encoding,
    /// What the compiler adds to each decision is at most quadratic.
    MessageComplexity,
    /// The compiled protocol keeps every `Claim` that the simulator checks.
    Compiled,
    /// If the protocol saves its state, a restored instance acts as the original does.
    Restoring,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Determinism => {
                "it is not deterministic. Look for iteration over a HashMap or HashSet, a clock, or randomness \
                 that is not from the seeds in Setup"
            }
            Self::Consistency => {
                "correct ids decided different batches. Check the size of quorums, and that a value which may \
                 have been decided stays locked"
            }
            Self::Boundaries => {
                "correct ids decided the same batches, but split them differently between calls to decide"
            }
            Self::Quitting => "after the other correct ids had quit, the last one was misled",
            Self::Liveness => {
                "a batch was never decided. Check that a faulty leader is replaced, and that what only one id \
                 knows, such as a lock, reaches the next leader: the host relays no messages"
            }
            Self::Forwarding => {
                "one correct id decided a batch and another never did. The host relays no messages, so forward \
                 the proof of each decision"
            }
            Self::Bound => "a batch was decided later than liveness_bound promises",
            Self::Responsiveness => "its spec says that it is responsive, but its latency does not follow the real delay",
            Self::Quiet => "its spec says that it is quiet when idle, but it keeps sending",
            Self::Robustness => "it panicked",
            Self::Encoding => "a message or the config does not survive encoding with postcard",
            Self::MessageComplexity => "the compiler's messages for each decision grow faster than the square of the ids",
            Self::Compiled => "it fails once compiled",
            Self::Restoring => {
                "its save or its restore is wrong. Check that every field which can affect a later step is saved and \
                 put back, that maps are ordered, and that no secret is saved"
            }
        })
    }
}

/// A protocol's first breach of its contract. `Debug` prints it in words too, so `unwrap` reads well.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{protocol} breaks its contract: {rule}.\n  {detail}\n  This was {}, with seed {seed}.", if *compiled { "compiled" } else { "alone" })]
#[non_exhaustive]
pub struct Breach {
    /// The protocol's name.
    pub protocol: &'static str,
    /// What it broke.
    pub rule: Rule,
    /// What was seen.
    pub detail: String,
    /// Whether it ran compiled, or alone.
    pub compiled: bool,
    /// The seed that shows it again.
    pub seed: u64,
}

impl fmt::Debug for Breach {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The rule that a run broke and what was seen, without the protocol and the seed that a [`Breach`] adds.
pub type Finding = (Rule, String);

/// Returns a function that turns a finding into a breach by `P`.
pub fn breach<P: Protocol>(compiled: bool, seed: u64) -> impl Fn(Finding) -> Breach {
    move |(rule, detail)| Breach { protocol: P::SPEC.name, rule, detail, compiled, seed }
}
