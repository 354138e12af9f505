//! A simulated chain halts for good, and a relaunch brings it back.

use crate::{PROTOCOLS, harness};

/// What happens to the relaunch of each of the first seeds.
const TWISTS: [&str; 5] = ["plain", "power cuts", "run twice", "only told of", "to version 2"];

fn each_twist_passes(flags: &str, note: &str) {
    for (seed, twist) in TWISTS.into_iter().enumerate() {
        let protocol = PROTOCOLS[seed % 2];
        let words = format!("sim --relaunch --validators 4 --protocol {protocol} --seed {seed}");
        let ran = harness(&format!("{words} {flags} --json"), &[]);
        let report = ran.passed();
        assert!(ran.stderr.contains(twist) && ran.stderr.contains(note), "{}", ran.stderr);
        assert!(report["epochs"].as_u64() >= Some(3), "{report}");
        assert_eq!(report["simulated"]["crashes"] != 0, twist == "power cuts", "{report}");
        assert_eq!(report["simulated"]["halted"], 0);
    }
}

#[test]
fn a_relaunch_revives_a_chain_that_half_of_the_stake_has_left() {
    each_twist_passes("--key-erasure", "the chain is relaunched");
}

#[test]
fn a_relaunch_revives_a_forked_chain_and_the_old_proof_halts_nobody() {
    each_twist_passes("--attack fork", "replay the proof of the old fork");
}

#[test]
fn a_chain_that_a_quarter_has_left_reports_no_halt_and_the_run_says_that_it_shows_nothing() {
    let sweep = |faulty| {
        let words = format!("sim --relaunch --validators 4 --faulty {faulty} --seeds 0..3 --json");
        harness(&words, &[]).json()["relaunched_runs"].as_u64()
    };
    assert_eq!([sweep(0.25), sweep(0.5)], [None, Some(3)]);
    let ran = harness("sim --relaunch --validators 4 --faulty 0.25 --epochs 2", &[]);
    assert!(ran.stderr.contains("shows nothing about relaunches"), "{}", ran.stderr);
    assert!(ran.code == Some(0) && !ran.stdout.contains("one relaunch"), "{}", ran.stdout);
}

#[test]
fn a_relaunch_is_refused_where_nothing_would_halt_or_the_halt_would_come_again() {
    harness("sim --relaunch --attack fork --eaac", &[]).refused("without --eaac");
    harness("sim --relaunch --attack twins", &[]).refused("needs no --attack");
    harness("sim --relaunch --churn replace", &[]).refused("--churn replace");
    let folder = tempfile::tempdir().unwrap();
    harness("sim --relaunch --out", &[folder.path()]).refused("no file can prove");
}
