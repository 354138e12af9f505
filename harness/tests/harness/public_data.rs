//! Runs on real stake.

use std::path::PathBuf;

use harness::StakeFile;

use crate::{PROTOCOLS, harness};

fn stake_file(name: &str) -> PathBuf {
    let folder = std::env::var_os("POS_TEST_DATA").expect("POS_TEST_DATA names the data folder");
    PathBuf::from(folder).join("stake").join(name)
}

#[test]
#[ignore = "reads stake/ under $POS_TEST_DATA"]
fn cometbft_responses_are_read_exactly() {
    for (name, count, total, warnings) in [
        ("comet-celestia-mocha4.json", 100, 367_767_574, 0),
        ("comet-realio-bare.json", 50, 67_298_529, 0),
        ("comet-berachain-bartio-partial.json", 30, 960_000_000_000, 1),
    ] {
        let file = StakeFile::read(&stake_file(name)).unwrap();
        let sum: u128 = file.validators.iter().map(|(_, stake)| stake.0).sum();
        assert_eq!((file.validators.len(), sum, file.warnings.len()), (count, total, warnings));
    }
}

#[test]
#[ignore = "reads stake/ under $POS_TEST_DATA"]
fn the_top_twenty_of_a_real_chain_go_through_three_committees() {
    for protocol in PROTOCOLS {
        let words =
            format!("run --protocol {protocol} --top 20 --churn drift --epochs 3 --json --stake");
        let report = harness(&words, &[&stake_file("comet-celestia-mocha4.json")]).passed();
        assert!(report["validators"] == 20 && report["committees"].as_u64() >= Some(3), "{report}");
    }
}

#[test]
#[ignore = "reads stake/ under $POS_TEST_DATA"]
fn a_hundred_real_validators_withstand_twins() {
    let words = "sim --faulty 0.33 --attack twins --gst 5s --epochs 2 --json --stake";
    let report = harness(words, &[&stake_file("comet-celestia-mocha4.json")]).passed();
    assert!(report["validators"] == 100 && report["epochs"] == 2, "{report}");
}
