//! Member 0 alone, while the test speaks for the others. Members 1 and 2 fork epoch 1, and member 3 is correct.

use certify::{Epoch, Fork, Round, Verdict};
use stake::MemberIndex;

use super::*;
use crate::Warning;
use crate::fixture::{DELTA, Fixture, certificate, checkpoint, identity, link, options};
use crate::ledger::Ledger;
use crate::wire::{Frame, Notice, Testimony};

/// In Δ.
const DELTA_PRIME: u32 = 20;
/// There are three rounds of 2Δ′.
const BROADCAST: u32 = 6 * DELTA_PRIME;

struct Member {
    fixture: Fixture,
    chain: Chain<Ledger>,
    keyring: Keyring,
    peers: Peers,
    forks: Forks,
}

impl Member {
    fn open(mut fixture: Fixture) -> Self {
        let chain = fixture.chain(Some(DELTA * DELTA_PRIME));
        let mut peers = fixture.net(&chain).peers;
        let keyring = fixture.step(|io| Keyring::open(&mut options(), false, io).unwrap());
        let context = ForkContext { chain: &chain, keyring: &keyring, peers: &mut peers };
        let forks = fixture.step(|io| Forks::restore(&context, io).unwrap());
        Self { fixture, chain, keyring, peers, forks }
    }

    /// Takes in frames from member 3 after this many Δ.
    fn hear(&mut self, deltas: u32, frames: impl IntoIterator<Item = Frame>) {
        let Self { fixture, chain, keyring, peers, forks } = self;
        let context = &mut ForkContext { chain, keyring, peers };
        fixture.step_after(deltas, |io| {
            frames
                .into_iter()
                .for_each(|frame| forks.receive(link(3), frame, context, io).unwrap());
            forks.end_step(context, io).unwrap();
        });
    }

    fn proof(&self, round: Round) -> Fork {
        let side =
            |root, signers| certificate(round, checkpoint(1, root), signers, &self.chain.epoch);
        Fork::new(side(1, [0, 1, 2]), side(2, [1, 2, 3]))
    }

    fn testimony_of_3(&self, proof: Fork) -> Frame {
        let mut testimony = Testimony { proof, timely: true, signatures: Vec::new() };
        let message = testimony.signed_bytes(MemberIndex(3), &self.chain.epoch);
        testimony.signatures.push((MemberIndex(3), identity(3).signing_key.sign(&message)));
        Frame::Notice(Notice::Testimony(Box::new(testimony)))
    }

    /// Member 3's assent to the verdict that member 0 has just assented to, if it has.
    fn echo_assent(&self) -> Option<Frame> {
        self.fixture.sent.iter().find_map(|(_, frame)| {
            let Frame::Notice(Notice::Assent(epoch, _, digest, _)) = frame else { return None };
            let signature =
                identity(3).signing_key.sign(&Verdict::signed_bytes(digest, &self.chain.epoch));
            Some(Frame::Notice(Notice::Assent(*epoch, MemberIndex(3), *digest, signature)))
        })
    }
}

fn notice(proof: Fork) -> Frame {
    Frame::Notice(Notice::Proof(Box::new(proof)))
}

#[test]
fn a_false_proof_halts_nothing_and_is_not_acknowledged() {
    let mut member = Member::open(Fixture::default());
    let [certificate, _] = member.proof(Round::Vote).certificates;
    member.hear(0, [notice(Fork::new(certificate.clone(), certificate))]);
    assert!(!member.forks.halts() && member.fixture.sent.is_empty());
}

#[test]
fn two_timely_testimonies_and_two_assents_restart_the_epoch_even_across_restarts_of_the_process() {
    let mut member = Member::open(Fixture::default());
    member.hear(0, [member.testimony_of_3(member.proof(Round::Vote))]);
    assert_eq!(member.fixture.output.warnings, [Warning::Halted(Epoch(1))]);
    let mut member = Member::open(member.fixture);
    member.hear(BROADCAST, []);
    assert!(member.forks.halts() && member.echo_assent().is_none());
    member.hear(1, []);
    member.hear(0, member.echo_assent());
    let mut member = Member::open(member.fixture);
    let ruling = member.forks.take_restart().unwrap();
    assert_eq!(ruling.verify(&member.chain.epoch), Ok(()));
    assert_eq!(ruling.verdict.accused(), [1, 2].map(MemberIndex).into());
}

#[test]
fn without_the_others_testimony_a_weak_proof_is_dismissed_and_a_conclusive_one_never_is() {
    for (round, stays_halted) in [(Round::Vote, false), (Round::Confirm, true)] {
        let mut member = Member::open(Fixture::default());
        member.hear(0, [notice(member.proof(round))]);
        member.hear(BROADCAST + 1, []);
        assert_eq!(member.echo_assent().is_none(), stays_halted);
        member.hear(0, member.echo_assent());
        assert_eq!(member.forks.halts(), stays_halted);
        assert_eq!(member.forks.take_evidence().is_empty(), stays_halted);
        assert_eq!(Member::open(member.fixture).forks.halts(), stays_halted);
    }
}

#[test]
fn votes_that_conflict_with_stored_ones_halt_and_cannot_be_confirmed() {
    let mut member = Member::open(Fixture::default());
    let [first, second] = member.proof(Round::Vote).certificates;
    member.hear(0, [Frame::Certified(first)]);
    let Member { mut fixture, chain, keyring, mut peers, mut forks } = Member::open(member.fixture);
    assert!(!forks.halts());
    let context = ForkContext { chain: &chain, keyring: &keyring, peers: &mut peers };
    assert!(fixture.step(|io| forks.store_votes(second, &context, io).unwrap()).is_none());
    assert!(forks.halts());
}
