use inner_pbft::{Config, Pbft, message::Message};
use quit_enhance::{Batch, Context, Input, Roster, Saved, SavedState, Spec, Timer};
use serde::{Deserialize, Serialize};

use super::*;
use crate::Conformance;

const NO_FLAW: u8 = 0;
const FORGETS_TO_SAVE: u8 = 1;
const FORGETS_TO_RESTORE: u8 = 2;
const CANNOT_RESTORE: u8 = 3;
const SAVES_ITS_SEED: u8 = 4;

/// PBFT, which also sets a timer of its own for its second batch.
struct Counting<const FLAW: u8> {
    inner: Pbft,
    batches: u64,
    seed: [u8; 32],
}

#[derive(Serialize, Deserialize)]
struct State {
    inner: Saved,
    batches: u64,
    seed: Option<[u8; 32]>,
}

impl SavedState for State {
    const VERSION: u32 = 1;

    fn visit_batches(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.inner.visit(visit);
    }
}

impl<const FLAW: u8> Protocol for Counting<FLAW> {
    type Config = Config;
    type Message = Message;
    const SPEC: Spec = Pbft::SPEC;

    fn liveness_bound(config: &Config, roster: &Roster, delta: Duration) -> Duration {
        Pbft::liveness_bound(config, roster, delta)
    }

    fn start(config: &Config, setup: Setup, cx: &mut Context<Message>) -> Self {
        Self { seed: *setup.secret_seed(), inner: Pbft::start(config, setup, cx), batches: 0 }
    }

    fn step(&mut self, input: Input<Message>, cx: &mut Context<Message>) {
        if let Input::Batch { .. } = input {
            self.batches += 1;
            if self.batches == 2 {
                cx.set_timer(Timer(100), Duration::ZERO);
            }
        }
        self.inner.step(input, cx);
    }

    fn save(&self) -> Option<Saved> {
        Saved::new(State {
            inner: self.inner.save()?,
            batches: if FLAW == FORGETS_TO_SAVE { 0 } else { self.batches },
            seed: (FLAW == SAVES_ITS_SEED).then_some(self.seed),
        })
    }

    fn restore(config: &Config, setup: Setup, saved: &Saved) -> Option<Self> {
        let state: State = saved.read().filter(|_| FLAW != CANNOT_RESTORE)?;
        Some(Self {
            seed: *setup.secret_seed(),
            inner: Pbft::restore(config, setup, &state.inner)?,
            batches: if FLAW == FORGETS_TO_RESTORE { 0 } else { state.batches },
        })
    }
}

#[track_caller]
fn assert_caught<const FLAW: u8>(words: &str) {
    let breach = Conformance::<Counting<FLAW>>::new(Config::default()).check().unwrap_err();
    assert!(breach.rule == Rule::Restoring && breach.detail.contains(words), "{breach}");
}

#[test]
fn a_protocol_that_saves_all_its_state_passes() {
    Conformance::<Counting<NO_FLAW>>::new(Config::default()).seeds(0..30).check().unwrap();
}

#[test]
fn a_field_that_is_left_out_of_the_save_is_caught() {
    assert_caught::<FORGETS_TO_SAVE>("had other timers than the original");
}

#[test]
fn a_restore_that_fails_or_drops_a_field_is_caught() {
    assert_caught::<CANNOT_RESTORE>("could not be restored");
    assert_caught::<FORGETS_TO_RESTORE>("then saved another state");
}

#[test]
fn a_secret_seed_in_the_save_is_caught() {
    assert_caught::<SAVES_ITS_SEED>("secret seed");
}
