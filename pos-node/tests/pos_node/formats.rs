//! Folders that version 1 wrote. The archive never changes: a new format gets a new one.
//!
//! Each is of a chain with one validator, whose keys are for this test alone. The node was stopped and started
//! again, so some records are in the index, and was then killed in mid-epoch, so some are only in the write-ahead
//! log. The zeros at the end of that are left out.

use std::{fs, process::Command};

use tempfile::TempDir;

use crate::cluster::*;

fn unpack(name: &str, into: &TempDir) -> Node {
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pos_node/v1.tar.gz");
    assert!(
        Command::new("tar")
            .args(["xzf", archive, "-C"])
            .arg(into.path())
            .status()
            .unwrap()
            .success()
    );
    let (home, [listen, api]) = (into.path().join(name), [(); 2].map(|()| free_address()));
    let config = fs::read_to_string(home.join("config.toml")).unwrap();
    let config = config
        .replace("127.0.0.1:7400", &listen.to_string())
        .replace("127.0.0.1:7401", &api.to_string());
    fs::write(home.join("config.toml"), config).unwrap();
    let card = fs::read_to_string(home.join("card.txt")).unwrap();
    let id = card.split(':').nth(1).unwrap().to_owned();
    Node {
        home,
        contact: format!("{id}@{listen}"),
        id,
        api: Api::new(&format!("http://{api}")),
        child: None,
    }
}

#[test]
fn folders_of_version_1_open_whole_and_go_on() {
    let dir = TempDir::new().unwrap();
    for protocol in ["tendermint", "pbft"] {
        let mut node = unpack(protocol, &dir);
        node.start();
        let (status, len) = (node.api.status(), node.api.finalize("at this version"));
        assert_eq!((&status["protocol"], &status["validating"]), (&protocol.into(), &true.into()));
        let log = node.api.log(0..len);
        let clients = log.iter().filter(|entry| entry["kind"] == "client");
        let written =
            ["flushed".into(), "f".repeat(20_000), "journalled".into(), "j".repeat(20_000)];
        assert!(
            clients
                .map(|entry| entry["data"].as_str().unwrap())
                .eq(written.map(hex::encode::<String>))
        );
        assert!(!node.logged().contains("signing nothing") && !node.logged().contains("damaged"));

        let (genesis, id) = (node.home.join("genesis.json"), log[0]["id"].as_str().unwrap());
        succeeds(&format!(
            "check --genesis {} --api {} --position 0 --id {id}",
            genesis.display(),
            node.api.url
        ));
        node.terminate();
    }
}

#[test]
fn files_of_a_later_version_are_refused_and_left_as_they_are() {
    let dir = TempDir::new().unwrap();
    let node = unpack("pbft", &dir);
    let (peers, signer) = (node.home.join("peers.json"), node.home.join("signer.record"));
    let mut record = fs::read(&signer).unwrap();
    record[b"pos-signer-".len()] = b'2';
    let crc = crc32fast::hash(&record[..508]).to_be_bytes();
    record[508..].copy_from_slice(&crc);
    for (path, later) in [(peers, br#"{"version": 2, "book": []}"#.to_vec()), (signer, record)] {
        fs::write(&path, &later).unwrap();
        fails(&node.words("run"), 2, "use the binary that wrote it");
        assert_eq!(fs::read(&path).unwrap(), later);
        fs::remove_file(path).unwrap();
    }
}
