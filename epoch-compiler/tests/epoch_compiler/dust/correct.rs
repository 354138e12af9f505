//! What the budgets must not do to correct members and followers, however light they are and whoever floods.

use certify::Sequence;
use epoch_compiler::Limits;
use quit_enhance::Signature;

use super::*;

#[test]
fn dust_cannot_keep_the_reserve_empty_against_a_correct_members_small_message() {
    let (mut net, correct) = (with_dust(1000), dust_id(999));
    let named = vec![store_batches(&mut net, 1)[0]; 127];
    for number in 0..20 {
        let frame = message(&net, dust_id(number), 1, &later(u64::MAX, 0, 127, 0), &named);
        send(&mut net, dust_id(number), &[frame]);
    }
    net.finalize(0, "a decision resumes everyone");
    let (start, small) = (net.now, message(&net, correct, 1, &later(0, 7, 0, 700), &[]));
    let mut replies = send(&mut net, correct, &[small]);
    while handled(&replies).is_empty() && net.now < start + Duration::from_secs(400) {
        replies.extend(step(&mut net, correct, Duration::from_millis(500)));
    }
    assert!(net.now - start < Duration::from_secs(10), "700 bytes waited {:?}", net.now - start);
}

#[test]
fn a_proposal_of_one_of_a_hundred_equal_members_arrives_in_time_if_its_batches_are_fetched() {
    let mut genesis = endless(genesis(&[HEAVY; 4]));
    seat_dust(&mut genesis, 96, HEAVY);
    let delta = Duration::from_secs(1);
    genesis.params.delta = delta;
    let (mut net, leader) = (Network::new(genesis, 2), dust_id(0));
    net.run_for(delta);
    let batches: Vec<_> = (0..16).map(|number| batch(vec![number; 250_000])).collect();
    let digests: Vec<_> = batches.iter().map(Batch::digest).collect();
    let (start, proposal) = (net.now, message(&net, leader, 1, &later(0, 7, 16, 0), &digests));
    let (mut replies, mut served) = (send(&mut net, leader, &[proposal]), 0);
    while handled(&replies).is_empty() {
        assert!(net.now < delta * 500);
        let asked = |batch: &&Batch| {
            replies.iter().any(|it| matches!(it, Frame::Fetch(d) if d.contains(&batch.digest())))
        };
        let answer: Vec<_> = batches.iter().filter(asked).cloned().map(Frame::Fetched).collect();
        served += answer.len();
        replies = if answer.is_empty() {
            step(&mut net, leader, delta / 10)
        } else {
            send(&mut net, leader, &answer)
        };
    }
    assert!(net.now - start <= delta * 3, "4 MB took {:?}, {served} batches sent", net.now - start);
}

fn genuine(net: &Network, member: usize) -> (PermissionedId, Signature) {
    let signer = inner_id(net, id(member));
    let epoch = net[TARGET].validator().epoch();
    let bytes = epoch.signed_bytes(certify::Purpose::Inner, &[&signer.0.to_be_bytes(), b""]);
    (signer, Signature(signing_key(member).sign(&bytes).0))
}

#[test]
fn a_member_is_not_charged_for_forgeries_that_copy_its_signature() {
    let taken_after = |copies: u32| {
        let mut net = with_dust(300);
        let (signer, signature) = genuine(&net, 3);
        let held = (4..4 + copies).map(|id| (PermissionedId(id), signature)).collect();
        assert_eq!(taken(&mut net, dust_id(0), &[Message::Hold(held)]), 1);
        let mut messages = vec![Message::Seen(0); 20];
        messages[0] = Message::Check(vec![(signer, signature)]);
        let frames: Vec<_> =
            (1..).zip(&messages).map(|(at, it)| message(&net, id(3), at, it, &[])).collect();
        let mut replies = send(&mut net, id(3), &frames);
        replies.extend(frames_to(&mut net, id(3), DELTA * 2));
        acked(&replies)
    };
    assert_eq!(taken_after(0), 20);
    assert_eq!(taken_after(300), 20, "of a heavy, correct member's messages");
}

/// Gives every process this `serving`.
fn network(stakes: &[u128], count: usize, serving: usize) -> Network {
    let processes = (0..count).map(|who| {
        let mut options = options(&[who]);
        options.limits.serving = serving;
        options
    });
    let mut net = Network::of(endless(genesis(stakes)), processes);
    net.run_for(DELTA);
    net
}

#[test]
fn a_light_member_that_becomes_needed_has_no_backlog_of_old_votes() {
    // The light member gets 8 KiB a second, as it does by default in a committee of 1,024.
    let mut net = network(&[HEAVY, HEAVY, HEAVY, 1], 4, 2 * MIB);
    for number in 0..300 {
        net.submit(0, format!("{number}"));
        net.run_for(DELTA);
    }
    net.run_for(DELTA * 5);
    net[2].stop();
    let (start, before) = (net.now, net[0].sequence());
    let bound = net[0].entered[0].1.pace.unwrap().liveness_bound;
    net.submit(0, "now it is needed");
    net.run_until(|net| net[0].sequence() > before);
    assert!(
        net.now - start <= bound,
        "{:?} after {before} checkpoints; ℓ is {bound:?}",
        net.now - start
    );
}

#[test]
fn a_burst_of_decisions_is_final_in_time_when_light_members_are_needed() {
    let time = |stakes: &[u128]| {
        let mut net = network(stakes, 4, Limits::default().serving);
        let frames: Vec<_> = (0..120).map(|it| Frame::Batch(batch(format!("{it}")))).collect();
        let start = net.now;
        net.inject(1, 0, &frames);
        net.run_until(|net| net[0].sequence() >= 120);
        net.now - start
    };
    let (even, light) = (time(&[1; 5]), time(&[HEAVY, HEAVY, 1, 1, HEAVY]));
    assert!(light <= even * 3, "{light:?}, against {even:?} with even stakes");
}

#[test]
fn a_message_parked_for_one_seat_does_not_hold_back_earlier_ones_for_another() {
    let mut net = Network::of(endless(genesis(&[1; 4])), [options(&[0]), options(&[1, 2])]);
    net.run_for(DELTA);
    let named = vec![store_batches(&mut net, 1)[0]; 5];
    let frames = [
        message(&net, id(3), 1, &later(0, 1, 0, 0), &[]),
        message(&net, id(3), 2, &later(2, 2, 5, 0), &named),
    ];
    net.inject(3, 1, &frames);
    net.run_for(DELTA);
    net.inject(3, 2, &frames[..1]);
    net.run_for(DELTA * 100);
    let is_taken =
        |sent: &Sent| (sent.from, sent.to) == (2, 3) && matches!(sent.frame, Frame::Ack(..));
    assert!(net.sent.iter().any(is_taken), "seat 2 has paused nothing, and gets nothing");
}

#[test]
fn a_trickle_of_forgeries_does_not_starve_every_guest() {
    let mut net = with_dust(1000);
    net.finalize(0, "one");
    let real = net[0].log().remove(0).certificate;
    let (root, mut encoded) = (real.checkpoint().head.root.0, postcard::to_stdvec(&real).unwrap());
    let place = encoded.windows(32).position(|bytes| bytes == root).unwrap();
    encoded[place] ^= 1;
    let certificate = postcard::from_bytes(&encoded).unwrap();
    let forged = [Frame::Compare { agreed: Sequence(1), differs: Sequence(1), certificate }];
    let (mut served, size) = (0, net.header(0).with(&forged).len());
    for round in 0..400_usize {
        net.now += Duration::from_millis(1);
        send(&mut net, ValidatorId([(round % 32) as u8; 32]), &forged);
        net.now += Duration::from_millis(1);
        if round % 20 == 19 {
            let replies = send(&mut net, id(STRANGER), &[Frame::Request(Sequence(1))]);
            served += usize::from(replies.iter().any(|it| matches!(it, Frame::Segment(_))));
        }
    }
    assert!(served >= 10, "{served} of 20 requests are served, for {size} bytes every 2 ms");
}
