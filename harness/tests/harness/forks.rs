//! Forks with more than a third of the stake, and the files that prove them.

use std::{fs, path::Path};

use serde_json::Value;

use crate::{PROTOCOLS, harness};

/// The JSON of a run or a sweep in which every promise held.
#[track_caller]
fn held(words: &str, paths: &[&Path]) -> Value {
    let ran = harness(words, paths);
    assert_eq!(ran.code, Some(0), "{}{}", ran.stdout, ran.stderr);
    serde_json::from_str(&ran.stdout).unwrap()
}

fn sweep(flags: &str, seeds: u64) {
    for protocol in PROTOCOLS {
        let sweep = held(
            &format!("sim --protocol {protocol} --attack fork {flags} --seeds 0..{seeds} --json"),
            &[],
        );
        let count = |field: &str| sweep[field].as_u64().unwrap();
        assert!(count("forked_runs") > seeds / 2 && count("correct_accused") == 0, "{sweep}");
        assert_eq!(count("forked_runs") + count("unforked_runs"), seeds);
        assert!(sweep["guilty_share"].as_f64() > Some(1.0 / 3.0), "{sweep}");
        let (recoveries, halted) = (count("recoveries"), count("halted_runs"));
        if flags.contains("--break-delta-prime") {
            assert!(recoveries > 0 && halted > 0, "{sweep}");
        } else if flags.contains("--eaac") {
            // A proof that the faulty release late may be dismissed.
            assert!(recoveries > seeds / 2 && halted == 0, "{sweep}");
        } else {
            assert!(recoveries == 0 && halted == count("forked_runs"), "{sweep}");
        }
    }
}

#[test]
fn most_runs_fork_and_every_fork_names_over_a_third() {
    sweep("", 16);
}

#[test]
fn under_eaac_every_fork_is_recovered_from() {
    sweep("--eaac", 12);
}

#[test]
fn when_delta_prime_is_broken_a_fork_ends_in_a_recovery_or_a_halt() {
    sweep("--eaac --break-delta-prime --validators 4", 12);
}

#[test]
fn breaking_delta_prime_needs_eaac_and_the_fork_attack() {
    for flags in ["", "--eaac", "--attack fork", "--eaac --attack twins", "--chaos --seeds 0..9"] {
        let ran = harness(&format!("sim --break-delta-prime {flags}"), &[]);
        ran.refused("needs --eaac and --attack fork");
    }
}

#[test]
fn a_scenario_mentions_breaking_delta_prime_only_if_it_does() {
    for flag in ["", "--break-delta-prime"] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("scenario.toml");
        let words = format!("sim --chaos --validators 4 --attack fork --eaac {flag} --json --save");
        assert_eq!(held(&words, &[&path]), held("sim --json", &[&path]));
        let is_saved = fs::read_to_string(&path).unwrap().contains("break-delta-prime");
        assert_eq!(is_saved, !flag.is_empty());
    }
}

#[test]
fn a_run_and_a_sweep_say_when_the_attack_made_no_fork() {
    let words = "sim --validators 4 --attack fork --faulty";
    let weak = harness(&format!("{words} 0.3"), &[]).stderr;
    assert!(weak.contains("made no fork") && weak.contains("are no quorum"), "{weak}");
    assert!(!harness(&format!("{words} 0.5"), &[]).stderr.contains("made no fork"));
    let sweep = harness(&format!("{words} 0.3 --seeds 0..3"), &[]).stdout;
    assert!(sweep.contains("in 3 the attack made no fork"), "{sweep}");
    assert_eq!(held("sim --validators 4 --seeds 0..1 --json", &[])["unforked_runs"], 0);
}

#[test]
fn the_default_share_is_enough_to_fork_a_small_committee_or_its_tickets() {
    for flags in ["--validators 4", "--mapping tickets"] {
        let sweep = held(&format!("sim --attack fork {flags} --seeds 2..7 --json"), &[]);
        assert_eq!(sweep["forked_runs"], 5, "{flags}");
    }
}

#[test]
#[ignore = "takes minutes"]
fn forks_are_recovered_from_through_crashes_with_keys_erased() {
    sweep("--eaac --key-erasure --crashes", 40);
}

#[test]
fn a_double_voter_is_slashed_while_the_chain_goes_on_and_framing_fails() {
    for protocol in PROTOCOLS {
        let words = format!(
            "sim --protocol {protocol} --validators 4 --churn none --attack double-vote --json"
        );
        let report = harness(&words, &[]).passed();
        assert!(
            report["guilty"].as_array().unwrap().len() == 1 && report["committees"] == 2,
            "{report}"
        );
        assert!(report["forks"] == 0 && report["correct_accused"] == 0, "{report}");
    }
}

#[test]
fn verify_names_the_guilty_from_the_files_alone() {
    for (flags, recoveries) in [("", 0), ("--eaac", 1)] {
        let folder = tempfile::tempdir().unwrap();
        let report = held(
            &format!("sim --validators 4 --attack fork --faulty 0.5 {flags} --json --out"),
            &[folder.path()],
        );
        let found = held("verify --json", &[folder.path()]);
        assert!(report["forks"] == 1 && report["recoveries"] == recoveries, "{report}");
        assert_eq!(
            (&found["head"], &found["recoveries"]),
            (&report["head"], &report["recoveries"])
        );
        assert_eq!(harness("verify", &[folder.path()]).stdout.matches("guilty ").count(), 2);
    }
}

#[test]
fn sim_gives_each_guilty_name_the_id_that_verify_prints() {
    let (words, folder) =
        ("sim --validators 4 --attack fork --faulty 0.5", tempfile::tempdir().unwrap());
    let report = held(&format!("{words} --json --out"), &[folder.path()]);
    let [names, mut ids]: [Vec<String>; 2] = ["guilty", "guilty_ids"]
        .map(|field| serde_json::from_value(report[field].clone()).unwrap());
    assert_eq!((names.len(), ids.len()), (2, 2));

    let text = harness(words, &[]).stdout;
    for (name, id) in names.iter().zip(&ids) {
        assert!(text.contains(&format!(" {id} is {name}\n")), "{text}");
    }
    ids.sort();
    let proven = harness::verify(folder.path()).unwrap().guilty;
    assert_eq!(proven.iter().map(|offender| offender.id.to_string()).collect::<Vec<_>>(), ids);
}

#[test]
fn verify_names_the_place_of_any_alteration() {
    let folder = tempfile::tempdir().unwrap();
    held("sim --validators 4 --attack fork --faulty 0.5 --eaac --json --out", &[folder.path()]);
    for name in ["genesis.json", "certificates.jsonl", "log.hex", "evidence.json"] {
        let path = folder.path().join(name);
        let original = fs::read_to_string(&path).unwrap();
        let digits: Vec<_> =
            original.match_indices(|c: char| c.is_ascii_digit()).map(|(place, _)| place).collect();
        let changed = digits.iter().step_by(digits.len() / 40).map(|place| {
            let mut bytes = original.clone().into_bytes();
            bytes[*place] ^= 1;
            String::from_utf8(bytes).unwrap()
        });
        let lines: Vec<_> = original.lines().collect();
        let cut = [
            lines[1..].join("\n"),
            lines[..lines.len() - 1].join("\n"),
            original.repeat(2),
            String::new(),
        ];
        for altered in changed.chain(cut) {
            fs::write(&path, &altered).unwrap();
            let found = harness::verify(folder.path()).unwrap();
            assert!(
                !found.ok && found.failures[0].contains(name),
                "{found}, after {name} became:\n{altered}"
            );
        }
        assert_eq!(harness("verify", &[folder.path()]).code, Some(1));
        fs::write(&path, original).unwrap();
    }
    held("verify --json", &[folder.path()]);
    harness("verify", &[&folder.path().join("elsewhere")]).refused("genesis.json");
}
