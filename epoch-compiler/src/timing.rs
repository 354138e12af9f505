//! Every wait in the compiler, as a multiple of Δ, and the bound ℓ that they add up to.
//!
//! Δ bounds a packet's delay after the global stabilization time (GST), and ℓ bounds the time to finalize a transaction
//! after GST. Δ′ is the longer bound on delay that recovery from forks relies on. The other modules time their retries
//! with [`Clock`] and [`Retry`], so that the waits and the bound stay in step.

use std::time::Duration;

use crate::{EpochLength, Params, Warning};

/// A message of the inner protocol takes one Δ, and two more if its batches must be fetched.
const MESSAGE_DELAY: u32 = 3;
/// The first wait for an answer: one Δ for the request, one until the peer's next tick, one for the reply, and one to
/// spare. A pending batch also waits this long, plus up to one tick, before it is offered to others.
const FIRST_WAIT: u32 = 4;
/// The longest wait between repeats, and the period of the heartbeat.
const MAX_WAIT: u32 = 16;
/// After GST a correct member acknowledges a message within its delay, one Δ until the next tick, and one for the reply.
/// A member that says nothing for one tick more than that is hinted to be silent.
pub(crate) const TICKS_UNTIL_SILENT: u32 = MESSAGE_DELAY + 1 + 1 + 1;

/// What the compiler adds to the inner protocol's bound, apart from the rounds of catching up.
const OVERHEAD: u32 = {
    let sealing = 2;
    // Whatever was lost before GST is repeated at a tick, acknowledged, and followed by the rest.
    let repeating = MAX_WAIT + 1 + FIRST_WAIT + MESSAGE_DELAY;
    let voting = 2;
    // A member that does not get a quorum of votes is probed by a peer, which shows that it is behind. It then waits
    // two ticks before it asks for the certificate.
    let noticing = MAX_WAIT + 1 + 1 + 2;
    sealing + repeating + voting + noticing
};

/// A member testifies that a proof was timely if the proof arrives within this many Δ′ after it closed the forked
/// epoch.
pub(crate) const TIMELY: u32 = 2;
/// Any proof of a fork halts a process if it arrives within this many Δ′ of that closing. Epochs last longer than this.
pub(crate) const HALTING: u32 = 4;
/// A member testifies only if the proof arrives within this many Δ′ of that closing.
pub(crate) const TESTIFYING: u32 = 6;

/// The least Δ′, as a multiple of Δ, that leaves time to make up for one lost packet. It adds up the longest wait and a
/// tick until the packet is resent, its delivery, and a request and answer for the data that it announces.
const MIN_DELTA_PRIME: u32 = MAX_WAIT + 1 + 1 + 2;

/// A warning, if the genesis has a Δ′ that is too short to be relied on.
pub(crate) fn check_delta_prime(params: &Params) -> Option<Warning> {
    let (delta_prime, least) = (params.eaac?, params.delta.saturating_mul(MIN_DELTA_PRIME));
    (delta_prime < least).then_some(Warning::ShortDeltaPrime { delta_prime, least })
}

/// The delay bound that the inner protocol is given.
pub(crate) fn inner_delta(delta: Duration) -> Duration {
    delta.saturating_mul(MESSAGE_DELAY)
}

/// The paper's ℓ, given the inner protocol's bound. A process that catches up asks twice as many peers each round until
/// one answers, so it takes logarithmically many rounds.
pub(crate) fn liveness_bound(inner: Duration, delta: Duration, members: usize) -> Duration {
    let rounds = members.ilog2() + 2;
    inner.saturating_add(delta.saturating_mul(OVERHEAD + rounds * (FIRST_WAIT + 1)))
}

/// Returns how long an epoch lasts before FINISH, and then the paper's full length ℓ + Δ for comparison.
pub(crate) fn epoch_length(params: &Params, liveness_bound: Duration) -> (Duration, Duration) {
    let full = liveness_bound.saturating_add(params.delta);
    let halting = params
        .eaac
        .map(|delta_prime| delta_prime.saturating_mul(HALTING).saturating_add(params.delta));
    let least = full.max(halting.unwrap_or_default());
    match params.epoch_length {
        EpochLength::Full => (least, full),
        EpochLength::AtLeast(length) => (length.max(least), full),
        EpochLength::Exactly(length) => (length, full),
    }
}

/// The time of one step. Whatever is not urgent is looked at in *ticks*, at least Δ apart.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    pub now: Duration,
    pub delta: Duration,
}

impl Clock {
    pub fn after(self, deltas: u32) -> Duration {
        self.now.saturating_add(self.delta.saturating_mul(deltas))
    }

    pub fn after_patience(self) -> Duration {
        self.after(FIRST_WAIT)
    }

    pub fn after_heartbeat(self) -> Duration {
        self.after(MAX_WAIT)
    }
}

/// When to repeat something that has had no answer. The waits double up to a limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retry {
    due: Duration,
    wait: u32,
}

impl Retry {
    pub const AT_ONCE: Self = Self { due: Duration::ZERO, wait: FIRST_WAIT / 2 };

    pub fn start(clock: Clock) -> Self {
        Self { due: clock.after_patience(), wait: FIRST_WAIT }
    }

    pub fn due(&self) -> Duration {
        self.due
    }

    /// Whether it is time to repeat. If so, the next wait begins.
    pub fn fires(&mut self, clock: Clock) -> bool {
        let fires = self.due <= clock.now;
        if fires {
            self.wait = (self.wait * 2).min(MAX_WAIT);
            self.due = clock.after(self.wait);
            if self.wait == MAX_WAIT {
                // The longest waits all end together, so that a silent peer gets one packet for them all.
                let period = clock.delta.saturating_mul(MAX_WAIT).as_nanos();
                self.due -=
                    Duration::from_nanos(u64::try_from(self.due.as_nanos() % period).unwrap_or(0));
            }
        }
        fires
    }

    /// Goes back to short waits. The next repeat may come sooner than it would have, but never later.
    pub fn hurry(&mut self, clock: Clock) {
        *self = Self { due: self.due.min(clock.after_patience()), ..Self::AT_ONCE };
    }
}
