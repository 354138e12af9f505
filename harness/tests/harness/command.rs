//! The command line, as a user meets it.

use std::fs;

use certify::{Certificate, CertifiedLog, Succession};
use epoch_compiler::{Genesis, ledger::Ledger};
use serde_json::{Value, json};

use crate::{PROTOCOLS, harness};

#[test]
fn threads_finalize_everything_through_disjoint_committees() {
    for protocol in PROTOCOLS {
        for shape in [
            "--validators 4 --churn replace",
            "--validators 4 --churn replace --mapping per-unit",
            "--validators 1",
        ] {
            let ran = harness(
                &format!("run --protocol {protocol} {shape} --epochs 2 --rate 100 --json"),
                &[],
            );
            let report = ran.passed();
            assert!(
                report["epochs"].as_u64() >= Some(2) && report["committees"].as_u64() >= Some(2),
                "{report}"
            );
            assert!(ran.stderr.contains("gives up the bound"));
        }
    }
}

#[test]
fn an_exported_run_verifies_from_its_files_and_is_never_overwritten() {
    #[derive(serde::Deserialize)]
    struct Line {
        certificate: Certificate,
        succession: Option<Succession>,
    }

    let folder = tempfile::tempdir().unwrap();
    let report =
        harness("run --epochs 2 --epoch-length 200ms --rate 100 --json --out", &[folder.path()])
            .passed();
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let genesis: Genesis<Ledger> = serde_json::from_str(&read("genesis.json")).unwrap();
    let (mut log, entries) = (CertifiedLog::new(genesis.first_epoch().unwrap()), read("log.hex"));
    let mut ids = entries.lines().map(|line| log_core::leaf_hash(&hex::decode(line).unwrap()));
    for line in read("certificates.jsonl").lines() {
        let Line { certificate, succession } = serde_json::from_str(line).unwrap();
        let count = certificate.checkpoint().head.len - log.head().len;
        log.extend(ids.by_ref().take(count as usize), &certificate, succession.as_ref()).unwrap();
    }
    assert_eq!((ids.next(), json!(log.head())), (None, report["head"].clone()));
    assert_eq!(json!(log.epoch().number().0 - 1), report["epochs"]);

    harness("run --out", &[folder.path()]).refused("exists already");
    assert_eq!(read("log.hex"), entries);
}

#[test]
fn bad_flags_are_refused_with_their_cause() {
    for (words, cause) in [
        ("run --protocol raft", "tendermint, pbft"),
        ("run --validators 0", "--validators"),
        ("run --validators 4 --top 2", "--top"),
        ("run --validators 4 --stake-column 2", "--stake-column"),
        ("run --epochs 0", "--epochs"),
        ("run --epochs 2 --duration 1s", "--duration"),
        ("run --mapping shares", "per-unit"),
        ("run --rate fast", "or max"),
        ("run --tx-size 7", "--tx-size"),
        ("run --tx-size 9999999", "--tx-size"),
        ("run --delta 0s", "--delta"),
        ("run --epoch-length 9999999years", "--epoch-length"),
        ("run --stake nowhere.json", "nowhere.json"),
        ("sim --rate max", "give a number"),
        ("sim --loss 10", "--loss"),
        ("sim --faulty -0.1", "--faulty"),
        ("sim --faulty NaN", "--faulty"),
        ("sim --attack hammer", "twins"),
        ("sim --seeds 0..3 --attack hammer", "twins"),
        ("sim --delay 2s --delta 1s", "--delay"),
        ("sim --seeds 5..5", "--seeds"),
    ] {
        harness(words, &[]).refused(cause);
    }
}

#[test]
fn a_stake_file_is_read_exactly_or_refused_with_its_cause() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("validators.json");
    let run = |flags: &str, bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        harness(&format!("sim --epochs 1 {flags} --stake"), &[&path])
    };
    let listing = |powers: &str| {
        let rows: Vec<_> = powers
            .split(' ')
            .map(|power| format!(r#"{{"address":"A","voting_power":{power}}}"#))
            .collect();
        format!(r#"{{"result":{{"validators":[{}],"total":"9"}}}}"#, rows.join(","))
    };

    let text = listing(r#""5" 0 36893488147419103233 "36893488147419103232""#);
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let saved = folder.path().join("scenario.toml");
    let ran = run(&format!("--json --top 2 --save {}", saved.display()), &utf16);
    assert_eq!(ran.passed()["validators"], 2);
    assert!(ran.stderr.contains("4 of 9 validators"));
    assert!(
        fs::read_to_string(saved)
            .unwrap()
            .contains(r#"["36893488147419103233", "36893488147419103232"]"#)
    );
    assert_eq!(run("--json", text.as_bytes()).passed()["validators"], 3);

    run("--mapping per-unit", text.as_bytes()).refused("permissioned ids");
    run("", listing(r#"1 "-4""#).as_bytes()).refused("validator 2");
    run("", listing(&format!("{0} {0}", u128::MAX)).as_bytes()).refused("total is over");
    run("", listing("0").as_bytes()).refused("no validator has any");
    run("", b"").refused("empty");
    run("", b"{}").refused("no list of validators");
    run("", b"name,stake\n").refused("no validators");
    run("", &text.as_bytes()[..40]).refused("cut short");
}

#[test]
fn a_run_that_stalls_ends_by_itself_and_says_how_to_see_it_again() {
    let ran = harness("sim --validators 4 --faulty 0.5 --seeds 3..5 --json", &[]);
    let sweep: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!(
        (ran.code, &sweep["ok"], &sweep["runs"], &sweep["failed_seeds"]),
        (Some(1), &json!(false), &json!(2), &json!([3, 4]))
    );
    let command = ran.stderr.lines().find(|line| line.ends_with("--seed 4")).unwrap();
    let again = harness(&command[command.find(" sim ").unwrap()..], &[]);
    let report: Value = serde_json::from_str(&again.stdout).unwrap();
    assert_eq!((again.code, &report["failures"]), (Some(1), &sweep["failures"]["4"]));
    assert!(report["failures"][0].as_str().unwrap().contains("stalled in epoch 1"));
}

#[test]
fn a_saved_scenario_gives_the_same_run_byte_for_byte() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("scenario.toml");
    let first =
        harness(&format!("sim --chaos --seed {} --trace --json --save", u64::MAX), &[&path]);
    let second = harness("sim --trace --json", &[&path]);
    assert_eq!(first.passed(), second.passed());
    assert!(first.stderr == second.stderr && first.stderr.contains("finalizes"));
    assert_ne!(first.passed()["head"], harness("sim --json --seed 1", &[&path]).passed()["head"]);

    for (text, cause) in [
        ("epoch = 3", "epoch"),
        ("[faults]\nlos = 0.1", "los"),
        ("version = 2", "version 2"),
        ("", "empty"),
    ] {
        fs::write(&path, text).unwrap();
        harness("sim", &[&path]).refused(cause);
    }
}

#[test]
fn a_stalled_run_does_not_say_that_the_bound_held() {
    let [well, stalled] = ["0.25", "0.5"]
        .map(|share| harness(&format!("sim --validators 4 --epochs 1 --faulty {share}"), &[]));
    let held = "ok      every transaction is final within";
    assert_eq!((well.code, well.stdout.contains(held)), (Some(0), true), "{}", well.stdout);
    assert_eq!(
        (stalled.code, stalled.stdout.contains(held)),
        (Some(1), false),
        "{}",
        stalled.stdout
    );
}

#[test]
fn a_scenario_with_a_key_that_would_do_nothing_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("scenario.toml");
    for (text, cause) in [
        ("delta-prime = \"2s\"", "needs --eaac"),
        ("validators = 4\nstakes = [1, 2]", "list of stakes"),
    ] {
        fs::write(&path, text).unwrap();
        harness("sim", &[&path]).refused(cause);
    }
}
