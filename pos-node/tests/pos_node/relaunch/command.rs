//! The flags and files of a relaunch, and the nodes that come after it.

use serde_json::json;

use super::*;
use crate::api::events;

/// A stopped chain of one validator, with two checkpoints of one entry each.
fn stopped(flags: &str) -> Cluster {
    let mut cluster =
        Cluster::init(&format!("--validators 1 --delta 50ms --epoch-length 1h {flags}"));
    cluster.start(1);
    ["one", "two"].into_iter().for_each(|it| _ = cluster.nodes[0].api.finalize(it));
    fails(&cluster.nodes[0].words("relaunch"), 2, "another node is running");
    cluster.nodes[0].terminate();
    cluster
}

#[test]
fn a_relaunch_that_is_refused_names_the_flag_and_changes_nothing() {
    let mut cluster = stopped("--followers 1 --rules 2");
    let [node, follower] = &mut cluster.nodes[..] else { unreachable!() };
    let card = fs::read_to_string(node.home.join("card.txt")).unwrap();
    for (flags, cause) in [
        ("--at 3".into(), "--at: the log ends at checkpoint 2"),
        ("--at 1".into(), "--discard: the relaunch would drop the certified checkpoints 2 to 2"),
        (format!("--without {}", follower.id), "--without: "),
        (format!("--without {}", node.id), "--without: no validator"),
        ("--rules 1".into(), "--rules: a chain cannot go back"),
        ("--rules 3".into(), "1 or 2"),
        ("--epoch 2".into(), "--epoch: the new epoch must be from 3"),
        (format!("--epoch {}", u64::MAX), "--epoch: "),
        (format!("--key {card}"), "--key: keys can be replaced only"),
    ] {
        fails(&node.words(&format!("relaunch {flags}")), 2, cause);
    }
    assert!(succeeds(&node.words("relaunch --at 1 --dry-run")).contains("would drop"));
    assert!(
        !node.home.join("relaunches.json").exists() && !node.home.join("dropped-1.json").exists()
    );
    node.start();
    let status = node.api.status();
    assert_eq!([&status["epoch"], &status["sequence"]], [1, 2]);
    node.terminate();

    succeeds(&node.words("sign-from --epoch 9"));
    assert_eq!(relaunch(node, "")["epoch"], 9);
}

#[test]
fn a_reader_is_told_of_a_relaunch_that_takes_the_place_of_another_and_no_export_is_overwritten() {
    let mut cluster = stopped("");
    let node = &mut cluster.nodes[0];
    let first = relaunch(node, "--at 1 --discard");
    let saved = fs::read(node.home.join("dropped-1.json")).unwrap();
    node.start();
    node.api.status();
    let (_, cursor, entry) = events(&node.api, "?from=1", None).next().unwrap();
    assert_eq!((&entry["data"], &entry["epoch"]), (&json!(hex::encode("two")), &json!(3)));
    node.terminate();

    let second = relaunch(node, "--at 0 --discard");
    assert_eq!((&second["replaced"], &second["epoch"]), (&json!([first["id"]]), &json!(4)));
    assert!(second["export"].as_str().unwrap().ends_with("dropped-2.json"));
    assert_eq!(fs::read(node.home.join("dropped-1.json")).unwrap(), saved);
    node.start();
    node.api.status();
    let (name, _, told) = events(&node.api, "", Some(&cursor)).next().unwrap();
    assert_eq!((name.as_str(), &told["head"]["len"]), ("recovery", &json!(0)));
    assert_eq!(node.api.status()["recoveries"], json!([told]));
    let file = fs::read(node.home.join("relaunches.json")).unwrap();
    assert_eq!(node.api.get("/v1/relaunches"), serde_json::from_slice::<Value>(&file).unwrap());
    assert!(node.api.metrics().contains("\npos_relaunches 1\n"));
}

#[test]
fn a_list_of_relaunches_that_is_altered_or_unknown_is_refused() {
    let cluster = stopped("");
    let node = &cluster.nodes[0];
    relaunch(node, "");
    let path = node.home.join("relaunches.json");
    let text = fs::read_to_string(&path).unwrap();
    for (from, to, cause) in [
        ("\"version\": 1", "\"version\": 2", "version 2 is unknown"),
        ("\"version\": 1", "\"version\": 2, \"new\": 1", "version 2 is unknown"),
        ("\"epoch\": 3", "\"epoch\": 4", "was altered"),
        ("]", "", "no list of relaunches"),
    ] {
        fs::write(&path, text.replacen(from, to, 1)).unwrap();
        fails(&node.words("run"), 2, cause);
    }
    let other = Cluster::init("--validators 1");
    fs::write(other.nodes[0].home.join("relaunches.json"), text).unwrap();
    fails(&other.nodes[0].words("run"), 2, "another chain");
}

#[test]
fn a_newcomer_crosses_a_relaunch_only_with_the_file() {
    let mut cluster = stopped("--followers 2");
    let [validator, from_snapshot, from_genesis] = &mut cluster.nodes[..] else { unreachable!() };
    let made = relaunch(validator, "");
    from_genesis.configure(r#"start-from = "genesis""#);
    [&mut *validator, from_snapshot, from_genesis].into_iter().for_each(Node::start);
    validator.api.finalize("three");
    wait_until("the advice", || from_snapshot.logged().contains("Copy relaunches.json"));
    assert_eq!(from_snapshot.api.request("/v1/status", None).unwrap().0, 503);
    wait_until("the checkpoint", || from_genesis.api.len() == 2);
    assert_eq!(from_genesis.api.status()["epoch"], 1);

    for node in [from_snapshot, from_genesis] {
        node.terminate();
        copy_relaunches(validator, node);
        node.start();
        let position = node.api.finalize(&node.id);
        assert_eq!(node.api.status()["relaunch"], made["id"]);
        succeeds(&check(node, position, node));
    }
}

#[test]
fn a_node_that_prunes_goes_back_only_so_far_and_serves_snapshots_across_its_relaunch() {
    let mut cluster =
        Cluster::init("--validators 1 --followers 1 --delta 50ms --epoch-length 200ms");
    let [validator, newcomer] = &mut cluster.nodes[..] else { unreachable!() };
    validator.configure("retain-epochs = 2");
    validator.start();
    let has_pruned =
        |node: &Node, sequence| node.api.status()["first_sequence"].as_u64() > Some(sequence);
    wait_until("the pruning", || has_pruned(validator, 3));
    validator.terminate();
    fails(&validator.words("relaunch --at 1 --discard"), 2, "--at: the log is not kept");
    let made = relaunch(validator, "--discard");
    validator.start();
    wait_until("the relaunch to be pruned", || {
        has_pruned(validator, made["sequence"].as_u64().unwrap() + 6)
    });

    copy_relaunches(validator, newcomer);
    newcomer.start();
    newcomer.api.finalize("long after");
    assert_eq!(newcomer.api.get("/v1/relaunches")["relaunches"][0]["id"], made["id"]);
}

#[test]
fn a_relaunch_goes_past_the_epoch_of_a_fork_whose_records_it_removes() {
    let mut cluster =
        Cluster::init("--validators 1 --followers 1 --delta 50ms --epoch-length 500ms");
    cluster.nodes[1].configure(r#"start-from = "genesis""#);
    cluster.start(2);
    let [validator, follower] = &mut cluster.nodes[..] else { unreachable!() };
    wait_until("a few epochs", || follower.api.epoch() > 3);
    validator.terminate();
    let forked = follower.api.epoch();
    let proof = crate::forge::lone_fork(validator, &follower.api, forked);
    let _guest = crate::guest::tell(follower, proof);
    wait_until("the halt", || follower.api.status()["halted"] == true);
    follower.terminate();
    let early = format!("relaunch --at 0 --discard --epoch {forked}");
    fails(&follower.words(&early), 2, &format!("must be from {}", forked + 1));
}
