//! What an operator or a disk can do to a node's folder.

use std::os::unix::fs::FileExt;
use std::{fs, path::Path, process::Command};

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

/// Overwrites a file with zeros, from `start` to its end.
fn zero(path: &Path, start: u64) {
    let file = fs::OpenOptions::new().write(true).open(path).unwrap();
    file.write_all_at(&vec![0; (file.metadata().unwrap().len() - start) as usize], start).unwrap();
}

#[test]
fn a_node_with_a_damaged_index_names_it_and_runs_again_after_the_repair() {
    let mut cluster = Cluster::running("--validators 1 --followers 1");
    let node = &mut cluster.nodes[1];
    let position = node.api.finalize("before the damage");
    node.terminate();
    let index = node.home.join("data/index.redb");
    let sound = fs::read(&index).unwrap();
    let zeroed = [&sound[..4096], &vec![0; sound.len() - 4096]].concat();
    for damaged in [&[][..], &sound[..8192], &zeroed] {
        fs::write(&index, damaged).unwrap();
        fails(&node.words("run"), 2, "index.redb: is damaged");
        fails(&node.words("run"), 2, "move data/ away");
    }
    fs::rename(node.home.join("data"), node.home.join("away")).unwrap();
    node.start();
    assert!(node.api.finalize("after the repair") > position);
}

#[test]
fn a_node_stops_and_names_its_index_when_a_clients_read_finds_damage() {
    let mut cluster = Cluster::running("--validators 1 --epoch-length 200ms --delta 50ms");
    let node = &mut cluster.nodes[0];
    // These fill pages of their own, in epochs that are too old for a start to read.
    for byte in 0..4 {
        node.api.finalize([byte; 12_000]);
    }
    let last = node.api.epoch();
    wait_until("later epochs", || node.api.epoch() > last + 4);
    node.terminate();
    node.start();
    node.api.finalize("after the restart");
    let index = node.home.join("data/index.redb");
    let bytes = fs::read(&index).unwrap();
    let file = fs::OpenOptions::new().write(true).open(&index).unwrap();
    for (page, _) in (0..).zip(bytes.chunks(4096)).filter(|(_, bytes)| *bytes == [1; 4096]) {
        file.write_all_at(&[0], page * 4096).unwrap();
    }
    let answer = node.api.request("/v1/log?from=0", None);
    assert!(answer.is_none_or(|(status, _)| status >= 500));
    assert_eq!(node.exit().code(), Some(2));
    assert!(node.logged().contains("index.redb: is damaged (page"), "{}", node.logged());
}

#[test]
fn a_node_that_cannot_start_without_a_damaged_payload_or_key_names_the_file() {
    let mut cluster = Cluster::running("--validators 1 --key-erasure --epoch-length 1h");
    let node = &mut cluster.nodes[0];
    node.api.finalize(vec![1; 100_000]);
    node.terminate();
    let payloads = node.home.join("data/payloads");
    let file = fs::read_dir(payloads).unwrap().next().unwrap().unwrap().path();
    zero(&file, 1000);
    fails(&node.words("run"), 2, &format!("{}: is damaged; move data/ away", file.display()));
    fs::remove_file(&file).unwrap();
    fails(&node.words("run"), 2, &format!("{}: is missing", file.display()));
    fs::read_dir(node.home.join("keys")).unwrap().for_each(|key| zero(&key.unwrap().path(), 10));
    fails(&node.words("run"), 2, "keys: is lost or damaged");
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
