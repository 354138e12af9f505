//! Restarting on a save that cannot be trusted.

use certify::Sequence;
use epoch_compiler::{Damage, Registry, Store, Warning};

use super::*;
use crate::journal::{VICTIM, assert_takes_part, sits_out_the_epoch};

fn with_saves() -> Network {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    grow(&mut net, 0..14);
    assert_eq!((protocol_saves(&net[VICTIM]).len(), chain_saves(&net[VICTIM]).len()), (1, 1));
    net
}

#[test]
fn a_validator_whose_save_is_damaged_sits_out_the_epoch() {
    let mut net = with_saves();
    let save = protocol_saves(&net[VICTIM])[0];
    net[VICTIM].disk.damage(save);
    assert_eq!(sits_out_the_epoch(&mut net), Damage::UnreadableSave(save));
}

#[test]
fn a_validator_whose_save_is_lost_sits_out_the_epoch() {
    let mut net = with_saves();
    let save = protocol_saves(&net[VICTIM])[0];
    net[VICTIM].disk.remove(save..=save).unwrap();
    assert!(matches!(sits_out_the_epoch(&mut net), Damage::ShortJournal { found: 0, .. }));
}

#[test]
fn an_older_save_is_not_taken_for_the_latest_under_either_key() {
    for is_moved in [false, true] {
        let mut net = with_saves();
        let tables = [Table::Journal, Table::JournalBatches];
        let backup = tables.map(|table| net[VICTIM].disk.table(table));
        let older = protocol_saves(&net[VICTIM])[0];
        grow(&mut net, 14..20);
        let latest = protocol_saves(&net[VICTIM])[0];
        if is_moved {
            net[VICTIM].disk.put(latest, backup[0][&older].clone()).unwrap();
            assert_eq!(sits_out_the_epoch(&mut net), Damage::UnreadableSave(latest));
        } else {
            tables.iter().zip(&backup).for_each(|(table, it)| net[VICTIM].disk.restore(*table, it));
            assert!(matches!(sits_out_the_epoch(&mut net), Damage::ShortJournal { .. }));
        }
    }
}

#[test]
fn a_validator_with_a_save_and_no_signers_record_sits_out_the_epoch() {
    let mut net = with_saves();
    net[VICTIM].disk.restore(Table::Signer, &Default::default());
    assert_eq!(sits_out_the_epoch(&mut net), Damage::NoSignerRecord);
}

#[test]
fn a_validator_that_lost_a_batch_of_its_save_sits_out_the_epoch() {
    let mut net = with_saves();
    net[VICTIM].options.save_interval = 1;
    net.restart(VICTIM);
    net.drop_frames(|sent| sent.vote().is_some());
    net.submit(0, "drafted");
    net.run_for(5 * DELTA);
    net.heal();
    let mut batches = net[VICTIM].disk.table(Table::JournalBatches).into_iter();
    let (key, _) = batches.find(|(_, batch)| batch.ends_with(b"drafted")).unwrap();
    net[VICTIM].disk.damage(key);
    assert_eq!(sits_out_the_epoch(&mut net), Damage::UnreadableSave(key));
}

#[test]
fn a_protocol_that_cannot_restore_sits_out_until_the_one_that_saved_is_back() {
    let mut net = with_saves();
    net[VICTIM].registry = Registry::new().with::<ChangedToy>();
    net.restart(VICTIM);
    net.finalize(0, "without the victim");
    let [Warning::NotSigning { cause: Damage::NotRestored, .. }] = net[VICTIM].warnings[..] else {
        panic!("{:?}", net[VICTIM].warnings)
    };

    net[VICTIM].registry = Registry::new().with::<Toy>();
    net.restart(VICTIM);
    assert_takes_part(&mut net);
    assert_eq!(net[VICTIM].epochs_of("needs the victim"), [1]);
}

#[test]
fn a_process_that_takes_on_another_seat_in_mid_epoch_sits_out() {
    let mut net = with_saves();
    net[2].stop();
    net[VICTIM].options = options(&[VICTIM, 2]);
    net.restart(VICTIM);
    net.run_for(DELTA);
    assert!(matches!(
        net[VICTIM].warnings[..],
        [Warning::NotSigning { cause: Damage::NotRestored, .. }]
    ));
}

#[test]
fn a_validator_whose_log_is_older_than_its_save_signs_again_once_it_has_caught_up() {
    let mut net = with_saves();
    let tables = [Table::Segments, Table::LogBatches, Table::Leaves];
    let backup = tables.map(|table| (table, net[VICTIM].disk.table(table)));
    grow(&mut net, 14..26);
    backup.iter().for_each(|(table, records)| net[VICTIM].disk.restore(*table, records));
    net.restart(VICTIM);
    assert_eq!(net[VICTIM].sequence(), 14, "the chain's save is past the end of the log");
    net.finalize(0, "without the victim");
    let [Warning::NotSigning { cause: Damage::ShortLog { found: Sequence(14), .. }, .. }] =
        net[VICTIM].warnings[..]
    else {
        panic!("{:?}", net[VICTIM].warnings)
    };

    net.restart(VICTIM);
    assert_takes_part(&mut net);
    assert_eq!(net[VICTIM].epochs_of("needs the victim"), [1]);
}

#[test]
fn a_damaged_save_of_the_chain_costs_only_a_replay_of_the_epoch() {
    let mut net = with_saves();
    let save = chain_saves(&net[VICTIM])[0];
    net[VICTIM].disk.damage(save);
    net.restart(VICTIM);
    assert_eq!(net[VICTIM].validator().head(), net[0].validator().head());
    assert_takes_part(&mut net);
    net.run_to_epoch(2);
    assert_eq!(net[VICTIM].warnings, []);
}

#[test]
fn a_replay_that_differs_after_a_save_is_noticed() {
    let mut net = with_saves();
    net[VICTIM].options = never_saving(VICTIM);
    net.restart(VICTIM);
    grow(&mut net, 14..15);
    net[VICTIM].registry = Registry::new().with::<RestoringChangedToy>();
    assert!(matches!(sits_out_the_epoch(&mut net), Damage::ReplayDiffers(14..)));
}

#[test]
fn saved_drafts_that_a_quorum_has_contradicted_are_not_signed_after_a_restart() {
    let mut net = Network::of(genesis(&[1; 4]), (0..4).map(|who| always_saving(&[who])));
    for (number, transaction) in (1..).zip(["only at the victim", "this too"]) {
        net.inject(0, VICTIM, &order(1, number, &[batch(transaction)]));
    }
    [1, 2].into_iter().for_each(|member| net.inject(member, VICTIM, &[seen(member as u32, 2)]));
    net.run_for(DELTA);
    assert_eq!(net[VICTIM].disk.table(Table::Journal).len(), 1, "there is only the save");
    let own = net.sent.iter().filter(|sent| sent.from == VICTIM).filter_map(Sent::vote).next_back();
    net.finalize(0, "certified");
    net[VICTIM].warnings.clear();
    assert_eq!(sits_out_the_epoch(&mut net), Damage::Conflict(Box::new(own.unwrap())));
}

#[test]
fn damaged_leaves_before_the_chains_save_only_make_a_reboot_replay_the_epoch() {
    let mut eager = options(&[0]);
    eager.save_interval = 1;
    let mut net = Network::of(endless(genesis(&[1])), [eager]);
    super::grow(&mut net, 0..5);
    assert!(!super::chain_saves(&net[0]).is_empty());
    net[0].stop();
    net[0].disk.table(Table::Leaves).into_keys().for_each(|key| net[0].disk.damage(key));
    net.restart(0);
    assert!(net[0].validator_mut().submit(b"transaction 0").is_err());
    super::grow(&mut net, 5..6);
    assert_eq!((net[0].validator().head().len, &net[0].warnings), (6, &vec![]));
}
