//! What an operator or a disk can do to a node's folder.

use std::{fs, process::Command};

use crate::cluster::*;

#[test]
fn a_node_restored_from_a_backup_sits_out_the_epoch_and_signs_once_its_data_is_back() {
    let mut cluster = Cluster::running("--validators 4 --epoch-length 1h");
    let [data, older, newer] =
        ["data", "older", "newer"].map(|name| cluster.nodes[3].home.join(name));
    cluster.nodes[3].api.finalize("before the backup");
    cluster.nodes[3].terminate();
    assert!(Command::new("cp").arg("-R").args([&data, &older]).status().unwrap().success());
    cluster.nodes[3].start();
    cluster.nodes[3].api.finalize("after it");
    cluster.nodes[3].kill();

    fs::rename(&data, &newer).and_then(|()| fs::rename(&older, &data)).unwrap();
    cluster.nodes[3].start();
    cluster.nodes[3].api.finalize("as a follower");
    assert_eq!(cluster.nodes[3].api.status()["validating"], false);
    assert!(cluster.nodes[3].logged().contains("signing nothing in epoch 1"));

    cluster.nodes[3].terminate();
    fs::remove_dir_all(&data).and_then(|()| fs::rename(&newer, &data)).unwrap();
    cluster.nodes[3].start();
    cluster.nodes[2].kill();
    cluster.nodes[3].api.finalize("with its vote");
}

#[test]
fn a_node_whose_journal_or_data_is_lost_signs_again_in_a_later_epoch() {
    let mut cluster = Cluster::running("--validators 4 --epoch-length 1s --delta 50ms");
    let nodes = &mut cluster.nodes;
    for lost in ["data/journal.wal", "data", "signer.record"] {
        nodes[3].api.finalize(lost);
        nodes[3].kill();
        let path = nodes[3].home.join(lost);
        if lost == "data" {
            nodes[3].configure(r#"start-from = "snapshot""#);
        }
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
        let from = nodes[0].api.epoch() + 2;
        if lost == "signer.record" {
            fails(&nodes[3].words("run"), 2, "`sign-from`");
            succeeds(&nodes[3].words(&format!("sign-from --epoch {from}")));
        }
        nodes[3].start();
        wait_until("it to sign again", || {
            let status = nodes[3].api.status();
            assert!(
                lost != "signer.record"
                    || status["validating"] == false
                    || status["epoch"].as_u64() >= Some(from)
            );
            status["validating"] == true && status["epoch"].as_u64() >= Some(from)
        });
    }
    let last = nodes[3].api.finalize("at last");
    cluster.assert_nothing_lost(
        &[cluster.nodes[3].api.log(last..last + 1)[0]["id"].as_str().unwrap().into()].into(),
    );
}

#[test]
fn a_key_file_that_a_crash_left_half_wiped_is_removed() {
    let mut cluster = Cluster::running("--validators 1 --key-erasure");
    let node = &mut cluster.nodes[0];
    node.terminate();
    fs::write(node.home.join("signing.key"), [0; 83]).unwrap();
    node.start();
    node.api.finalize("with the stored key");
    assert!(!node.home.join("signing.key").exists());
}
