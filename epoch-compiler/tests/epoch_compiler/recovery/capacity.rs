//! The broadcasts among many members. Besides the usual cast there are faulty *dust* members with one unit of stake
//! each, which the tests play.

use std::time::Duration;

use certify::{Certificate, EpochCommittee, Fork, Round};
use epoch_compiler::wire::{Frame, Notice, Testimony};
use epoch_compiler::{Limits, Packet};

use super::plot::*;
use crate::rig::*;

const DELTA_PRIME: Duration = DELTA.saturating_mul(20);

/// The correct members, who are halted from now on by the proof that comes with them.
fn halted_among(dust: usize, serving: usize) -> (Network, EpochCommittee, Fork) {
    let mut genesis = eaac(&STAKES.map(|stake| stake * 1_000_000_000 + 1));
    genesis.params.eaac = Some(DELTA_PRIME);
    seat_dust(&mut genesis, dust, 1);
    let mut processes: Vec<_> = (0..STAKES.len()).map(|who| options(&[who])).collect();
    processes.iter_mut().for_each(|options| options.limits.serving = serving);
    let mut net = Network::of(genesis, processes);
    FAULTY.iter().for_each(|who| net[*who].stop());
    let epoch = current(&net);
    let proof = fork(&net, &epoch);
    release(&mut net, Duration::ZERO, &CORRECT, &proof);
    (net, epoch, proof)
}

/// The same certificate, which these dust members have signed too.
fn joined_by(dust: &[usize], certificate: &Certificate, epoch: &EpochCommittee) -> Certificate {
    let checkpoint = certificate.checkpoint();
    let mut signed: Vec<_> = certificate.signatures().map(|(member, it)| (member, *it)).collect();
    for number in dust {
        let member = epoch.committee().member(&dust_id(*number)).unwrap();
        signed.push((member, checkpoint.sign(Round::Vote, epoch, &dust_key(*number)).signature));
    }
    signed.sort_by_key(|(member, _)| *member);
    let mut bitmap = vec![0u8; epoch.committee().size().div_ceil(8)];
    signed.iter().for_each(|(member, _)| bitmap[member.index() / 8] |= 1 << (member.0 % 8));
    let signatures: Vec<_> = signed.into_iter().map(|(_, signature)| signature).collect();
    let encoded = postcard::to_stdvec(&(checkpoint, Round::Vote, bitmap, signatures)).unwrap();
    postcard::from_bytes(&encoded).unwrap()
}

/// Each dust member testifies to one correct member, with a proof that also names itself.
fn testify_as_dust(net: &mut Network, dust: usize, epoch: &EpochCommittee, proof: &Fork) {
    for number in 0..dust {
        let [a, b] = proof.certificates.each_ref().map(|it| joined_by(&[number], it, epoch));
        let member = epoch.committee().member(&dust_id(number)).unwrap();
        let mut value = Testimony { proof: Fork::new(a, b), timely: true, signatures: Vec::new() };
        value.signatures.push((member, dust_key(number).sign(&value.signed_bytes(member, epoch))));
        let bytes = net.header(0).with(&[Frame::Notice(Notice::Testimony(Box::new(value)))]);
        net.inject_packet(Packet { from: dust_id(number), to: id(number % CORRECT.len()), bytes });
    }
}

/// Whether each correct member has relayed the testimony of this many others.
fn have_relayed(net: &Network, count: usize) -> bool {
    CORRECT.iter().all(|who| {
        let members = net.sent.iter().filter_map(|sent| match &sent.frame {
            Frame::Notice(Notice::Testimony(value)) if sent.from == *who => {
                Some(value.signatures[0].0)
            }
            _ => None,
        });
        members.collect::<std::collections::BTreeSet<_>>().len() == count + 1
    })
}

#[test]
fn the_testimony_of_hundreds_of_members_late_in_a_round_reaches_all_within_delta_prime() {
    const DUST: usize = 300;
    let (mut net, epoch, proof) = halted_among(DUST, Limits::default().serving);
    net.run_for(DELTA_PRIME * 2 - DELAY - MOMENT);
    testify_as_dust(&mut net, DUST, &epoch, &proof);
    net.run_for(DELTA_PRIME);
    assert!(have_relayed(&net, DUST + CORRECT.len() - 1));
}

#[test]
fn members_with_hardly_any_budget_for_each_other_still_sign_one_verdict() {
    const DUST: usize = 12;
    let (mut net, epoch, proof) = halted_among(DUST, 64 << 10);
    net.run_for(DELTA_PRIME * 2 - DELAY - MOMENT);
    testify_as_dust(&mut net, DUST, &epoch, &proof);
    net.run_until(|net| CORRECT.iter().all(|who| net[*who].recoveries().len() == 1));
    assert_eq!(assented(&net, &epoch).len(), 1);
    assert_eq!(net[0].recoveries()[0].verdict.accused().len(), GUILTY.len() + DUST);
}

#[test]
fn a_silent_member_is_sent_one_window_of_the_testimony_and_not_all_of_it_again_and_again() {
    const DUST: usize = 200;
    let (mut net, epoch, proof) = halted_among(DUST, Limits::default().serving);
    testify_as_dust(&mut net, DUST, &epoch, &proof);
    net.run_for(DELTA_PRIME * 2);
    net.undelivered = Some(Vec::new());
    // Repeats are 16Δ apart by now.
    net.run_for(DELTA * 16);
    let undelivered = net.undelivered.take().unwrap();
    let repeated = undelivered.iter().filter(|it| (it.from, it.to) == (id(0), dust_id(0)));
    let bytes: usize = repeated.map(|packet| packet.bytes.len()).sum();
    assert!((60 << 10..70 << 10).contains(&bytes), "{bytes} bytes");
}

#[test]
fn a_member_that_forges_notices_is_not_heard_for_a_while_and_the_others_are() {
    let (mut net, epoch, proof) = halted_among(0, 64 << 10);
    let genuine = |who| Notice::Testimony(Box::new(testimony(&epoch, &proof, true, &[who])));
    let mut forged = testimony(&epoch, &proof, true, &[4]);
    forged.timely = false;
    let frames = [Notice::Testimony(Box::new(forged)), genuine(4)].map(Frame::Notice);
    net.inject(4, 0, &frames);
    net.inject(5, 0, &[Frame::Notice(genuine(5))]);
    net.run_for(DELTA);
    let noted = |who| {
        let acknowledgement = Frame::Noted(genuine(who).digest());
        net.sent
            .iter()
            .any(|sent| (sent.from, sent.to) == (0, who) && sent.frame == acknowledgement)
    };
    assert_eq!([noted(4), noted(5)], [false, true]);
}
