//! A protocol too simple to be the cause of a failure: id 0 orders batches, every id acknowledges, and
//! a quorum of acknowledgements decides. It needs its sequencer to be correct.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use certify::Epoch;
use epoch_compiler::wire::{Envelope, Frame};
use log_core::{Batch, Digest, Kind};
use quit_enhance::{
    Context, Input, PermissionedId, Protocol, Roster, Saved, SavedState, Setup, Signature, Signed,
    Spec, Timer,
};
use serde::{Deserialize, Serialize};

const SEQUENCER: PermissionedId = PermissionedId(0);

pub type Toy = Sequenced<1>;
/// Another release under the same name and version, which says something else on the same inputs.
pub type ChangedToy = Sequenced<2>;
/// Another such release, which can also read the saves of the first.
pub type RestoringChangedToy = Sequenced<3>;
/// The same change under a new version.
pub type NextToy = Sequenced<2, 2>;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Config {
    /// How long the sequencer gathers batches into one order. With zero each has its own.
    pub gathering: Duration,
    /// Bytes of ballast in each order.
    pub padding: usize,
    /// Orders only system entries, so that pools stay full.
    pub starve_clients: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Message {
    Order(Vec<Batch>, #[serde(with = "log_core::bytes")] Vec<u8>),
    /// How many orders the sender has.
    Seen(u64),
    /// Only tests send the rest. This one is paused until so many orders are decided, and then answered with `Handled`.
    Later {
        orders: u64,
        tag: u64,
        batches: Vec<Batch>,
        #[serde(with = "log_core::bytes")]
        padding: Vec<u8>,
    },
    Handled(u64),
    /// Signatures to check, together with any that are held.
    Check(Vec<(PermissionedId, Signature)>),
    /// Signatures to hold for the next check.
    Hold(Vec<(PermissionedId, Signature)>),
}

/// Sends each acknowledgement `ACKS` times.
pub struct Sequenced<const ACKS: usize, const VERSION: u32 = 1> {
    config: Config,
    setup: Setup,
    state: State,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct State {
    known: BTreeSet<Digest>,
    gathered: Vec<Batch>,
    undecided: VecDeque<Vec<Batch>>,
    decided: u64,
    seen: BTreeMap<PermissionedId, u64>,
    held: Vec<(PermissionedId, Signature)>,
}

impl SavedState for State {
    const VERSION: u32 = 1;

    fn visit_batches(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.gathered.iter_mut().chain(self.undecided.iter_mut().flatten()).for_each(visit);
    }
}

impl<const ACKS: usize, const VERSION: u32> Sequenced<ACKS, VERSION> {
    fn gather(&mut self, batch: Batch, cx: &mut Context<Message>) {
        let starved = self.config.starve_clients && batch.kind() == Kind::Client;
        if self.setup.id != SEQUENCER || starved || !self.state.known.insert(batch.digest()) {
            return;
        }
        self.state.gathered.push(batch);
        if self.config.gathering.is_zero() {
            self.propose(cx);
        } else if self.state.gathered.len() == 1 {
            cx.set_timer(Timer(0), self.config.gathering);
        }
    }

    fn propose(&mut self, cx: &mut Context<Message>) {
        let batches = std::mem::take(&mut self.state.gathered);
        cx.broadcast(Message::Order(batches, vec![0; self.config.padding]));
    }

    fn quorum_has_next(&self) -> bool {
        let roster = &self.setup.roster;
        let ahead = self.state.seen.iter().filter(|(_, seen)| **seen > self.state.decided);
        ahead.map(|(id, _)| roster.weight(*id).0).sum::<u128>() >= roster.thresholds().quorum().0
    }
}

impl<const ACKS: usize, const VERSION: u32> Protocol for Sequenced<ACKS, VERSION> {
    type Config = Config;
    type Message = Message;
    const SPEC: Spec = Spec::new("toy", VERSION).quiet_when_idle();

    fn liveness_bound(config: &Config, _: &Roster, delta: Duration) -> Duration {
        config.gathering + 5 * delta
    }

    fn start(config: &Config, setup: Setup, _: &mut Context<Message>) -> Self {
        Self { config: *config, setup, state: State::default() }
    }

    fn save(&self) -> Option<Saved> {
        Saved::new(self.state.clone())
    }

    /// `ChangedToy` cannot read a save.
    fn restore(config: &Config, setup: Setup, saved: &Saved) -> Option<Self> {
        let state = saved.read().filter(|_| (ACKS, VERSION) != (2, 1))?;
        Some(Self { config: *config, setup, state })
    }

    fn step(&mut self, input: Input<Message>, cx: &mut Context<Message>) {
        match input {
            Input::Batch { batch, .. } => self.gather(batch, cx),
            Input::Timer(_) => self.propose(cx),
            Input::Message { from: SEQUENCER, message: Message::Order(batches, _) } => {
                self.state.undecided.push_back(batches);
                let count = self.state.decided + self.state.undecided.len() as u64;
                (0..ACKS).for_each(|_| cx.broadcast(Message::Seen(count)));
            }
            Input::Message { from, message: Message::Seen(count) } => {
                self.state.seen.insert(from, count);
            }
            Input::Message { from, message: message @ Message::Later { orders, tag, .. } } => {
                if orders > self.state.decided {
                    cx.pause(from, message);
                } else if tag > 0 {
                    cx.send(from, Message::Handled(tag));
                }
            }
            Input::Message { message: Message::Hold(signatures), .. } => {
                self.state.held = signatures
            }
            Input::Message { message: Message::Check(signatures), .. } => {
                let claims = signatures.iter().chain(&self.state.held);
                let claims = claims.map(|(signer, signature)| Signed {
                    signer: *signer,
                    message: b"",
                    signature,
                });
                _ = self.setup.keys.verify_all(&claims.collect::<Vec<_>>());
            }
            _ => {}
        }
        while self.quorum_has_next()
            && let Some(batches) = self.state.undecided.pop_front()
        {
            self.state.decided += 1;
            cx.decide(batches);
            cx.resume_all();
        }
    }

    fn visit_batches(message: &mut Message, visit: &mut dyn FnMut(&mut Batch)) {
        if let Message::Order(batches, _) | Message::Later { batches, .. } = message {
            batches.iter_mut().for_each(visit);
        }
    }
}

/// For a test that plays the sequencer: its order with this `number`, and the batches that it names.
pub fn order(epoch: u64, number: u64, batches: &[Batch]) -> Vec<Frame> {
    let hollow = Message::Order(vec![Batch::default(); batches.len()], Vec::new());
    let envelope = Envelope {
        from: SEQUENCER,
        to: None,
        body: postcard::to_stdvec(&hollow).unwrap().into(),
        batches: batches.iter().map(Batch::digest).collect(),
    };
    let message = Frame::Message { epoch: Epoch(epoch), after: number - 1, number, envelope };
    [message].into_iter().chain(batches.iter().cloned().map(Frame::Fetched)).collect()
}

/// For a test that plays the member with this id: as its first message of epoch 1, its word that it has
/// seen this many orders.
pub fn seen(member: u32, orders: u64) -> Frame {
    let body = postcard::to_stdvec(&Message::Seen(orders)).unwrap().into();
    let envelope = Envelope { from: PermissionedId(member), to: None, body, batches: Vec::new() };
    Frame::Message { epoch: Epoch(1), after: 0, number: 1, envelope }
}
