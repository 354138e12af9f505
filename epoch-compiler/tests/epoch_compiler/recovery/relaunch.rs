//! Relaunching after a fork.

use certify::{Epoch, Round};
use epoch_compiler::{Absence, RelaunchError, Warning};

use super::plot::{self, CORRECT, FOLLOWER, STAKES, slashed};
use super::twins::{self, LENGTH, Twins};
use crate::relaunch::{assert_three_more_epochs, relaunch_all, terms};
use crate::rig::*;
use crate::stall::missing;

#[test]
fn after_a_fork_without_eaac_the_old_proof_slashes_and_never_halts_again() {
    let mut genesis = twins::genesis();
    genesis.params.eaac = None;
    let mut twins = Twins::new(&genesis);
    twins.linked = false;
    twins.spend_twice();
    twins.run_for(DELTA * 4);
    let proof = twins.proof(Round::Vote);
    twins.linked = true;
    twins.run_for(DELTA * 60);
    assert_eq!(twins.halted(), [true; 2]);
    assert!(missing(&twins.sides[0], 2).unwrap().contains(&(3, Absence::Halted)));

    let mut made = Vec::new();
    for (net, who) in twins.sides.iter_mut().zip(twins::CORRECT) {
        (0..2).for_each(|faulty| net[faulty].stop());
        let terms = terms(Some(0), &[0, 1]);
        assert!(matches!(net.relaunch(who, &terms, false), Err(RelaunchError::WouldDrop(_))));
        made.push(relaunch_all(net, &[who], &terms, true));
        net[who].warnings.clear();
    }
    assert_eq!(made[0], made[1]);
    for _ in 0..12 {
        twins.release(&proof);
        twins.run_for(LENGTH / 2);
        assert_eq!(twins.halted(), [false; 2]);
        twins.sides[0].restart(2);
        twins.run_for(DELTA);
    }
    twins.run_for(LENGTH * 3);
    twins.release(&proof);
    twins.run_for(DELTA * 5);
    let [left, right] = twins.correct();
    assert!(left.epoch() >= made[0].epoch.0 + 3);
    assert_eq!(left.log(), right.log());
    assert_eq!(twins.payments()[0].iter().sum::<u128>(), 1000);
    assert_eq!(slashed(&twins.sides[0], 2), [0, 1]);
    assert_eq!([&left.warnings[..], &right.warnings].concat(), []);
}

#[test]
fn a_fork_of_the_relaunched_epoch_halts_as_any_other_does() {
    let mut net = plot::start(genesis(&STAKES), STAKES.len());
    let everyone: Vec<_> = (0..STAKES.len()).collect();
    relaunch_all(&mut net, &everyone, &terms(None, &[]), false);
    let proof = plot::fork(&net, &plot::current(&net));
    plot::tell_now(&mut net, &CORRECT, plot::notice(&proof));
    assert!(CORRECT.iter().all(|who| net[*who].warnings.contains(&Warning::Halted(Epoch(3)))));
}

#[test]
fn recoveries_before_and_after_a_relaunch_are_replayed_and_followed() {
    let mut net = plot::start(plot::eaac(&STAKES), STAKES.len() + 1);
    net[FOLLOWER].stop();
    net.finalize(0, "undone and finalized again");
    let proof = plot::fork(&net, &plot::current(&net));
    plot::recover(&mut net, &proof);
    plot::GUILTY.into_iter().for_each(|who| net[who].stop());
    net.finalize(0, "kept");
    let at = net[0].sequence();
    // The snapshots of that time are gone by now, so the relaunch replays the log from the genesis.
    net.run_to_epoch(7);
    let remaining = [0, 1, 2, 3, 6];
    let relaunch = relaunch_all(&mut net, &remaining, &terms(Some(at), &[]), true);
    assert_eq!((relaunch.ended, relaunch.epoch), (Epoch(3), Epoch(8)));

    let proof = plot::fork_by(&net, &plot::current(&net), &[0, 1, 2, 6], &[0, 1, 3, 6]);
    net[6].stop();
    let now = net.now;
    plot::release(&mut net, now, &CORRECT, &proof);
    net.run_until(|net| CORRECT.iter().all(|who| net[*who].recoveries().len() == 2));
    net[FOLLOWER].options.relaunches = vec![relaunch];
    net.restart(FOLLOWER);
    assert_three_more_epochs(&mut net, 2);
    assert_eq!(net[FOLLOWER].log(), net[2].log());
    assert_eq!(net[FOLLOWER].count("undone and finalized again"), 1);
}
