//! Each kind of halt that only a relaunch ends.

use certify::Evidence;
use epoch_compiler::wire::{Frame, Notice};
use serde_json::json;

use super::*;
use crate::{api::events, guest};

/// Waits until `nodes` all report a stall at one checkpoint, and returns the log up to there.
fn stalled_log(nodes: &[Node]) -> Vec<Value> {
    wait_until("a stall at one checkpoint", || {
        let statuses: Vec<_> = nodes.iter().map(|node| node.api.status()).collect();
        statuses
            .iter()
            .all(|it| !it["stall"].is_null() && it["sequence"] == statuses[0]["sequence"])
    });
    nodes[0].api.log(0..nodes[0].api.len())
}

/// Waits until `node` has all of `log`, and asserts that its own begins with it.
#[track_caller]
fn assert_kept(node: &Node, log: &[Value]) {
    assert!(!log.is_empty() && node.api.log(0..log.len() as u64) == log);
}

/// Waits until the log of `node` has this transaction, which nobody submits again.
fn wait_for_entry(node: &Node, transaction: &str) {
    let data = hex::encode(transaction);
    wait_until(transaction, || node.api.log(0..node.api.len()).iter().any(|it| it["data"] == data));
}

/// Restarts `nodes` with another run of the same relaunch in between, which must change nothing.
fn repeat_after_running(nodes: &mut [&mut Node], flags: &str, made: &Value) {
    for node in nodes {
        node.terminate();
        let again = relaunch(node, flags);
        assert_eq!((&again["id"], &again["outcome"]), (&made["id"], &json!("made-before")));
        node.start();
        node.api.finalize(format!("after the repeat at {}", node.id));
    }
}

#[test]
fn two_of_four_that_lose_their_data_are_named_and_a_relaunch_revives_the_chain() {
    let mut cluster = Cluster::running(&format!("--validators 4 --rules 2 {BRISK}"));
    let nodes = &mut cluster.nodes;
    let sitting_out = missing_for(&nodes[2..], "sitting-out");
    // The chain goes on if the loss comes just after an epoch has closed, before the two have signed in the next.
    for attempt in 0.. {
        nodes[2..].iter().for_each(|node| _ = node.api.finalize(format!("{attempt} {}", node.id)));
        nodes[2..].iter_mut().for_each(Node::kill);
        nodes[2..].iter().for_each(remove_data);
        let epoch = nodes[0].api.epoch();
        nodes[2..].iter_mut().for_each(Node::start);
        let is_stalled = wait_for("a stall, or the epoch's end", || {
            let is_stalled = nodes[0].api.missing() == sitting_out;
            (is_stalled || nodes[0].api.epoch() > epoch + 1).then_some(is_stalled)
        });
        if is_stalled {
            break;
        }
    }
    let reason = nodes[0].api.unhealthy_for("sits this epoch out");
    assert!(
        nodes[2..].iter().all(|node| reason.contains(&node.id)) && reason.contains("`relaunch`")
    );
    assert_eq!(nodes[0].api.request("/v1/transactions", Some(b"during the stall")).unwrap().0, 200);
    let log = stalled_log(nodes);
    assert_eq!(nodes[2].api.status()["validating"], false);

    nodes.iter_mut().for_each(Node::terminate);
    remove_data(&nodes[3]);
    fails(&nodes[3].words("relaunch"), 2, "copy relaunches.json");
    // A member may have voted for a closing that never got its quorum.
    let made = relaunch_all(&[&nodes[0], &nodes[1], &nodes[2]], "--discard");
    assert_eq!((&made["head"]["len"], &made["rules"]), (&json!(log.len()), &json!(2)));
    copy_relaunches(&nodes[0], &nodes[3]);
    nodes.iter_mut().for_each(Node::start);
    close_three_epochs(&nodes[0], || ());
    wait_for_entry(&nodes[3], "during the stall");
    nodes.iter().for_each(|node| assert_kept(node, &log));
    wait_until("all to sign", || nodes.iter().all(|node| node.api.status()["validating"] == true));

    let at = format!("--discard --at {}", made["sequence"]);
    repeat_after_running(&mut [&mut nodes[1]], &at, &made);
    // Without --at it is a second relaunch, which this node makes alone. It finds its way back as the manual says.
    nodes[2].terminate();
    let alone = succeeds(&nodes[2].words("relaunch --discard"));
    assert!(alone.contains("is a further relaunch"), "{alone}");
    nodes[2].start();
    nodes[2].api.unhealthy_for("When ids differ");
    nodes[2].terminate();
    remove_data(&nodes[2]);
    copy_relaunches(&nodes[0], &nodes[2]);
    nodes[2].start();
    nodes[2].api.finalize("back among the others");
    wait_until("it to sign again", || nodes[2].api.status()["validating"] == true);
    close_three_epochs(&nodes[2], || ());
    for node in &*nodes {
        assert!(!is_slashed(node, &nodes[0]));
        assert_eq!(node.api.get("/v1/evidence")["evidence"], json!([]));
    }
}

/// The second node and the third finalize "left" with the first. They are then restored from a backup, and finalize
/// "right" with the fourth. Returns the position of "left", once every node has halted.
fn fork(nodes: &mut [Node]) -> u64 {
    nodes.iter_mut().for_each(Node::terminate);
    let backups: Vec<_> = nodes[1..3].iter().map(Node::back_up).collect();
    nodes[..3].iter_mut().for_each(Node::start);
    let left = nodes[0].api.finalize("left");
    nodes[..3].iter_mut().for_each(Node::terminate);
    nodes[1..3].iter().zip(backups).for_each(|(node, backup)| node.restore(backup));
    nodes[1..].iter_mut().for_each(Node::start);
    nodes[3].api.finalize("right");
    nodes[0].start();
    wait_until("the halt", || nodes.iter().all(|node| node.api.status()["halted"] == true));
    left
}

fn last_common_checkpoint(left: &Node, right: &Node) -> Value {
    let checkpoint = |node: &Node, sequence: u64| {
        let mut answer = node.api.try_get(&format!("/v1/certificates/{sequence}"))?;
        Some(answer["certificate"]["checkpoint"].take())
    };
    let common = |sequence| {
        checkpoint(left, sequence).filter(|it| Some(it) == checkpoint(right, sequence).as_ref())
    };
    (1..).map_while(common).last().unwrap()
}

#[test]
fn a_fork_without_recovery_is_settled_at_the_last_checkpoint_that_both_branches_have() {
    let mut cluster = Cluster::running(&format!("--validators 4 {BRISK}"));
    let nodes = &mut cluster.nodes;
    nodes.iter().for_each(|node| _ = node.api.finalize("before"));
    let left = fork(nodes);
    let common = last_common_checkpoint(&nodes[0], &nodes[3]);
    let (at, head) = (&common["sequence"], common["head"].clone());
    let log = nodes[0].api.log(0..head["len"].as_u64().unwrap());
    nodes[0].api.unhealthy_for("the way out is `relaunch`");
    let (_, cursor, _) = events(&nodes[0].api, &format!("?from={left}"), None).next().unwrap();
    let proof = nodes[0].api.get("/v1/evidence")["evidence"][0]["proof"].clone();
    let Evidence::Fork(proof) = serde_json::from_value(proof).unwrap() else { panic!("no fork") };

    let [first, guilty, accomplice, last] = &mut nodes[..] else { unreachable!() };
    [&mut *first, accomplice, last].into_iter().for_each(Node::terminate);
    let flags = format!("--at {at} --without {} --without {}", guilty.id, accomplice.id);
    let flags = with_highest_epoch(&[first, last], &flags);
    fails(
        &first.words(&format!("relaunch {flags}")),
        2,
        "--discard: the relaunch would drop the certified",
    );
    let flags = format!("{flags} --discard");
    let made = relaunch_all(&[first, last], &flags);
    let export: Value =
        serde_json::from_slice(&fs::read(made["export"].as_str().unwrap()).unwrap()).unwrap();
    assert_eq!((&export["version"], &export["relaunch"]), (&json!(1), &made["id"]));
    assert!(export["finalized"].to_string().contains(&format!("\"{}\"", hex::encode("left"))));

    // One of the guilty still runs on the old branch, whose entries `check` no longer takes for final.
    let undone = check(guilty, guilty.api.len() - 1, first);
    fails(&undone, 1, "not proven");
    first.start();
    last.start();
    close_three_epochs(first, || {
        let replay = |node| guest::tell(node, Frame::Notice(Notice::Proof(proof.clone())));
        let _guests = [&*first, last].map(replay);
        last.api.finalize(format!("in epoch {}", last.api.epoch()));
    });
    for node in [&*first, last] {
        assert_kept(node, &log);
        ["left", "right"].into_iter().for_each(|dropped| wait_for_entry(node, dropped));
    }
    let mut stream = events(&last.api, "", Some(&cursor));
    let (name, _, told) = stream.next().unwrap();
    assert_eq!((name.as_str(), &told["head"], &told["relaunch"]), ("recovery", &head, &made["id"]));
    let (_, cursor, entry) = stream.next().unwrap();
    assert_eq!(entry["position"], head["len"]);
    assert_eq!(events(&first.api, "", Some(&cursor)).next().unwrap().0, "entry", "it is told once");
    assert_eq!(events(&first.api, "?from=0&recoveries=1", None).next().unwrap().2, log[0]);

    copy_relaunches(first, accomplice);
    fails(&accomplice.words("run"), 2, "move data/ away");
    remove_data(accomplice);
    accomplice.start();
    accomplice.api.finalize("from one that is excluded");
    repeat_after_running(&mut [first, last], &flags, &made);
    assert_eq!(first.api.members(), sorted_ids([&*first, last]));
    wait_until("the slashing", || is_slashed(guilty, first) && is_slashed(accomplice, first));
    assert!(!is_slashed(first, last) && !is_slashed(last, last));
}

#[test]
fn half_of_the_stake_that_is_gone_is_left_out_and_the_chain_takes_the_new_rules() {
    let mut cluster = Cluster::running(&format!("--validators 4 {BRISK}"));
    let (staying, gone) = cluster.nodes.split_at_mut(2);
    let before = staying[0].api.finalize("before");
    assert_eq!(staying[0].api.status()["rules"], 1);
    gone.iter_mut().for_each(Node::kill);
    wait_until("the names", || staying[0].api.missing() == missing_for(gone, "unreachable"));
    staying[0].api.unhealthy_for("`relaunch --without`");
    let log = stalled_log(staying);

    staying.iter_mut().for_each(Node::terminate);
    let flags = format!("--rules 2 --discard --without {} --without {}", gone[0].id, gone[1].id);
    let made = relaunch_all(&[&staying[0], &staying[1]], &flags);
    assert_eq!(made["excluded"], json!(sorted_ids(&*gone)));
    staying.iter_mut().for_each(Node::start);
    gone[0].start();
    close_three_epochs(&staying[0], || ());
    staying.iter().for_each(|node| assert_kept(node, &log));
    let status = staying[1].api.status();
    assert_eq!((&status["rules"], &status["relaunch"]), (&json!(2), &made["id"]));
    gone[0].api.unhealthy_for(&format!("has crossed relaunch {}", made["id"].as_str().unwrap()));

    // A light client crosses only when it is told to, by the file beside its genesis or by the id.
    let after = staying[0].api.finalize("after");
    let told = format!("--relaunch {}", made["id"].as_str().unwrap());
    succeeds(&check(&staying[0], before, &staying[0]));
    succeeds(&check(&staying[0], after, &staying[0]));
    fails(&check(&staying[0], after, &gone[0]), 1, &told);
    succeeds(&format!("{} {told}", check(&staying[0], after, &gone[0])));

    gone[1].configure(r#"start-from = "snapshot""#);
    remove_data(&gone[1]);
    copy_relaunches(&staying[0], &gone[1]);
    gone[1].start();
    gone[1].api.finalize("from one that has come back");
    fails(&gone[1].words("bond --amount 5"), 1, "never gets a seat");
    succeeds(&gone[1].words("unbond --amount 5"));
    let flags = format!("{flags} --at {}", made["sequence"]);
    repeat_after_running(&mut staying.iter_mut().collect::<Vec<_>>(), &flags, &made);
    assert_eq!(staying[0].api.members(), sorted_ids(&*staying));
    assert!(!staying.iter().chain(&*gone).any(|node| is_slashed(node, &staying[0])));
}

#[test]
fn validators_that_have_erased_their_keys_of_the_checkpoint_relaunch_with_new_ones() {
    let mut cluster = Cluster::running(&format!("--validators 2 --key-erasure --rules 2 {BRISK}"));
    let nodes = &mut cluster.nodes;
    let position = nodes[0].api.finalize("kept");
    let log = nodes[0].api.log(0..position + 1);
    let mut flags = format!("--discard --at {}", log[position as usize]["sequence"]);
    close_three_epochs(&nodes[1], || ());
    nodes[0].api.finalize("dropped");
    nodes.iter_mut().for_each(Node::terminate);

    for node in &*nodes {
        let (code, text) = command(&node.words(&format!("relaunch {flags}")));
        assert!(code == 2 && text.contains("no longer has the signing key"), "{text}");
        flags += &format!(" --key {}", text.split_whitespace().last().unwrap());
    }
    let flags = with_highest_epoch(&[&nodes[0], &nodes[1]], &flags);
    let made = relaunch_all(&[&nodes[0], &nodes[1]], &flags);
    nodes.iter_mut().for_each(Node::start);
    close_three_epochs(&nodes[0], || ());
    repeat_after_running(&mut [&mut nodes[1]], &flags, &made);
    assert_kept(&nodes[1], &log);
    wait_for_entry(&nodes[1], "dropped");
    assert!(!nodes.iter().any(|node| is_slashed(node, &nodes[0])));
}
