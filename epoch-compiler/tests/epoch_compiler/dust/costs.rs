//! What dust members and guests can cost a process.

use certify::{Checkpoint, Sequence};
use epoch_compiler::Limits;
use log_core::Head;
use quit_enhance::Signature;

use super::*;

#[test]
fn paused_messages_that_name_the_largest_payloads_do_not_stay_in_memory() {
    let mut net = with_dust(50);
    let named = vec![store_batches(&mut net, 1)[0]; 127];
    for number in 0..50 {
        let frame = message(&net, dust_id(number), 1, &later(u64::MAX, 0, 127, 0), &named);
        send(&mut net, dust_id(number), &[frame]);
        assert!(buffered(&net) < 40 * MIB, "{} bytes", buffered(&net));
    }
    assert_eq!(net[TARGET].disk.table(Table::Outbox).len(), 50, "each is parked");
    net.finalize(TARGET, "meanwhile");
}

#[test]
fn parked_messages_are_delivered_in_order_once_resumed_even_across_a_reboot() {
    // Member 3 is heavy, so that paying for all this takes it no time.
    let (mut net, sender) = (with_dust(0), id(3));
    let named = vec![store_batches(&mut net, 1)[0]; 40];
    let frames = [
        message(&net, sender, 1, &later(2, 1, 0, 0), &[]),
        message(&net, sender, 2, &later(3, 2, 40, 0), &named),
        message(&net, sender, 3, &later(0, 3, 0, 0), &[]),
    ];
    send(&mut net, sender, &frames);
    assert_eq!(net[TARGET].disk.table(Table::Outbox).len(), 2);
    let mut sent = Vec::new();
    for (transaction, expected) in [("second", &[1][..]), ("third", &[1, 2, 3])] {
        net.run_for(DELTA * 50);
        net.restart(TARGET);
        net.run_for(DELTA);
        // The last message was not acknowledged, so its sender repeats it.
        send(&mut net, sender, &frames[2..]);
        net.submit(0, transaction);
        sent.extend(frames_to(&mut net, sender, DELTA * 50));
        assert_eq!(handled(&sent), expected);
        assert!(buffered(&net) < 40 * MIB);
    }
    net.restart(TARGET);
    net.finalize(TARGET, "after a replay of it all");
    assert_eq!(net[TARGET].warnings, []);
}

/// Each of the first 40 dust members sends a message of a megabyte that it never completes.
fn crowd_the_inboxes(net: &mut Network) {
    for number in 0..40 {
        let lacking = Digest([number as u8; 32]);
        let frames =
            [1, 3].map(|at| message(net, dust_id(number), at, &later(0, 0, 1, MIB), &[lacking]));
        send(net, dust_id(number), &frames);
    }
}

#[test]
fn messages_that_wait_take_little_memory_and_the_largest_still_gets_through() {
    let (mut net, correct) = (with_dust(41), dust_id(40));
    crowd_the_inboxes(&mut net);
    assert!(buffered(&net) < 20 * MIB, "{} bytes", buffered(&net));

    let named = batch("named");
    let largest = later(0, 7, 1, Envelope::MAX_BODY - 64);
    let largest = message(&net, correct, 1, &largest, &[named.digest()]);
    let mut replies = Vec::new();
    while handled(&replies).is_empty() {
        assert!(net.now < Duration::from_secs(120), "it is muted");
        let is_asked = replies.contains(&Frame::Fetch(vec![named.digest()]));
        let frame = if is_asked { Frame::Fetched(named.clone()) } else { largest.clone() };
        replies.extend(send(&mut net, correct, &[frame]));
        replies.extend(frames_to(&mut net, correct, Duration::from_secs(2)));
        assert!(buffered(&net) < 20 * MIB);
    }
    assert_eq!(handled(&replies), [7]);
}

/// How much these members get the target to store in a second, if each offers it 6 MiB.
fn growth(net: &mut Network, members: &[ValidatorId]) -> usize {
    let before = stored(net);
    for round in 0..10 {
        for member in members {
            let numbers = round * 20 + 1..=round * 20 + 20;
            let frames: Vec<_> = numbers
                .map(|at| message(net, *member, at, &later(0, 0, 0, 30 << 10), &[]))
                .collect();
            send(net, *member, &frames);
        }
        net.run_for(DELTA * 10);
    }
    stored(net) - before
}

#[test]
fn the_rate_at_which_a_member_grows_the_journal_follows_its_weight() {
    // A save would cut the journal, and so hide its growth.
    let with_dust = |count| with_dust_and(count, never_saving);
    let serving = Limits::default().serving;
    assert!(growth(&mut with_dust(1), &[id(3)]) > 200 * (30 << 10));
    let one = growth(&mut with_dust(1), &[dust_id(0)]);
    assert!((serving / 512..serving / 200).contains(&one), "{one} bytes");

    // A crowd gets a sixteenth of one peer's rate, and what it may borrow at first.
    let crowd: Vec<_> = (0..60).map(dust_id).collect();
    let all = growth(&mut with_dust(60), &crowd);
    assert!((serving / 32..serving / 6).contains(&all), "{all} bytes");
}

fn forgery(signers: impl Iterator<Item = PermissionedId>, salt: u64) -> Message {
    let forged = |signer: PermissionedId| {
        Signature(dust_key(0).sign(&[&salt.to_be_bytes()[..], &signer.0.to_be_bytes()].concat()).0)
    };
    Message::Check(signers.map(|signer| (signer, forged(signer))).collect())
}

#[test]
fn signatures_that_fail_the_protocols_check_are_charged_to_their_sender() {
    let forgeries: Vec<_> =
        (0..1600).map(|salt| forgery((0..5).map(PermissionedId), salt)).collect();
    let harmless = vec![later(0, 0, 0, 5 * 66); 100];
    assert_eq!(taken(&mut with_dust(1), dust_id(0), &harmless), 100);
    assert_eq!(taken(&mut with_dust(1), dust_id(0), &forgeries), 1);
    let by_heavy = taken(&mut with_dust(1), id(3), &forgeries);
    assert!((50..100).contains(&by_heavy), "{by_heavy} messages");
}

#[test]
fn a_member_is_not_charged_when_its_message_sets_off_the_check_of_anothers_forgery() {
    let mut net = with_dust(2);
    let Message::Check(forged) = forgery((0..5).map(PermissionedId), 0) else { unreachable!() };
    assert_eq!(taken(&mut net, dust_id(0), &[Message::Hold(forged)]), 1);
    assert_eq!(taken(&mut net, dust_id(1), &vec![Message::Check(Vec::new()); 20]), 20);
}

/// Each of these dust members sends junk batches until it has sent 4 MiB.
fn flood_the_pool(net: &mut Network, members: std::ops::Range<usize>, round: usize) {
    for number in members {
        let junk = |part| batch(format!("{number} {round} {part} {}", " ".repeat(MIB - 1024)));
        send(
            net,
            dust_id(number),
            &(0..4).map(|part| Frame::Batch(junk(part))).collect::<Vec<_>>(),
        );
    }
}

#[test]
fn dust_fills_little_of_the_pool_and_a_correct_light_member_gets_its_turn() {
    let mut genesis =
        endless(genesis_with(&[HEAVY; 4], Config { starve_clients: true, ..Config::default() }));
    seat_dust(&mut genesis, 31, 1);
    let mut net = Network::new(genesis, 2);
    net[0].stop();
    // Guests and members fill the shared room first, and then only turns are left.
    flood_the_pool(&mut net, 0..8, 0);
    let pending = |net: &Network| net[TARGET].validator().pending();
    let before = pending(&net);
    flood_the_pool(&mut net, 8..9, 0);
    let correct = Frame::Batch(batch(vec![1; MIB / 2]));
    let with_one_more = pending(&net);
    assert!(with_one_more <= before + 2, "a member takes one turn at a time");
    send(&mut net, dust_id(30), std::slice::from_ref(&correct));
    assert_eq!(pending(&net), with_one_more + 1);

    flood_the_pool(&mut net, 9..30, 0);
    assert!(pending(&net) <= 33 + 8, "{} batches", pending(&net));
    let before = pending(&net);
    send(&mut net, id(3), &[Frame::Batch(batch(vec![2; MIB / 2]))]);
    assert_eq!(pending(&net), before + 1, "a heavy member has room of its own");
}

#[test]
fn a_sealer_does_not_send_every_batch_to_every_dust_member() {
    let mut net = with_dust(200);
    net.packet_sizes.clear();
    net.finalize(TARGET, vec![1; 200 << 10]);
    let sent: usize = net.packet_sizes.iter().sum();
    assert!(sent < 2 * MIB, "{sent} bytes");
}

#[test]
fn a_crowd_of_dust_that_asks_for_the_log_at_once_is_not_all_served_in_one_step() {
    let mut net = with_dust(200);
    store_batches(&mut net, 2);
    let bytes = net.header(0).with(&[Frame::Request(Sequence(1))]);
    let requests = (0..200).map(dust_id).chain([id(3)]);
    let requests = requests.map(|from| Packet { from, to: id(TARGET), bytes: bytes.clone() });
    let answers = net.exchange(TARGET, requests.collect());
    let held: usize = answers.iter().map(|packet| packet.bytes.len()).sum();
    assert!(held < 30 * MIB, "{held} bytes");
    assert!(answers.iter().any(|packet| packet.to == id(3) && packet.bytes.len() > 2_000_000));
}

#[test]
fn frames_for_a_later_epoch_are_buffered_by_weight() {
    let mut net = with_dust(40);
    for member in (0..40).map(dust_id).chain([id(3)]) {
        let before = buffered(&net);
        let mut frame = message(&net, member, 1, &later(0, 0, 0, MIB), &[]);
        let Frame::Message { epoch, .. } = &mut frame else { unreachable!() };
        *epoch = Epoch(2);
        send(&mut net, member, &[frame]);
        assert!(member != id(3) || buffered(&net) > before);
    }
    assert!(buffered(&net) < 19 * MIB, "{} bytes", buffered(&net));
}

#[test]
fn a_light_members_votes_are_collected_only_a_little_ahead() {
    let mut net = with_dust(1);
    let epoch = net[TARGET].validator().epoch().clone();
    // Two votes for one checkpoint give a proof of guilt only if they are collected.
    let mut accuses = |member, key, sequence| {
        let votes = [1, 2].map(|root| {
            let head = Head { len: 1, root: Digest([root; 32]) };
            let checkpoint =
                Checkpoint { epoch: Epoch(1), sequence: Sequence(sequence), head, closing: None };
            Frame::Vote(checkpoint.sign(certify::Round::Vote, &epoch, &key))
        });
        let before = net[TARGET].validator().pending();
        send(&mut net, member, &votes);
        net[TARGET].validator().pending() > before
    };
    assert!(!accuses(dust_id(0), dust_key(0), 33));
    assert!(accuses(dust_id(0), dust_key(0), 32));
    assert!(accuses(id(3), signing_key(3), 256));
}

#[test]
fn a_guests_forged_comparisons_are_charged_as_forgeries() {
    let mut net = with_dust(0);
    net.finalize(0, "one");
    let real = net[0].log().remove(0).certificate;
    let (root, mut encoded) = (real.checkpoint().head.root.0, postcard::to_stdvec(&real).unwrap());
    let place = encoded.windows(32).position(|bytes| bytes == root).unwrap();
    encoded[place] ^= 1;
    let mut is_served_after = |guest: u8, certificate| {
        let compare = Frame::Compare { agreed: Sequence(1), differs: Sequence(1), certificate };
        let frames = [vec![compare; 100], vec![Frame::Request(Sequence(1))]].concat();
        net.run_for(EPOCH);
        let replies = send(&mut net, ValidatorId([guest; 32]), &frames);
        replies.iter().any(|frame| matches!(frame, Frame::Segment(_)))
    };
    assert!(is_served_after(1, real));
    assert!(!is_served_after(2, postcard::from_bytes(&encoded).unwrap()));
}

#[test]
fn a_guest_pays_for_the_keys_that_its_frames_make_a_process_decode() {
    let mut net = with_dust(1000);
    let members = net[TARGET].validator().epoch().members().clone();
    let restart = Some(certify::Succession {
        members,
        protocol: Digest::default(),
        state: Digest::default(),
    });
    let verdict = certify::Verdict { epoch: Epoch(9), proofs: Vec::new(), restart };
    let ruling = Frame::Ruling(Box::new(certify::Ruling { verdict, signatures: Vec::new() }));
    let mut is_read_to_the_end = |guest: u8, rulings| {
        let frames = [vec![ruling.clone(); rulings], vec![Frame::AskStanding]].concat();
        net.run_for(DELTA * 20);
        let replies = send(&mut net, ValidatorId([guest; 32]), &frames);
        replies.iter().any(|frame| matches!(frame, Frame::Standing(_)))
    };
    assert!(is_read_to_the_end(1, 2));
    assert!(!is_read_to_the_end(2, 20));
}

#[test]
fn paused_messages_for_different_local_ids_are_all_counted() {
    let mut genesis = endless(genesis(&[30; 4]));
    genesis.params.protocol.mapping = stake::Mapping::PerUnit;
    let mut net = Network::new(genesis, 3);
    net.run_for(DELTA);
    let mut replies = Vec::new();
    for number in 1..=30 {
        let mut frame = message(&net, id(3), number, &later(u64::MAX, 0, 0, 3 * MIB), &[]);
        let Frame::Message { envelope, .. } = &mut frame else { unreachable!() };
        envelope.from = PermissionedId(90);
        envelope.to = Some(PermissionedId(29 + number as u32));
        replies.extend(send(&mut net, id(3), &[frame]));
        replies.extend(frames_to(&mut net, id(3), DELTA * 4));
    }
    let (held, counted) = (acked(&replies) as usize * 3, buffered(&net) / MIB);
    assert!(0 < held && held <= counted, "{held} MiB are paused, and {counted} MiB counted");
    assert!(held < 30, "{held} of the 90 MiB were taken");
}

fn junk(member: usize, count: usize) -> Vec<Digest> {
    let digest = |number: usize| {
        let mut bytes = [7; 32];
        bytes[..8].copy_from_slice(&(member << 20 | number).to_be_bytes());
        Digest(bytes)
    };
    (0..count).map(digest).collect()
}

#[test]
fn asking_again_for_batches_that_never_come_is_charged() {
    let mut net = with_dust(1000);
    for number in 0..30 {
        let frame = message(&net, dust_id(number), 1, &later(0, 0, 0, 0), &junk(number, 16_384));
        send(&mut net, dust_id(number), &[frame]);
        step(&mut net, id(0), Duration::from_millis(300));
    }
    let mut sent = 0;
    for _ in 0..25 {
        net.now += DELTA * 4;
        let packets = net.exchange(TARGET, Vec::new());
        let packets = packets.iter().filter(|it| (dust_id(0)..dust_id(30)).contains(&it.to));
        sent += packets.map(|it| it.bytes.len()).sum::<usize>();
    }
    assert!(sent < 8 * MIB, "30 silent dust members are sent {} MiB a second", sent / MIB);
}

#[derive(Default)]
struct Counter(std::sync::atomic::AtomicUsize);

impl certify::SignatureCache for Counter {
    fn recall(&self, _: &Digest) -> bool {
        self.0.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        false
    }

    fn remember(&self, _: Digest) {}
}

/// A certificate that the first `signers` of 1,004 members have not signed.
fn forged(sequence: u64, root: u8, signers: usize) -> certify::Certificate {
    let head = log_core::Head { len: 1, root: Digest([root; 32]) };
    let checkpoint =
        certify::Checkpoint { epoch: Epoch(1), sequence: Sequence(sequence), head, closing: None };
    let mut bitmap = vec![0_u8; 126];
    (0..signers).for_each(|at| bitmap[at / 8] |= 1 << (at % 8));
    let signatures = vec![dust_key(0).sign(b"other"); signers];
    let fields = (checkpoint, certify::Round::Vote, bitmap, signatures);
    postcard::from_bytes(&postcard::to_stdvec(&fields).unwrap()).unwrap()
}

/// How many signatures the target checks in one step, if this many of 1,000 dust members send it these frames.
fn checks(senders: usize, frames: &[Frame]) -> usize {
    let mut genesis = endless(genesis(&[HEAVY; 4]));
    seat_dust(&mut genesis, 1000, 1);
    let counter = std::sync::Arc::new(Counter::default());
    let mut target = options(&[TARGET]);
    target.signature_cache = Some(counter.clone());
    let mut net = Network::of(genesis, [options(&[0]), target]);
    net.run_for(DELTA);
    let bytes = net.header(0).with(frames);
    let packet = |it| Packet { from: dust_id(it), to: id(TARGET), bytes: bytes.clone() };
    net.exchange(TARGET, (0..senders).map(packet).collect());
    counter.0.load(std::sync::atomic::Ordering::Relaxed)
}

#[test]
fn forged_proofs_from_a_crowd_are_not_all_checked_in_one_step() {
    let certificates = [1, 2].map(|root| forged(1, root, 1004));
    let proof = Box::new(certify::Fork { certificates, witness: None });
    let frames = [Frame::Notice(epoch_compiler::wire::Notice::Proof(proof))];
    let [few, many] = [20, 100].map(|senders| checks(senders, &frames));
    assert!(many < 2 * few, "{few} signatures for 20 senders, and {many} for 100");
}

#[test]
fn a_run_of_forged_segments_is_admitted_at_the_price_of_all_its_certificates() {
    let segment = |sequence, signers| {
        let certificate = forged(sequence, 1, signers);
        Frame::Segment(epoch_compiler::Segment { certificate, batches: Vec::new() })
    };
    let frames = [segment(1, 3), segment(2, 1004), segment(3, 1004)];
    let [few, many] = [20, 100].map(|senders| checks(senders, &frames));
    assert!(many < 2 * few, "{few} signatures for 20 senders, and {many} for 100");
}

#[test]
fn a_message_on_disk_is_not_read_for_peers_that_cannot_pay_for_it() {
    let config = Config { padding: MIB, ..Config::default() };
    let mut genesis = endless(genesis_with(&[HEAVY; 4], config));
    seat_dust(&mut genesis, 200, 1);
    let mut net = Network::new(genesis, 3);
    (0..6).for_each(|number| net.finalize(0, format!("{number}")));
    net.restart(0);
    net[0].disk.bytes_read.set(0);
    let sent: usize = net.exchange(0, Vec::new()).iter().map(|it| it.bytes.len()).sum();
    let read = net[0].disk.bytes_read.get();
    assert!(read < 2 * sent + 10 * MIB, "one step reads {} MiB to send {}", read / MIB, sent / MIB);
}

#[test]
fn parking_survives_a_power_cut_at_any_write() {
    for loss in [Loss::Nothing, Loss::TornTail, Loss::Everything] {
        for fuse in 0..45 {
            let (mut net, sender) = (with_dust(0), id(3));
            let named = vec![store_batches(&mut net, 1)[0]; 40];
            let frames = [
                message(&net, sender, 1, &later(2, 1, 0, 0), &[]),
                message(&net, sender, 2, &later(3, 2, 40, 0), &named),
                message(&net, sender, 3, &later(0, 3, 0, 0), &[]),
            ];
            let mut writes = 0;
            net[TARGET].disk.fail_at(move |_| {
                writes += 1;
                writes > fuse
            });
            let mut sent = Vec::new();
            for round in 0..8 {
                sent.extend(send(&mut net, sender, &frames));
                if round == 1 || round == 3 {
                    net.submit(0, format!("{round}"));
                }
                sent.extend(frames_to(&mut net, sender, DELTA * 50));
                if !net[TARGET].is_up() {
                    net[TARGET].disk.cut_power(loss);
                    net.restart(TARGET);
                }
            }
            let ack = Frame::Ack(Epoch(1), 0);
            for _ in 0..10 {
                let mut last = sent.iter().filter_map(|it| match it {
                    Frame::Message { number, .. } => Some(Frame::Ack(Epoch(1), *number)),
                    _ => None,
                });
                let last = last.next_back().unwrap_or(ack.clone());
                sent.extend(send(&mut net, sender, &[last]));
            }
            assert_eq!(handled(&sent), [1, 2, 3], "{loss:?} at write {fuse}");
            assert!(net[TARGET].is_validating(), "{loss:?} at write {fuse}");
            assert_eq!(net[TARGET].warnings, [], "{loss:?} at write {fuse}");
        }
    }
}
