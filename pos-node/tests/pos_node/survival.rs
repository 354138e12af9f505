//! Kills, restarts, and changes of membership.

use std::{fs, process::Command};

use rustix::process::Signal;

use crate::cluster::*;

fn wait_for_entries(node: &Node, count: u64) {
    let target = node.api.len() + count;
    wait_until("the log to grow", || node.api.len() >= target);
}

#[test]
fn a_chain_under_load_survives_kills_a_newcomer_and_a_departure() {
    for flags in ["--protocol tendermint", "--protocol pbft --key-erasure"] {
        let mut cluster = Cluster::init(&format!(
            "--validators 4 --followers 1 --epoch-length 1s --delta 50ms {flags}"
        ));
        cluster.nodes[4].bootstrap_from(&cluster.nodes[1].contact);
        cluster.start(4);
        let acknowledged = cluster.under_load(|Cluster { nodes, .. }| {
            wait_for_entries(&nodes[0], 200);
            nodes[2].kill();
            wait_for_entries(&nodes[0], 200);
            nodes[2].start();
            for _ in 0..2 {
                wait_for_entries(&nodes[2], 200);
                nodes[..4].iter().for_each(|node| node.signal(Signal::KILL));
                nodes[..4].iter_mut().for_each(|node| assert_eq!(node.exit().code(), None));
                nodes[..4].iter_mut().for_each(Node::start);
            }
            wait_until("an epoch to close", || nodes[1].api.epoch() > 1);

            // It knows one address, and the others know none of its.
            nodes[4].start();
            assert!(nodes[4].api.status()["first_sequence"].as_u64() > Some(1));
            assert_eq!(nodes[4].api.request("/v1/log/0", None).unwrap().0, 410);
            succeeds(&nodes[4].words("bond --amount 1000000"));
            succeeds(&nodes[3].words("unbond --amount 1000000"));
            wait_until("the new committee", || {
                let members = nodes[0].api.members();
                members.contains(&nodes[4].id) && !members.contains(&nodes[3].id)
            });
            wait_until("it to validate", || nodes[4].api.status()["validating"] == true);

            // With its bootstrap node gone too, no quorum is without the newcomer.
            nodes[1].kill();
            wait_for_entries(&nodes[4], 200);
            nodes[1].start();
        });
        cluster.assert_nothing_lost(&acknowledged);
        cluster.nodes[3].terminate();
        cluster.nodes[0].api.finalize("after it has left");
        for node in &cluster.nodes {
            assert!(!node.logged().contains("signing nothing") && !node.logged().contains("lost"));
            assert_eq!(node.home.join("signing.key").exists(), !flags.contains("erasure"));
        }
    }
}

#[test]
fn a_full_disk_stops_the_node_and_loses_nothing() {
    let mut cluster = Cluster::init("--validators 1");
    cluster.start(1);
    cluster.nodes[0].terminate();
    // No file may grow past 20 MiB, in POSIX's blocks of 512 bytes.
    cluster.nodes[0].start_with(Command::new("sh").args([
        "-c",
        r#"ulimit -f 40960; exec "$0" run "$@""#,
        BINARY,
    ]));
    let node = &mut cluster.nodes[0];
    node.api.status();
    let submit =
        |number: u8| match node.api.request("/v1/transactions", Some(&vec![number; 500_000]))? {
            (200, receipt) => Some(receipt["id"].as_str().unwrap().to_owned()),
            _ => None,
        };
    let acknowledged = (0..100).map_while(submit).collect();
    assert_eq!(node.exit().code(), Some(1));
    assert!(node.logged().contains("the disk failed") && node.logged().contains("payloads"));
    node.start();
    cluster.assert_nothing_lost(&acknowledged);
    assert!((30..50).contains(&acknowledged.len()));
}

#[test]
fn retention_bounds_the_disk() {
    let mut cluster = Cluster::init("--validators 1 --epoch-length 50ms");
    cluster.nodes[0].configure("retain-epochs = 2");
    cluster.start(1);
    let node = &cluster.nodes[0];
    let positions: Vec<_> =
        (0..340u32).map(|number| node.api.finalize(number.to_be_bytes().repeat(250_000))).collect();
    wait_until("the first file to go", || !node.home.join("data/payloads/0000000001.bin").exists());
    assert!(fs::read_dir(node.home.join("data/payloads")).unwrap().count() <= 4);
    assert_eq!(node.api.request(&format!("/v1/log/{}", positions[0]), None).unwrap().0, 410);
}

#[test]
#[ignore = "takes a minute"]
fn a_node_a_thousand_epochs_behind_catches_up_under_load() {
    let mut cluster = Cluster::init("--validators 2 --followers 1 --epoch-length 1ms --delta 50ms");
    cluster.start(3);
    cluster.nodes[2].kill();
    let behind = cluster.nodes[0].api.epoch();
    let acknowledged = cluster.under_load(|Cluster { nodes, .. }| {
        (1..=10).for_each(|step| {
            wait_until("100 epochs", || nodes[0].api.epoch() > behind + 100 * step)
        });
        nodes[2].start();
        let position = nodes[2].api.finalize("from the one that was behind");
        assert!(
            nodes[2].api.get(&format!("/v1/log/{position}"))["epoch"].as_u64()
                > Some(behind + 1000)
        );
    });
    cluster.assert_nothing_lost(&acknowledged);
}

#[test]
fn two_validators_that_both_move_find_each_other_through_a_third() {
    let mut cluster = Cluster::init("--validators 3");
    (0..3).for_each(|number| cluster.nodes[number].bootstrap_from(&cluster.nodes[0].contact));
    cluster.start(3);
    let knows_both = |node: &Node| {
        fs::read_to_string(node.home.join("peers.json"))
            .is_ok_and(|text| text.matches("127.").count() == 2)
    };
    wait_until("the addresses to be saved", || cluster.nodes.iter().all(knows_both));
    cluster.nodes[1..].iter_mut().for_each(Node::terminate);
    for node in &mut cluster.nodes[1..] {
        let path = node.home.join("config.toml");
        let moved = fs::read_to_string(&path)
            .unwrap()
            .replace(&format!("\"{}\"", node.listens()), &format!("\"{}\"", free_address()));
        fs::write(&path, moved).unwrap();
        node.start();
    }
    wait_until("the two to connect", || cluster.nodes[1].api.status()["peers"] == 2);
    cluster.nodes[2].api.finalize("at its new address");
}
