//! The version of the rules, in flags, scenarios, chaos and exports.

use std::{collections::BTreeSet, fs};

use harness::{Catalog, Scenario};
use serde_json::Value;

use crate::harness;

#[test]
fn a_run_under_either_version_is_saved_exported_and_verified_as_such() {
    for (flag, version) in [("", 1), ("--rules 2", 2)] {
        let folder = tempfile::tempdir().unwrap();
        let [out, saved] = ["run", "saved.toml"].map(|name| folder.path().join(name));
        let words = format!("sim --validators 4 --key-erasure --epochs 2 {flag} --json");
        let report =
            harness(&format!("{words} --save"), &[&saved, "--out".as_ref(), &out]).passed();
        assert_eq!(fs::read_to_string(&saved).unwrap().contains("rules"), version == 2);
        assert_eq!(harness("sim --json", &[&saved]).passed(), report);
        let genesis: Value =
            serde_json::from_slice(&fs::read(out.join("genesis.json")).unwrap()).unwrap();
        assert_eq!(genesis["version"], version);
        assert_eq!(harness("verify --json", &[&out]).json()["head"], report["head"]);
    }
}

#[test]
fn threads_run_a_chain_under_version_2() {
    let ran = harness("run --validators 4 --rules 2 --epochs 1 --json", &[]);
    ran.passed();
    assert!(ran.stderr.contains("rules 2"), "{}", ran.stderr);
}

#[test]
fn unknown_rules_and_a_delta_prime_that_version_2_forbids_are_refused() {
    harness("sim --rules 3", &[]).refused("1 or 2");
    harness("sim --rules 2 --eaac --delta-prime 1s", &[]).refused("at least 20Δ");
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("scenario.toml");
    fs::write(&file, "rules = 0").unwrap();
    harness("sim", &[&file]).refused("1 or 2");
}

#[test]
fn chaos_picks_both_versions_and_a_flag_can_give_eaac_version_2() {
    let chaos = |seed| Scenario::chaos(&Catalog::reference(), None, seed).unwrap();
    assert_eq!((0..20).map(|seed| chaos(seed).rules).collect::<BTreeSet<_>>(), [1, 2].into());
    let seed = (0..).find(|seed| chaos(*seed).eaac && chaos(*seed).epoch_length.is_none()).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let saved = folder.path().join("saved.toml");
    harness(&format!("sim --chaos --rules 2 --seed {seed} --json --save"), &[&saved]).json();
    let scenario = Scenario::load(&saved).unwrap();
    assert_eq!((scenario.rules, scenario.eaac), (2, true));
}
