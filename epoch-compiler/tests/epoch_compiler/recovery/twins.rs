//! Real forks. Members 0 and 1 are faulty, have half of the weight, and run once on each of two sides. Member 2 is
//! correct and on the left, and member 3 is correct and on the right.

use std::time::Duration;

use certify::{Certificate, Fork, Round};
use epoch_compiler::wire::{Frame, Notice};
use epoch_compiler::{EpochLength, Genesis, ledger::Ledger};

use super::plot::{MOMENT, slashed};
use crate::rig::*;

pub const DELTA_PRIME: Duration = DELTA.saturating_mul(50);
pub const LENGTH: Duration = DELTA_PRIME.saturating_mul(10);
/// The correct member of each side.
pub const CORRECT: [usize; 2] = [2, 3];

pub struct Twins {
    pub sides: [Network; 2],
    /// Whether packets pass between the two correct members.
    pub linked: bool,
}

/// The faulty take no part in finding or mending a fork.
pub fn is_kept_quiet(Sent { from, to, frame }: &Sent) -> bool {
    let is_about_forks = matches!(
        frame,
        Frame::Notice(_) | Frame::Ruling(_) | Frame::MovedOn(_) | Frame::Transition(..)
    );
    is_about_forks && (*from < 2 || *to < 2)
}

pub fn genesis() -> Genesis<Ledger> {
    let mut genesis = crate::rig::genesis(&[100; 4]);
    genesis.params.eaac = Some(DELTA_PRIME);
    genesis.params.epoch_length = EpochLength::Exactly(LENGTH);
    genesis
}

impl Twins {
    pub fn new(genesis: &Genesis<Ledger>) -> Self {
        let sides = [3, 2].map(|absent| {
            let mut net = Network::new(genesis.clone(), 4);
            net[absent].stop();
            net.undelivered = Some(Vec::new());
            net.drop_frames(is_kept_quiet);
            net
        });
        Self { sides, linked: true }
    }

    /// The sides have just been split, and each has finalized another payment from the same funds.
    pub fn after_double_spend() -> Self {
        let mut twins = Self::new(&genesis());
        twins.run_for(DELTA_PRIME * 2);
        twins.linked = false;
        twins.spend_twice();
        twins.run_for(DELTA * 4);
        assert_eq!(twins.payments(), [[1000, 0], [0, 1000]]);
        twins
    }

    pub fn spend_twice(&mut self) {
        for (net, receiver) in self.sides.iter_mut().zip([5, 6]) {
            let chain = net.genesis.id().unwrap();
            net.submit(0, signed(&chain, OWNER, 0, &[transfer(receiver, 1000)]));
        }
    }

    pub fn now(&self) -> Duration {
        self.sides[0].now
    }

    pub fn run_to(&mut self, end: Duration) {
        while self.now() < end {
            self.sides.iter_mut().for_each(|net| net.run_for(MOMENT));
            for side in [0, 1] {
                let packets = self.sides[side].undelivered.replace(Vec::new()).unwrap();
                let (from, now) = (id(CORRECT[side]), self.now());
                for packet in packets.into_iter().filter(|it| self.linked && it.from == from) {
                    self.sides[1 - side].schedule(now, packet);
                }
            }
        }
    }

    pub fn run_for(&mut self, time: Duration) {
        self.run_to(self.now() + time);
    }

    pub fn correct(&self) -> [&Process; 2] {
        [0, 1].map(|side| &self.sides[side][CORRECT[side]])
    }

    pub fn halted(&self) -> [bool; 2] {
        self.correct().map(|process| process.validator().is_halted())
    }

    /// What the two receivers have been paid, at each correct member.
    pub fn payments(&self) -> [[u128; 2]; 2] {
        self.correct().map(|process| {
            [5, 6].map(|who| process.validator().state().account(&id(who)).unwrap().balance().0)
        })
    }

    /// The proof that the first checkpoints of the sides differ, from the certificates of this round.
    pub fn proof(&self, round: Round) -> Fork {
        let [left, right] = self.sides.each_ref().map(|net| -> Certificate {
            let relayed = net.sent.iter().find_map(|sent| match &sent.frame {
                Frame::Certified(votes) if votes.round() == round => Some(votes.clone()),
                _ => None,
            });
            relayed.unwrap_or_else(|| net[0].log().remove(0).certificate)
        });
        assert_eq!([left.round(), right.round()], [round; 2]);
        Fork::new(left, right)
    }

    /// A faulty member shows a proof to both correct ones.
    pub fn release(&mut self, proof: &Fork) {
        let frames = [Frame::Notice(Notice::Proof(Box::new(proof.clone())))];
        self.sides.iter_mut().zip(CORRECT).for_each(|(net, who)| net.inject(1, who, &frames));
    }

    /// Runs past the end of a recovery, and checks that the correct members then go on with one log, without the faulty.
    #[track_caller]
    pub fn assert_recovery(&mut self) {
        self.run_for(DELTA_PRIME * 12);
        self.sides[1].submit(3, "after the recovery");
        self.run_for(DELTA_PRIME);
        let [left, right] = self.correct();
        assert_eq!([left, right].map(|process| process.recoveries().len()), [1, 1]);
        assert_eq!(left.validator().epoch().id(), right.validator().epoch().id());
        assert_eq!(left.validator().head(), right.validator().head());
        assert_eq!(left.count("after the recovery"), 1);
        assert_eq!(slashed(&self.sides[0], 2), [0, 1]);
        assert!(self.payments()[0].iter().sum::<u128>() <= 1000);
    }
}
