use std::{sync::Arc, time::Duration};

use quit_enhance::testing::setup;
use quit_enhance::{Context, Input, Protocol, Roster, Setup, Spec};
use serde::{Deserialize, Serialize};
use stake::PermissionedId;

use super::engine::Ids;
use super::{Emitted, Engine, ProtocolChoice, Registry};
use crate::wire::Envelope;

#[derive(Clone, Serialize, Deserialize)]
enum Onion {
    Core,
    Layer(Box<Onion>),
}

fn onion(layers: usize) -> Onion {
    (0..layers).fold(Onion::Core, |inner, _| Onion::Layer(Box::new(inner)))
}

fn encoded_onion(layers: usize) -> Vec<u8> {
    [vec![1; layers], vec![0]].concat()
}

/// A protocol that broadcasts its config, and does nothing else.
struct Announcer;

impl Protocol for Announcer {
    type Config = Onion;
    type Message = Onion;
    const SPEC: Spec = Spec::new("announcer", 1);

    fn liveness_bound(_: &Onion, _: &Roster, delta: Duration) -> Duration {
        delta
    }

    fn start(config: &Onion, _: Setup, cx: &mut Context<Onion>) -> Self {
        cx.broadcast(config.clone());
        Self
    }

    fn step(&mut self, _: Input<Onion>, _: &mut Context<Onion>) {}
}

const ME: PermissionedId = PermissionedId(0);

fn engine(config: Onion) -> Ids<Announcer> {
    Ids::start(&Arc::new(config), vec![setup(ME, &[1; 4])])
}

#[test]
fn a_message_that_is_nested_too_deeply_is_not_delivered() {
    for (layers, delivered) in [(128, true), (129, false), (Envelope::MAX_BODY - 1, false)] {
        let body = encoded_onion(layers).into();
        let envelope = Envelope { from: PermissionedId(1), to: None, body, batches: Vec::new() };
        let mut engine = engine(Onion::Core);
        assert_eq!(engine.deliver(Duration::ZERO, ME..=ME, &envelope, Vec::new()), delivered);
    }
}

#[test]
fn a_message_that_is_nested_too_deeply_is_refused_at_its_sender() {
    assert!(matches!(engine(onion(128)).take()[..], [Emitted::Message(..)]));
    assert!(matches!(engine(onion(129)).take()[..], [Emitted::Unsendable]));
}

#[test]
fn a_config_that_is_nested_too_deeply_is_refused() {
    let registry = Registry::new().with::<Announcer>();
    let mut choice = ProtocolChoice::of::<Announcer>(&onion(128)).unwrap();
    assert_eq!(registry.check(&choice), Ok(()));
    choice.config = encoded_onion(4000);
    let refusal = registry.check(&choice).unwrap_err().to_string();
    assert!(refusal.ends_with("cannot read its config: it is nested too deeply"), "{refusal}");
}
