//! Seeded randomness that is the same on every platform.

use std::time::Duration;

use log_core::Hasher;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

pub type Rng = Xoshiro256PlusPlus;

/// A generator of its own for each `purpose`, so that drawing more for one changes no other.
pub fn rng(seed: u64, purpose: &str, index: u64) -> Rng {
    Rng::from_seed(Hasher::new(purpose).number(seed).number(index).finish().0)
}

/// One of `choices`, each as likely as any other.
pub fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.random_range(0..N)]
}

/// A duration from zero to `most`.
pub fn up_to(rng: &mut Rng, most: Duration) -> Duration {
    Duration::from_nanos(rng.random_range(0..=u64::try_from(most.as_nanos()).unwrap_or(u64::MAX)))
}

/// A duration up to `unit` times a power of two that is at most `2^doublings`, so that every scale is
/// as likely as any other.
pub fn at_any_scale(rng: &mut Rng, unit: Duration, doublings: u32) -> Duration {
    let most = unit * (1 << rng.random_range(0..=doublings));
    up_to(rng, most)
}
