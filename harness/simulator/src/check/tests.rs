//! Each check fails on the output that it is there to catch.

use std::time::Duration;

use certify::{Collector, Round, Sequence};
use epoch_compiler::wire::Frame;
use epoch_compiler::{Finalized, MemoryStore, Output, Packet, Segment, Validator};
use log_core::{Batch, Digest, Tree};
use stake::MemberIndex;

use super::Observer;
use super::transactions::{FORGET_EVERY, Transactions};
use crate::sim::audit::Audit;
use crate::world::{Setting, World, client::Client};
use crate::{Catalog, Churn, Claim, EpochLength, Scenario};

const ZERO: Duration = Duration::ZERO;

/// A lone validator and a follower.
fn world() -> World {
    let scenario =
        Scenario { validators: Some(1), followers: 1, churn: Churn::None, ..Scenario::default() };
    let setting = Setting {
        delta: Duration::from_millis(100),
        epoch_length: EpochLength::Full,
        eaac: None,
        faulty: 0.0,
        forks_expected: false,
    };
    World::new(
        &scenario,
        &crate::world::Lineup::new(&Catalog::reference(), &scenario).unwrap(),
        &setting,
    )
    .unwrap()
}

/// The validator's outputs as it finalizes two transactions, and then as it closes the epoch.
fn outputs(world: &World) -> [Output; 3] {
    let (catalog, mut store) = (Catalog::reference(), MemoryStore::default());
    let registry = &catalog.find("protocol", None).unwrap().registry;
    let mut validator =
        Validator::open(&world.genesis, registry, world.options(0), &mut store, ZERO).unwrap();
    let mut client = Client::new(0, world.tx_size);
    [0, 0, 1000].map(|seconds| {
        if seconds == 0 {
            assert!(client.submit(&mut validator));
        }
        validator.step(Duration::from_secs(seconds), [], &mut store).unwrap().sync().unwrap()
    })
}

/// The claims that fail when `script` shows the checkers some outputs.
fn failures(script: impl FnOnce(&World, [Output; 3], &mut Observer, &mut Audit)) -> Vec<Claim> {
    let (world, events) = (world(), &mut drop);
    let mut observer = Observer::new(&world, None, events).unwrap();
    let mut audit = Audit::new(&world, &[], Default::default(), &mut observer);
    observer.transactions.submit(0, 2, ZERO);
    script(&world, outputs(&world), &mut observer, &mut audit);
    audit.finish(&mut observer);
    observer.report().unwrap().failures.into_iter().map(|failure| failure.claim).collect()
}

fn show(outputs: &[Output], seconds: u64, observer: &mut Observer, audit: &mut Audit) {
    for output in outputs {
        observer.observe(0, Duration::from_secs(seconds), output);
        audit.observe(0, (Duration::from_secs(seconds), ZERO), output, observer);
    }
}

/// `finalized` with `batch` in place of its entries, certified after the entries `before`.
fn forge(world: &World, finalized: &Finalized, before: &[Digest], batch: Batch) -> Finalized {
    let (mut forged, epoch) = (finalized.clone(), &world.first_epoch);
    let mut checkpoint = *finalized.segment.certificate.checkpoint();
    checkpoint.head = before.iter().chain(batch.ids()).copied().collect::<Tree>().head();
    let mut collector = Collector::new(Round::Vote, epoch, Sequence(1));
    collector
        .add(
            MemberIndex(0),
            checkpoint.sign(Round::Vote, epoch, &world.actors[0].identity.signing_key),
        )
        .unwrap();
    (forged.segment.certificate, forged.segment.batches) =
        (collector.certify(&checkpoint).unwrap(), vec![batch]);
    forged
}

#[test]
fn a_sound_run_fails_nothing() {
    let failed = failures(|_, outputs, observer, audit| {
        show(&outputs[..2], 0, observer, audit);
        show(&outputs[2..], 1000, observer, audit);
        assert_eq!((observer.transactions.finalized, observer.closed_epochs()), (2, 1));
    });
    assert_eq!(failed, []);
}

#[test]
fn a_failure_is_printed_even_if_its_claim_was_not_expected_to_apply() {
    let (world, events) = (world(), &mut drop);
    let mut observer = Observer::new(&world, None, events).unwrap();
    assert!(!observer.checked.contains(&Claim::Accountability));
    let failure = Claim::Accountability.failed("a proof names too few");
    observer.fail(failure.clone());
    let text = observer.report().unwrap().to_string();
    assert!(text.contains(&format!("FAILED  {failure}")), "{text}");
}

#[test]
fn an_output_that_goes_back_is_a_roll_back() {
    let failed = failures(|_, outputs, observer, audit| {
        show(&outputs[..2], 0, observer, audit);
        observer.finalize(0, ZERO, &outputs[0].finalized[0]);
    });
    assert_eq!(failed, [Claim::NoRollBack]);
}

#[test]
fn another_certified_log_is_a_divergence() {
    let failed = failures(|world, outputs, observer, audit| {
        show(&outputs[..2], 0, observer, audit);
        observer.finalize(
            1,
            ZERO,
            &forge(world, &outputs[0].finalized[0], &[], outputs[1].accepted[0].clone()),
        );
    });
    assert_eq!(failed, [Claim::NoDivergence]);
}

#[test]
fn going_on_with_another_certified_log_is_a_lasting_fork() {
    let mut world = world();
    world.forks_expected = true;
    let (outputs, events, grace) = (outputs(&world), &mut drop, Duration::from_secs(1));
    let mut observer = Observer::new(&world, None, events).unwrap();
    observer.transactions.submit(0, 2, ZERO);
    observer.observe(0, ZERO, &outputs[0]);
    let other = forge(&world, &outputs[0].finalized[0], &[], outputs[1].accepted[0].clone());
    observer.finalize(1, ZERO, &other);
    observer.check_branches(&[0, 1], ZERO, grace);
    assert!(!observer.has_failed());
    observer.check_branches(&[0, 1], grace * 2, grace);
    assert_eq!(observer.report().unwrap().failures[0].claim, Claim::NoLastingFork);
}

#[test]
fn a_packet_that_no_peer_accepts_is_a_failure() {
    for (excess, expected) in [(0, &[][..]), (1, &[Claim::Progress])] {
        let failed = failures(|world, mut outputs, observer, audit| {
            let [from, to] = [0, 1].map(|process| world.actors[process].identity.id);
            outputs[1].packets.push(Packet { from, to, bytes: vec![0; Packet::MAX_SIZE + excess] });
            show(&outputs[..2], 0, observer, audit);
        });
        assert_eq!(failed, expected);
    }
}

#[test]
fn other_entries_or_other_signatures_are_not_certified() {
    let failed = failures(|_, mut outputs, observer, _| {
        outputs[0].finalized[0].segment.batches = outputs[1].accepted.clone();
        observer.finalize(0, ZERO, &outputs[0].finalized[0]);
    });
    assert_eq!(failed, [Claim::FullyCertified]);

    let failed = failures(|_, mut outputs, observer, _| {
        let finalized = &mut outputs[0].finalized[0];
        observer.finalize(0, ZERO, finalized);
        let mut bytes = postcard::to_stdvec(&finalized.segment.certificate).unwrap();
        *bytes.iter_mut().nth_back(5).unwrap() ^= 1;
        finalized.segment.certificate = postcard::from_bytes(&bytes).unwrap();
        observer.finalize(1, ZERO, finalized);
    });
    assert_eq!(failed, [Claim::FullyCertified]);
}

#[test]
fn a_transaction_that_is_lost_or_repeated_is_not_final_once() {
    let failed =
        failures(|_, outputs, observer, _| observer.transactions.accept(&outputs[0].accepted[0]));
    assert_eq!(failed, [Claim::FinalOnce]);

    let failed = failures(|world, outputs, observer, audit| {
        show(&outputs[..1], 0, observer, audit);
        let again = &outputs[0].accepted[0];
        observer.finalize(
            0,
            ZERO,
            &forge(world, &outputs[1].finalized[0], again.ids(), again.clone()),
        );
    });
    assert_eq!(failed, [Claim::FinalOnce]);
}

#[test]
fn a_mangled_copy_of_a_transaction_is_no_repeat() {
    let failed = failures(|world, outputs, observer, audit| {
        show(&outputs[..1], 0, observer, audit);
        let original = &outputs[0].accepted[0];
        let mangled = (0..world.tx_size).map(|place| {
            let mut bytes = original.entries().next().unwrap().payload.to_vec();
            bytes[place] ^= 1;
            bytes
        });
        let mangled = Batch::of_transactions(0, mangled).unwrap();
        observer.finalize(
            0,
            ZERO,
            &forge(world, &outputs[1].finalized[0], original.ids(), mangled),
        );
    });
    assert_eq!(failed, []);
}

#[test]
fn a_late_transaction_and_an_early_closing_are_noticed() {
    let late = failures(|_, outputs, observer, audit| show(&outputs[..1], 1000, observer, audit));
    assert_eq!(late, [Claim::FinalInTime]);
    let early = failures(|_, outputs, observer, audit| show(&outputs, 1, observer, audit));
    assert_eq!(early, [Claim::EpochLength]);
}

#[test]
fn two_votes_at_one_checkpoint_or_on_two_branches_are_double_signing() {
    for second_sequence in [0, 1] {
        let failed = failures(|world, mut outputs, observer, audit| {
            let checkpoint =
                |output: &Output| *output.finalized[0].segment.certificate.checkpoint();
            let mut stray = checkpoint(&outputs[0]);
            stray.head.root = Digest::default();
            let votes = [stray, checkpoint(&outputs[second_sequence])].map(|checkpoint| {
                Frame::Vote(checkpoint.sign(
                    Round::Vote,
                    &world.first_epoch,
                    &world.actors[0].identity.signing_key,
                ))
            });
            let [from, to] = [0, 1].map(|actor| world.actors[actor].identity.id);
            let bytes = epoch_compiler::wire::Header::new(&world.chain, Sequence(0)).with(&votes);
            outputs[1].packets.push(epoch_compiler::Packet { from, to, bytes });
            show(&outputs[..2], 0, observer, audit);
        });
        assert_eq!(failed, [Claim::NoDoubleSigning]);
    }
}

/// A segment that the checker of transactions takes as checkpoint `sequence`, in a log of one entry for each.
fn segment(world: &World, like: &Finalized, sequence: u64, batches: &[Batch]) -> Segment {
    let epoch = &world.first_epoch;
    let mut checkpoint = *like.segment.certificate.checkpoint();
    (checkpoint.sequence, checkpoint.head.len) = (Sequence(sequence), sequence);
    let mut collector = Collector::new(Round::Vote, epoch, Sequence(sequence));
    let vote = checkpoint.sign(Round::Vote, epoch, &world.actors[0].identity.signing_key);
    collector.add(MemberIndex(0), vote).unwrap();
    let mut segment = like.segment.clone();
    (segment.certificate, segment.batches) =
        (collector.certify(&checkpoint).unwrap(), batches.to_vec());
    segment
}

#[test]
fn the_growth_of_the_log_is_remembered_only_while_it_can_excuse_a_delay() {
    let mut world = world();
    let [first, ..] = outputs(&world);
    world.genesis.params.window = 4.try_into().unwrap();
    let mut transactions = Transactions::new(&world);
    let grow = |transactions: &mut Transactions, sequence, batches: &[Batch], outputs: &[usize]| {
        let (segment, at) = (
            segment(&world, &first.finalized[0], sequence, batches),
            Duration::from_secs(sequence),
        );
        outputs.iter().for_each(|process| transactions.measure(*process, &segment, at, None));
        transactions.append(&segment, at).unwrap()
    };
    let round = |number| number * FORGET_EVERY + 1..=(number + 1) * FORGET_EVERY;

    // A transaction waits, and comes in a batch that was sealed again at a length of 10.
    transactions.submit(0, 1, ZERO);
    transactions.accept(&first.accepted[0]);
    round(0).for_each(|sequence| _ = grow(&mut transactions, sequence, &[], &[0, 1]));
    let payloads = first.accepted[0].entries().map(|entry| entry.payload);
    let again = Batch::of_transactions(10, payloads).unwrap();
    let since = grow(&mut transactions, FORGET_EVERY + 1, &[again], &[0, 1]);
    assert_eq!(since, Some(Duration::from_secs(10)));

    // The follower lags, and may still accept one with an old anchor.
    round(1).skip(1).for_each(|sequence| _ = grow(&mut transactions, sequence, &[], &[0]));
    assert_eq!(transactions.growth.remembered() as u64, FORGET_EVERY - 5);

    round(2).for_each(|sequence| _ = grow(&mut transactions, sequence, &[], &[0, 1]));
    assert_eq!(transactions.growth.remembered(), 0);
}
