//! Attacks from inside the protocol. A `Schemer` sits between a correct instance and its host, and changes what it
//! hears and says. Users write their own attacks this way.

use std::time::Duration;

use protocol_kit::internal::random::Rng;
use quit_enhance::{Batch, Context, Effect, Input, PermissionedId, Protocol, Roster, Setup, Spec};
use rand::{RngExt, SeedableRng};

/// What a faulty id has besides its correct instance.
pub struct Means {
    pub(super) setup: Setup,
    pub(super) rng: Rng,
}

impl Means {
    /// Its id, the roster and its keys.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// A number from zero to `most`, inclusive. The run's seed fixes every draw.
    pub fn draw(&mut self, most: usize) -> usize {
        self.rng.random_range(0..=most)
    }
}

/// An attack that stands between a correct instance of `P` and its host. Each faulty id gets a default
/// one, which must be as deterministic as a protocol. Timers are shared with the instance.
///
/// ```
/// use quit_enhance::{Context, PermissionedId, Protocol};
/// use simulator::{Catalog, Means, Schemer, Wrapped}; // `harness` re-exports these.
/// # use inner_pbft::Pbft as MyProtocol;
///
/// /// Sends each message to one id, picked at random.
/// #[derive(Default)]
/// struct Whisper;
///
/// impl<P: Protocol> Schemer<P> for Whisper {
///     fn speak(
///         &mut self,
///         _to: Option<PermissionedId>,
///         message: P::Message,
///         means: &mut Means,
///         cx: &mut Context<P::Message>,
///     ) {
///         let last = means.setup().roster.size() - 1;
///         cx.send(PermissionedId(means.draw(last) as u32), message);
///     }
/// }
///
/// let catalog = Catalog::new()
///     .with::<MyProtocol>(Default::default())
///     .with_attack::<Wrapped<MyProtocol, Whisper>>("whisper");
/// ```
pub trait Schemer<P: Protocol>: Default + Send + 'static {
    /// Sees each input, and gives the one that the instance gets, if any.
    fn hear(
        &mut self,
        input: Input<P::Message>,
        _means: &mut Means,
        _cx: &mut Context<P::Message>,
    ) -> Option<Input<P::Message>> {
        Some(input)
    }

    /// Gets each message that the instance sends `to` one id or to all, and sends what it likes.
    fn speak(
        &mut self,
        to: Option<PermissionedId>,
        message: P::Message,
        _means: &mut Means,
        cx: &mut Context<P::Message>,
    ) {
        cx.perform(Effect::Send { to, message });
    }
}

/// `P` as the [`Schemer`] `S` runs it, for [`Catalog::with_attack`](crate::Catalog::with_attack). To
/// everyone else it is `P`.
pub struct Wrapped<P, S> {
    inner: P,
    schemer: S,
    means: Means,
}

impl<P: Protocol, S: Schemer<P>> Wrapped<P, S> {
    fn pass_on(&mut self, effects: Vec<Effect<P::Message>>, cx: &mut Context<P::Message>) {
        for effect in effects {
            match effect {
                Effect::Send { to, message } => {
                    self.schemer.speak(to, message, &mut self.means, cx)
                }
                decision => cx.perform(decision),
            }
        }
    }
}

impl<P: Protocol, S: Schemer<P>> Protocol for Wrapped<P, S> {
    type Config = P::Config;
    type Message = P::Message;
    const SPEC: Spec = P::SPEC;

    fn liveness_bound(config: &P::Config, roster: &Roster, delta: Duration) -> Duration {
        P::liveness_bound(config, roster, delta)
    }

    fn start(config: &P::Config, setup: Setup, cx: &mut Context<P::Message>) -> Self {
        let means = Means { rng: Rng::from_seed(*setup.secret_seed()), setup: setup.clone() };
        let mut inner = None;
        let effects = cx.intercept(|cx| inner = Some(P::start(config, setup, cx)));
        let inner = inner.expect("intercept runs what it is given");
        let mut wrapped = Self { inner, schemer: S::default(), means };
        wrapped.pass_on(effects, cx);
        wrapped
    }

    fn step(&mut self, input: Input<P::Message>, cx: &mut Context<P::Message>) {
        let Some(input) = self.schemer.hear(input, &mut self.means, cx) else { return };
        let effects = cx.intercept(|cx| self.inner.step(input, cx));
        self.pass_on(effects, cx);
    }

    fn visit_batches(message: &mut P::Message, visit: &mut dyn FnMut(&mut Batch)) {
        P::visit_batches(message, visit);
    }
}
