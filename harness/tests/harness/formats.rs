//! Files that version 1 wrote. Those in `v1` never change: a new format gets a new folder.

use std::{fs, path::PathBuf};

use serde_json::json;

use crate::harness;

fn v1(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/harness/v1").join(name)
}

#[test]
fn an_export_of_version_1_proves_what_it_did() {
    let found = harness("verify --json", &[&v1("run")]).json();
    let root = "1f485c877df3349e0eb73579402a50c8e9b455daa41118af141b5d0ccc46305a";
    assert_eq!(found["head"], json!({ "len": 53, "root": root }));
    assert_eq!((&found["epochs"], &found["recoveries"]), (&json!(2), &json!(1)));
    let guilty = found["guilty"].as_array().unwrap().iter();
    assert!(
        guilty.map(|offender| &offender["id"].as_str().unwrap()[..8]).eq(["7c1209de", "84d3742a"])
    );
}

#[test]
fn a_scenario_of_version_1_still_runs() {
    let report = harness("sim --json", &[&v1("scenario.toml")]).passed();
    assert_eq!((&report["validators"], &report["epochs"]), (&json!(4), &json!(2)));
}

#[test]
fn an_export_of_a_later_version_is_refused_for_that_and_not_for_its_fields() {
    for (name, version) in [("genesis.json", 3), ("certificates.jsonl", 2), ("evidence.json", 2)] {
        let folder = tempfile::tempdir().unwrap();
        for file in fs::read_dir(v1("run")).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
        }
        let text = fs::read_to_string(v1("run").join(name)).unwrap().replace("\": ", "\":");
        let later = text.replacen("\"version\":1", &format!("\"new\":0,\"version\":{version}"), 1);
        fs::write(folder.path().join(name), later).unwrap();
        let failure = harness::verify(folder.path()).unwrap().failures.remove(0);
        assert!(
            failure.starts_with(name)
                && failure.ends_with(&format!("version {version} is unknown")),
            "{failure}"
        );
    }
}
