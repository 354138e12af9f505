//! Checks a protocol's save and restore, by running a restored copy of an id beside the original.
//!
//! The copy, or *shadow*, gets the same inputs, and must send, decide and set timers as the original does. From time to
//! time their saves are compared, and the shadow is replaced by one that is freshly restored.

use std::{sync::Arc, time::Duration};

use quit_enhance::{Effect, Protocol, Quit, Setup};
use rand::RngExt;

use super::breach::{Finding, Rule};
use crate::internal::ShortDuration;
use crate::internal::random::{self, Rng};

pub(super) struct Shadow<P: Protocol> {
    config: Arc<P::Config>,
    setup: Setup,
    rng: Rng,
    /// The shadow is replaced after one step in this many, on average.
    lifetime: u32,
    /// `None` until the protocol has saved.
    copy: Option<Quit<P>>,
    restored_at: Duration,
}

impl<P: Protocol> Shadow<P> {
    /// A shadow costs several times as much as its id, so `seed` picks one id in four to have one.
    pub fn pick(config: &Arc<P::Config>, setup: &Setup, seed: u64) -> Option<Self> {
        let mut rng = random::rng(seed, "shadow", setup.id.0.into());
        let lifetime = random::pick(&mut rng, [4, 16, 64]);
        let (config, setup) = (config.clone(), setup.clone());
        let is_picked = rng.random_ratio(1, 4);
        is_picked.then_some(Self {
            config,
            setup,
            rng,
            lifetime,
            copy: None,
            restored_at: Duration::ZERO,
        })
    }

    pub fn copy(&mut self) -> Option<&mut Quit<P>> {
        self.copy.as_mut()
    }

    /// Compares the shadow with the `original`, after both have had an input to which the original answered with `effects`.
    pub fn check(
        &mut self,
        original: &Quit<P>,
        effects: &[Effect<P::Message>],
        now: Duration,
    ) -> Result<(), Finding> {
        let is_replaced = self.rng.random_ratio(1, self.lifetime);
        let saved = if is_replaced { original.save() } else { None };
        if let Some(copy) = &mut self.copy {
            let difference =
                if !copy.take_effects().iter().map(encode).eq(effects.iter().map(encode)) {
                    Some("sent or decided something else")
                } else if copy.deadline() != original.deadline() {
                    Some("had other timers")
                } else if saved.is_some() && copy.save() != saved {
                    Some("saved another state")
                } else {
                    None
                };
            if let Some(difference) = difference {
                let [then, now] = [self.restored_at, now].map(ShortDuration);
                let what =
                    format!("was restored at {then}, and at {now} {difference} than the original");
                return Err(self.finding(&what));
            }
        }
        let Some(mut saved) = saved else { return Ok(()) };
        self.copy = Quit::<P>::restore(&self.config, self.setup.clone(), &saved);
        self.restored_at = now;
        if self.copy.is_none() {
            return Err(self.finding("could not be restored, or then saved another state"));
        }
        saved.visit(&mut |batch| *batch = Default::default());
        let (bytes, seed) =
            (postcard::to_stdvec(&saved).unwrap_or_default(), self.setup.secret_seed());
        if bytes.array_windows().any(|window| window == seed) {
            return Err(self.finding("saved its secret seed, which must never reach the disk"));
        }
        Ok(())
    }

    fn finding(&self, what: &str) -> Finding {
        (Rule::Restoring, format!("Id {} {what}", self.setup.id))
    }
}

/// Messages need not be comparable, but their encodings are.
fn encode<M: serde::Serialize>(effect: &Effect<M>) -> Effect<Option<Vec<u8>>> {
    match effect {
        Effect::Send { to, message } => {
            Effect::Send { to: *to, message: postcard::to_stdvec(message).ok() }
        }
        Effect::Decide(batches) => Effect::Decide(batches.clone()),
        _ => unreachable!("this crate pins the version that has only those effects"),
    }
}

#[cfg(test)]
mod tests;
