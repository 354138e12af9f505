//! Relaunching a chain that has stopped for good. `recovery::relaunch` has the stories that begin with a fork.

use std::ops::ControlFlow;

use certify::{Epoch, ExtendError, Relaunch, Sequence};
use epoch_compiler::{
    Absence, ChainRules, Error, Join, JoinError, MemoryStore, RelaunchError, RelaunchTerms, Table,
    Validator, wire::Frame,
};
use log_core::Position;

use crate::archive::archive;
use crate::join::snapshot;
use crate::rig::*;
use crate::stall::{missing, two_sit_out};

pub fn terms(at: Option<u64>, without: &[usize]) -> RelaunchTerms {
    let mut terms = RelaunchTerms::default();
    terms.at = at.map(Sequence);
    terms.without = without.iter().copied().map(id).collect();
    terms
}

/// Relaunches these processes on the same terms, checks that they agree, and starts them.
#[track_caller]
pub fn relaunch_all(
    net: &mut Network,
    processes: &[usize],
    terms: &RelaunchTerms,
    discard: bool,
) -> Relaunch {
    let made: Vec<_> =
        processes.iter().map(|who| net.relaunch(*who, terms, discard).unwrap()).collect();
    assert!(made.iter().all(|relaunch| *relaunch == made[0]), "the relaunches differ");
    processes.iter().for_each(|who| net.restart(*who));
    made[0].clone()
}

#[track_caller]
pub fn assert_three_more_epochs(net: &mut Network, process: usize) {
    let epoch = net[process].epoch();
    net.finalize(process, format!("in epoch {epoch}"));
    net.run_to_epoch(epoch + 3);
}

fn assert_nobody_slashed(net: &Network) {
    let state = net[0].validator().state();
    assert!((0..OWNER).all(|who| !state.account(&id(who)).unwrap().is_slashed()));
    assert!(net.up().all(|process| process.disk.table(Table::Evidence).is_empty()));
}

/// Members 2 and 3 of four are gone for good in epoch 2. Process 4 follows.
fn half_gone(genesis: epoch_compiler::Genesis<epoch_compiler::ledger::Ledger>) -> Network {
    let mut net = Network::new(genesis, 5);
    net.finalize(0, "first");
    net.run_to_epoch(2);
    net.finalize(0, "second");
    net.run_for(DELTA * 5);
    [2, 3].into_iter().for_each(|who| net[who].stop());
    net.submit(1, "accepted in the stall");
    net.run_for(EPOCH * 2);
    net
}

#[test]
fn a_chain_that_two_of_four_sit_out_goes_on_with_its_whole_log() {
    let mut net = two_sit_out();
    let log = net[0].log();
    let relaunch = relaunch_all(&mut net, &[0, 1, 2, 3, 4], &terms(None, &[]), false);
    assert_eq!((relaunch.ended, relaunch.epoch), (Epoch(2), Epoch(4)));
    assert_three_more_epochs(&mut net, 3);
    assert!(net.up().all(|process| process.log().starts_with(&log)));
    assert_nobody_slashed(&net);
}

#[test]
fn the_excluded_stay_out_with_their_stake_and_pending_transactions_are_finalized() {
    let mut net = half_gone(genesis(&[1; 4]));
    let mut terms = terms(None, &[2, 3]);
    terms.rules = Some(ChainRules::V2);
    let relaunch = relaunch_all(&mut net, &[0, 1, 4], &terms, false);
    // One comes back as it was, and the other is told of the relaunch.
    net.restart(2);
    net.isolated = vec![2];
    net[3].options.relaunches = vec![relaunch.clone()];
    net.restart(3);
    assert_three_more_epochs(&mut net, 3);
    net.restart(0);
    let validator = net[0].validator();
    assert_eq!((members(validator.epoch()), validator.rules()), (vec![0, 1], ChainRules::V2));
    assert_eq!(validator.state().account(&id(OWNER)).unwrap().bonded(&id(2)).0, 1);
    assert_eq!(net[3].count("accepted in the stall"), 1);

    net.heal();
    net.run_for(EPOCH * 2);
    let named = Absence::OtherRelaunch(relaunch.id());
    assert_eq!(missing(&net, 2).unwrap(), [(0, named), (1, named), (3, named)]);
    assert_eq!(net[2].epoch(), 2);
}

#[test]
fn repeating_a_relaunch_changes_nothing_before_or_after_it_has_run() {
    let mut net = half_gone(genesis(&[1; 4]));
    let terms = terms(Some(net[0].sequence()), &[2, 3]);
    let first = net.relaunch(0, &terms, false).unwrap();
    assert_eq!(relaunch_all(&mut net, &[0, 1, 4], &terms, false), first);
    net.finalize(0, "after");
    assert_eq!(relaunch_all(&mut net, &[0], &terms, true), first);
    assert_eq!(net[0].count("after"), 1);
    assert_three_more_epochs(&mut net, 0);
    assert_nobody_slashed(&net);
}

#[test]
fn a_second_relaunch_at_one_checkpoint_takes_a_number_that_nobody_has_signed_in() {
    let mut net = half_gone(genesis(&[1; 4]));
    let at = Some(net[0].sequence());
    // Without its third member this one has no quorum, and only process 0 starts on it.
    assert_eq!(relaunch_all(&mut net, &[0], &terms(at, &[3]), false).epoch, Epoch(4));
    net.relaunch(1, &terms(at, &[3]), false).unwrap();
    net.run_for(DELTA * 5);

    let mut terms = terms(at, &[2, 3]);
    assert_eq!([0, 1].map(|who| net.relaunch(who, &terms, false).unwrap().epoch.0), [5, 4]);
    terms.epoch = Some(Epoch(4));
    assert!(matches!(
        net.relaunch(0, &terms, true),
        Err(RelaunchError::Epoch { least: Epoch(5), .. })
    ));
    terms.epoch = Some(Epoch(5));
    let relaunch = relaunch_all(&mut net, &[0, 1, 4], &terms, false);
    assert_three_more_epochs(&mut net, 1);
    assert_eq!(net[0].validator().relaunches(), [relaunch]);
    assert_nobody_slashed(&net);
}

#[test]
fn a_vote_past_the_checkpoint_is_dropped_only_when_told_and_its_transactions_come_back() {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    net.finalize(0, "first");
    net.drop_frames(|sent| sent.to < 2 && matches!(sent.frame, Frame::Vote(_) | Frame::Segment(_)));
    net.submit(3, "final at the dead");
    net.run_until(|net| net[3].count("final at the dead") == 1);
    [2, 3].into_iter().for_each(|who| net[who].stop());
    net.heal();

    let (terms, before) = (terms(None, &[2, 3]), net[0].disk.table(Table::Epochs));
    let refusal = net.relaunch(0, &terms, false).unwrap_err().to_string();
    assert!(refusal.contains("its own vote for checkpoint 2"), "{refusal}");
    assert_eq!(net[0].disk.table(Table::Epochs), before);
    relaunch_all(&mut net, &[0, 1], &terms, true);
    assert_three_more_epochs(&mut net, 0);
    assert_eq!(net[0].epochs_of("final at the dead"), [3]);
}

/// A chain in its sixth epoch, with one transaction in each of the first five, and the checkpoint of the second.
fn six_epochs(retention: Option<u64>) -> (Network, u64) {
    let mut processes = [0, 1, 2, 3].map(|who| options(&[who]));
    processes.iter_mut().for_each(|options| options.retention = retention);
    let (mut net, mut second) = (Network::of(genesis(&[1; 3]), processes), 0);
    for epoch in 1..=5 {
        net.submit(0, format!("paid {epoch}"));
        net.run_for(DELTA * 5);
        second = if epoch == 2 { net[0].sequence() } else { second };
        net.run_to_epoch(epoch + 1);
    }
    (net, second)
}

#[test]
fn certificates_are_dropped_only_when_told_and_a_cut_at_any_write_loses_no_transaction() {
    let (mut net, at) = six_epochs(None);
    let terms = terms(Some(at), &[]);
    assert!(matches!(net.relaunch(0, &terms, false), Err(RelaunchError::WouldDrop(_))));
    let (backup, expected) = (net[0].disk.backup(), net.relaunch(1, &terms, true).unwrap());
    assert_eq!(expected.epoch, Epoch(7));
    for (writes, loss) in
        (0..).flat_map(|writes| [(writes, Loss::Nothing), (writes, Loss::TornTail)])
    {
        net[0].disk = backup.backup();
        let mut left = writes;
        net[0].disk.fail_at(move |_| {
            left -= 1;
            left < 0
        });
        if net.relaunch(0, &terms, true).is_ok() {
            assert!(writes > 10);
            net[0].disk = net[0].disk.backup();
            break;
        }
        net[0].disk.cut_power(loss);
        let (options, registry) = (options(&[0]), net[0].registry.clone());
        Validator::open(&net.genesis, &registry, options, &mut net[0].disk.backup(), net.now)
            .unwrap();
        assert_eq!(net.relaunch(0, &terms, true).unwrap(), expected, "after {writes} writes");
        net.restart(0);
        assert_eq!(
            (net[0].sequence(), net[0].validator().pending()),
            (at, 3),
            "after {writes} writes"
        );
    }
    relaunch_all(&mut net, &[0, 1, 2, 3], &terms, true);
    assert_three_more_epochs(&mut net, 0);
    let epochs: Vec<_> = (1..=5).map(|number| net[3].epochs_of(format!("paid {number}"))).collect();
    assert_eq!(epochs, [[1], [2], [7], [7], [7]]);
}

#[test]
fn terms_that_cannot_work_are_refused_with_the_cause() {
    let (mut net, at) = six_epochs(Some(2));
    let mut refusal = |terms: &RelaunchTerms| net.relaunch(0, terms, true).unwrap_err();
    assert!(matches!(refusal(&terms(Some(at), &[])), RelaunchError::NotKept(_)));
    assert!(matches!(refusal(&terms(Some(999), &[])), RelaunchError::NotReached { .. }));
    assert!(matches!(refusal(&terms(None, &[STRANGER])), RelaunchError::UnknownValidator(_)));
    assert!(matches!(refusal(&terms(None, &[0, 1, 2])), RelaunchError::NobodyLeft));
    let mut other = terms(None, &[]);
    other.keys.insert(id(0), signing_key(5).public());
    assert!(matches!(refusal(&other), RelaunchError::NoErasure));
    net[0].lose_data();
    assert!(matches!(net.relaunch(0, &terms(None, &[]), true), Err(RelaunchError::NoLog)));

    let mut net = Network::new(genesis(&[1]).with_rules(ChainRules::V2), 1);
    let mut back = terms(None, &[]);
    back.rules = Some(ChainRules::V1);
    assert!(matches!(net.relaunch(0, &back, true), Err(RelaunchError::EarlierRules)));
}

#[test]
fn a_process_that_is_past_the_checkpoint_does_not_open_when_it_is_only_told() {
    let (mut net, at) = six_epochs(None);
    let mut options = options(&[1]);
    options.relaunches = vec![net.relaunch(0, &terms(Some(at), &[]), true).unwrap()];
    let (genesis, registry) = (net.genesis.clone(), net[1].registry.clone());
    let opened =
        Validator::open(&genesis, &registry, options, &mut net[1].disk, Default::default());
    assert!(matches!(opened, Err(Error::OffRelaunch { sequence, .. }) if sequence.0 == at));
}

#[test]
fn a_process_that_is_told_takes_nothing_of_the_discarded_log_and_crosses_two_relaunches() {
    let (mut net, at) = six_epochs(None);
    let discarded: Vec<_> = net[0].log().into_iter().map(Frame::Segment).collect();
    net[3].stop();
    let first = relaunch_all(&mut net, &[0, 1, 2], &terms(Some(at), &[]), true);
    assert_three_more_epochs(&mut net, 0);
    let second = relaunch_all(&mut net, &[0, 1], &terms(None, &[2]), false);
    net[2].stop();

    net[3].disk = Default::default();
    net[3].options.relaunches = vec![first, second];
    net.restart(3);
    // A faulty peer claims to have crossed both, and serves the old log.
    let mut header = net.header(999);
    header.recoveries = 999;
    net.inject_packet(epoch_compiler::Packet {
        from: id(2),
        to: id(3),
        bytes: header.with(&discarded),
    });
    assert_three_more_epochs(&mut net, 0);
    assert_eq!(net[3].log(), net[0].log());
}

#[test]
fn a_newcomer_joins_across_a_relaunch_only_when_told_and_then_only_across_it() {
    let mut net = half_gone(genesis(&[1; 4]));
    let stale = snapshot(&net, 0);
    let relaunches = [relaunch_all(&mut net, &[0, 1], &terms(None, &[2, 3]), false)];
    net[4].stop();
    for _ in 0..2 {
        let (genesis, pieces) = (net.genesis.clone(), snapshot(&net, 0));
        let join =
            |told: &[Relaunch], pieces: &[Vec<u8>], store: &mut dyn epoch_compiler::Store| {
                let mut join = Join::begin(&genesis, store)?.unwrap().across(told)?;
                for piece in pieces {
                    match join.take(piece, Default::default(), store)? {
                        ControlFlow::Continue(next) => join = next,
                        ControlFlow::Break(epoch) => return Ok(epoch),
                    }
                }
                panic!("the pieces end too early")
            };
        let store = &mut MemoryStore::default();
        assert!(
            matches!(join(&[], &pieces, store), Err(JoinError::Relaunched(id)) if id == relaunches[0].id())
        );
        assert!(matches!(join(&relaunches, &stale, store), Err(JoinError::Invalid(_))));
        net[4].disk = Default::default();
        assert_eq!(join(&relaunches, &pieces, &mut net[4].disk).unwrap().0, net[0].epoch());
        net.restart(4);
        let sequence = net[0].sequence();
        net.submit(4, format!("after {sequence}"));
        net.run_to_epoch(net[0].epoch() + 2);
        assert_eq!(net[0].count(format!("after {sequence}")), 1);
        assert_eq!(snapshot(&net, 4), snapshot(&net, 0));
    }
}

#[test]
fn a_light_client_crosses_only_when_told_and_then_refuses_what_was_discarded() {
    let (mut net, at) = six_epochs(None);
    let mut client = crate::archive::light_client(&net, 0);
    let proof_of = |net: &Network, sequence: u64| {
        let segment = &net[0].log()[sequence as usize - 1];
        let position = Position(segment.certificate.checkpoint().head.len - 1);
        let (certificate, proof) = archive(&net[0]).prove(position).unwrap().unwrap();
        (segment.ids().last().unwrap(), proof, certificate)
    };
    let (kept, discarded) = (proof_of(&net, at), proof_of(&net, at + 1));
    let relaunch = relaunch_all(&mut net, &[0, 1, 2, 3], &terms(Some(at), &[]), true);
    net.run_to_epoch(8);
    let transition = archive(&net[0]).transition(relaunch.epoch).unwrap().unwrap();
    assert!(client.follow(&transition).is_err());

    client.relaunch(&relaunch).unwrap();
    client.follow(&transition).unwrap();
    assert_eq!(client.epoch().id(), net[0].validator().epoch().id());
    let verify = |(id, proof, certificate): &_| client.verify_certified(id, proof, certificate);
    assert_eq!(verify(&kept), Ok(()));
    assert_eq!(verify(&proof_of(&net, at + 1)), Ok(()));
    assert_eq!(verify(&discarded), Err(ExtendError::OtherEpoch(Epoch(2))));
}

#[test]
fn under_key_erasure_it_takes_keys_that_have_never_signed() {
    let mut genesis = genesis(&[1; 4]);
    genesis.params.key_erasure = true;
    let mut net = half_gone(genesis);
    let key = |members: &certify::Members| members.keys(stake::MemberIndex(0)).unwrap().signing;
    let before = key(net[0].validator().epoch().members());
    let relaunch = relaunch_all(&mut net, &[0, 1, 4], &terms(None, &[2, 3]), false);
    assert_ne!(key(&relaunch.succession.members), before);
    assert_three_more_epochs(&mut net, 0);

    // Further back, the keys in the log have been erased, and each operator must name a later one.
    let mut terms = terms(Some(relaunch.sequence.0 + 1), &[]);
    for who in [0, 1] {
        let Err(RelaunchError::KeyErased { id, key }) = net.relaunch(who, &terms, true) else {
            panic!()
        };
        terms.keys.insert(id, *key);
    }
    terms.epoch = Some(Epoch(20));
    relaunch_all(&mut net, &[0, 1, 4], &terms, true);
    assert_three_more_epochs(&mut net, 0);
    assert!(net[0].disk.table(Table::Keys).len() <= 2, "the old keys are erased");
}

#[test]
fn a_stranded_newcomer_joins_again_unless_it_has_accepted_a_transaction() {
    let mut processes = [0, 1, 2, 3].map(|who| options(&[who]));
    processes.iter_mut().for_each(|options| options.retention = Some(2));
    let mut net = Network::of(genesis(&[1; 3]), processes);
    net[3].stop();
    net.run_to_epoch(2);
    let stale = snapshot(&net, 0);
    net.run_to_epoch(8);
    crate::join::rejoin(&mut net, 3, &stale);
    net.run_for(EPOCH / 4);
    assert_eq!(net[3].epoch(), 2);

    let (genesis, stranded) = (net.genesis.clone(), net[3].disk.backup());
    net.isolated = vec![3];
    net.submit(3, "accepted");
    net.run_for(DELTA);
    assert!(Join::begin_again(&genesis, &mut net[3].disk).unwrap().is_none());
    net.heal();
    net[3].disk = stranded;
    let mut join = Join::begin_again(&genesis, &mut net[3].disk).unwrap();
    for piece in snapshot(&net, 0) {
        join = join.unwrap().take(&piece, net.now, &mut net[3].disk).unwrap().continue_value();
    }
    net.restart(3);
    net.run_to_epoch(10);
}
