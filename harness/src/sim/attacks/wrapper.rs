//! Attacks from inside the protocol.

use std::time::Duration;

use quit_enhance::{Batch, Context, Effect, Input, Protocol, Roster, Setup, Spec};
use rand::SeedableRng;

use crate::random::Rng;

/// What a faulty id has besides its correct instance.
pub(crate) struct Means {
    pub setup: Setup,
    pub rng: Rng,
}

/// Stands between a correct instance of `P` and its host.
pub(crate) trait Schemer<P: Protocol>: Default + Send + 'static {
    /// Sees an input, and gives the one that the instance gets.
    fn hear(
        &mut self,
        input: Input<P::Message>,
        _: &mut Means,
        _: &mut Context<P::Message>,
    ) -> Option<Input<P::Message>> {
        Some(input)
    }

    /// Gets each message that the instance sends, and sends what it likes.
    fn speak(
        &mut self,
        to: Option<quit_enhance::PermissionedId>,
        message: P::Message,
        _: &mut Means,
        cx: &mut Context<P::Message>,
    ) {
        cx.perform(Effect::Send { to, message });
    }
}

/// `P` as the schemer `S` runs it. To everyone else it is `P`.
pub(crate) struct Wrapped<P, S> {
    inner: P,
    schemer: S,
    means: Means,
}

impl<P: Protocol, S: Schemer<P>> Protocol for Wrapped<P, S> {
    type Config = P::Config;
    type Message = P::Message;
    const SPEC: Spec = P::SPEC;

    fn liveness_bound(config: &P::Config, roster: &Roster, delta: Duration) -> Duration {
        P::liveness_bound(config, roster, delta)
    }

    fn start(config: &P::Config, setup: Setup, cx: &mut Context<P::Message>) -> Self {
        let means = Means { rng: Rng::from_seed(*setup.secret_seed), setup: setup.clone() };
        Self { inner: P::start(config, setup, cx), schemer: S::default(), means }
    }

    fn step(&mut self, input: Input<P::Message>, cx: &mut Context<P::Message>) {
        let Some(input) = self.schemer.hear(input, &mut self.means, cx) else { return };
        for effect in cx.intercept(|cx| self.inner.step(input, cx)) {
            match effect {
                Effect::Send { to, message } => {
                    self.schemer.speak(to, message, &mut self.means, cx)
                }
                decision => cx.perform(decision),
            }
        }
    }

    fn visit_batches(message: &mut P::Message, visit: &mut dyn FnMut(&mut Batch)) {
        P::visit_batches(message, visit);
    }
}
