//! When a protocol is told that a member is silent.

use std::time::Duration;

use certify::Epoch;
use epoch_compiler::ledger::Ledger;
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{Genesis, MemoryStore, Packet, ProtocolChoice, Registry, Validator};
use quit_enhance::{Batch, Context, Input, PermissionedId, Protocol, Roster, Setup, Spec, Timer};

use crate::rig::*;

/// Greets everyone, and then tells id 1 who is silent whenever it is hinted or given a batch.
struct Gossip;

impl Protocol for Gossip {
    type Config = ();
    type Message = Vec<u8>;
    const SPEC: Spec = Spec::new("gossip", 1);

    fn liveness_bound(_: &(), _: &Roster, delta: Duration) -> Duration {
        delta
    }

    fn start(_: &(), _: Setup, cx: &mut Context<Vec<u8>>) -> Self {
        cx.take_hints(Timer(0));
        cx.broadcast(Vec::new());
        Self
    }

    fn step(&mut self, input: Input<Vec<u8>>, cx: &mut Context<Vec<u8>>) {
        if let Input::Timer(_) | Input::Batch { .. } = input {
            let silent = (0..4).filter(|id| cx.is_silent(PermissionedId((*id).into())));
            cx.send(PermissionedId(1), silent.collect());
        }
    }
}

/// Member 0 of four. Member 1 acknowledges all that it is sent, and the test speaks for the others.
struct Watcher {
    genesis: Genesis<Ledger>,
    validator: Validator<Ledger>,
    store: MemoryStore,
    now: Duration,
    header: Header,
    /// The number of the last message that member 1 has been sent.
    heard: u64,
}

impl Watcher {
    fn new() -> Self {
        let mut genesis = endless(genesis(&[1; 4]));
        genesis.params.protocol = ProtocolChoice::of::<Gossip>(&()).unwrap();
        let header = Network::new(genesis.clone(), 0).header(0);
        let mut store = MemoryStore::default();
        let validator = Self::open(&genesis, &mut store, Duration::ZERO);
        Self { genesis, validator, store, now: Duration::ZERO, header, heard: 0 }
    }

    fn open(
        genesis: &Genesis<Ledger>,
        store: &mut MemoryStore,
        now: Duration,
    ) -> Validator<Ledger> {
        Validator::open(genesis, &Registry::new().with::<Gossip>(), options(&[0]), store, now)
            .unwrap()
    }

    /// Steps once, with acknowledgements up to these numbers from these members. Returns what member 1 is newly told.
    fn step(&mut self, acks: &[(usize, u64)]) -> Vec<Vec<u8>> {
        let packets = acks.iter().copied().chain([(1, self.heard)]).map(|(from, number)| Packet {
            from: id(from),
            to: id(0),
            bytes: self.header.with(&[Frame::Ack(Epoch(1), number)]),
        });
        let packets: Vec<_> = packets.collect();
        let output =
            self.validator.step(self.now, packets, &mut self.store).unwrap().sync().unwrap();
        assert_eq!(output.warnings, []);
        let mut told = Vec::new();
        for packet in output.packets.iter().filter(|packet| packet.to == id(1)) {
            for frame in packet.read().unwrap().1 {
                if let Frame::Message { number, envelope, .. } = frame
                    && number > self.heard
                {
                    self.heard = number;
                    told.push(postcard::from_bytes(&envelope.body).unwrap());
                }
            }
        }
        told
    }

    fn run(&mut self, ticks: u32) -> Vec<Vec<u8>> {
        let mut told = Vec::new();
        for _ in 0..ticks {
            self.now += DELTA;
            told.extend(self.step(&[]));
        }
        told
    }

    /// Gives the protocol a batch, and returns who it says is silent.
    fn ask(&mut self, acks: &[(usize, u64)]) -> Vec<u8> {
        self.validator.submit(&self.heard.to_be_bytes()).unwrap();
        self.step(acks).pop().unwrap()
    }
}

#[test]
fn a_member_is_silent_once_it_has_owed_an_answer_for_six_ticks_and_until_it_answers() {
    let mut watcher = Watcher::new();
    assert_eq!(watcher.step(&[]), [[]]);
    watcher.step(&[(2, 1)]);
    assert!(watcher.run(6).is_empty());
    assert_eq!(watcher.run(1), [[3]]);
    assert!(watcher.run(40).is_empty());
    assert_eq!(watcher.ask(&[]), [3]);
    assert_eq!(watcher.ask(&[(3, 1)]), []);
}

#[test]
fn a_process_that_was_frozen_blames_nobody() {
    let mut watcher = Watcher::new();
    watcher.run(3);
    watcher.now += 1000 * DELTA;
    assert!(watcher.run(2).is_empty());
}

#[test]
fn hints_are_replayed_after_a_reboot_and_then_earned_again() {
    let mut watcher = Watcher::new();
    assert_eq!(watcher.run(10), [vec![], vec![2, 3]]);
    assert_eq!(watcher.ask(&[(2, 1)]), [3]);
    watcher.validator = Watcher::open(&watcher.genesis, &mut watcher.store, watcher.now);
    watcher.step(&[(2, 1)]);
    assert_eq!(watcher.ask(&[]), []);
    assert!(watcher.run(10).iter().any(|silent| silent.contains(&3)));
}

/// Starts processes that run these identifiers with the protocol `P`.
fn network_of<P: Protocol>(genesis: Genesis<Ledger>, seats: &[&[usize]]) -> Network {
    let mut net = Network::of(genesis, seats.iter().map(|seats| options(seats)));
    for process in 0..seats.len() {
        net[process].registry = Registry::new().with::<P>();
        net.restart(process);
    }
    net
}

#[test]
fn a_process_with_two_members_replays_hints_that_came_and_went() {
    let mut genesis = endless(genesis(&[1; 4]));
    genesis.params.protocol = ProtocolChoice::of::<Gossip>(&()).unwrap();
    let mut net = network_of::<Gossip>(genesis, &[&[0, 2], &[1], &[3]]);
    for number in 0..12 {
        net.isolated = if number % 3 < 2 { vec![3] } else { vec![] };
        net.submit(0, [number]);
        net.run_for(DELTA * (4 + 2 * u32::from(number)));
        net.restart(0);
    }
    net.run_for(DELTA);
    assert!(net[0].is_validating(), "{:?}", net[0].warnings);
    for seat in [0, 2] {
        let names_the_absent = |sent: &Sent| matches!(&sent.frame, Frame::Message { envelope, .. } if envelope.body[..] == [1, 3]);
        assert!(net.sent.iter().any(|sent| sent.from == seat && names_the_absent(sent)));
    }
}

/// The toy protocol, which fails the test if it is given any hint.
struct Wary(Toy);

impl Protocol for Wary {
    type Config = Config;
    type Message = Message;
    const SPEC: Spec = Toy::SPEC;

    fn liveness_bound(config: &Config, roster: &Roster, delta: Duration) -> Duration {
        Toy::liveness_bound(config, roster, delta)
    }

    fn start(config: &Config, setup: Setup, cx: &mut Context<Message>) -> Self {
        cx.take_hints(Timer(u64::MAX));
        Self(Toy::start(config, setup, cx))
    }

    fn step(&mut self, input: Input<Message>, cx: &mut Context<Message>) {
        assert!(!matches!(input, Input::Timer(Timer(u64::MAX))), "a correct member is silent");
        self.0.step(input, cx);
    }

    fn visit_batches(message: &mut Message, visit: &mut dyn FnMut(&mut Batch)) {
        Toy::visit_batches(message, visit);
    }
}

#[test]
fn nobody_is_silent_on_the_slowest_timely_network_through_epochs_and_reboots() {
    let delays: [fn(usize, usize) -> Duration; 2] =
        [|_, _| DELTA, |from, to| if from == 3 || to == 3 { DELTA } else { DELTA / 100 }];
    for delay in delays {
        let mut net = network_of::<Wary>(genesis(&[1; 4]), &[&[0], &[1, 2], &[3]]);
        net.delay = delay;
        for number in 0..30 {
            // Only fetching brings a member the batch that a message names.
            net.drop_frames(|sent| matches!(sent.frame, Frame::Batch(_)) && sent.to == 3);
            net.finalize(usize::from(number) % 3, [number]);
            net.run_for(DELTA * u32::from(number));
            if number % 4 == 0 {
                net.restart(usize::from(number) % 3);
            }
        }
        assert!(net.up().all(|process| process.epoch() > 3 && process.is_validating()));
    }
}

#[test]
fn a_member_that_went_down_on_an_idle_chain_is_found_once_work_waits() {
    let mut genesis = endless(genesis(&[1; 4]));
    genesis.params.protocol = ProtocolChoice::of::<Gossip>(&()).unwrap();
    let mut net = network_of::<Gossip>(genesis, &[&[0], &[1], &[2], &[3]]);
    let hinted = |net: &Network| -> Vec<Vec<u8>> {
        let told = net.sent.iter().filter_map(|sent| match &sent.frame {
            Frame::Message { envelope, .. } if sent.from == 0 => {
                postcard::from_bytes(&envelope.body).ok()
            }
            _ => None,
        });
        told.filter(|silent: &Vec<u8>| !silent.is_empty()).collect()
    };
    net.run_for(20 * DELTA);
    net[3].stop();
    net.run_for(40 * DELTA);
    assert!(hinted(&net).is_empty());
    // This protocol decides nothing, and sends members 2 and 3 nothing more. Member 2 answers only because it is asked.
    net.submit(0, "waiting");
    net.run_for(9 * DELTA);
    assert_eq!(hinted(&net), [[3]]);
    net.run_for(60 * DELTA);
    assert_eq!(hinted(&net), [[3]]);
}
