//! When a protocol is told that a member is silent.

use std::time::Duration;

use certify::Epoch;
use epoch_compiler::ledger::Ledger;
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{Genesis, MemoryStore, Packet, ProtocolChoice, Registry, Validator};
use quit_enhance::{Context, Input, PermissionedId, Protocol, Roster, Setup, Spec, Timer};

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
    assert!(watcher.run(10).contains(&vec![3]));
}
