//! The command `relaunch`, and what the operators do around it.

mod command;
mod halts;

use std::fs;

use serde_json::Value;

use crate::cluster::*;

/// Epochs are short, and the proof of a fork stays valid however many of them a slow machine gets through.
const BRISK: &str = "--delta 50ms --epoch-length 1s --unbonding-epochs 64";

#[track_caller]
fn relaunch(node: &Node, flags: &str) -> Value {
    serde_json::from_str(&succeeds(&node.words(&format!("relaunch --json {flags}")))).unwrap()
}

/// Relaunches each of the stopped `nodes` twice, and returns the first report. Every report has the same id.
#[track_caller]
fn relaunch_all(nodes: &[&Node], flags: &str) -> Value {
    let reports: Vec<_> =
        nodes.iter().map(|node| [(); 2].map(|()| relaunch(node, flags))).collect();
    for [first, second] in &reports {
        assert_eq!([&first["outcome"], &second["outcome"]], ["made", "made-before"]);
        assert_eq!([&first["id"], &second["id"]], [&reports[0][0]["id"]; 2]);
    }
    reports[0][0].clone()
}

/// Adds the highest epoch that a dry run gives at any of `nodes`, as the operators do if their ids differ.
#[track_caller]
fn with_highest_epoch(nodes: &[&Node], flags: &str) -> String {
    let epoch = |node: &&Node| relaunch(node, &format!("{flags} --dry-run"))["epoch"].as_u64();
    format!("{flags} --epoch {}", nodes.iter().filter_map(epoch).max().unwrap())
}

fn copy_relaunches(from: &Node, to: &Node) {
    fs::copy(from.home.join("relaunches.json"), to.home.join("relaunches.json")).unwrap();
}

fn remove_data(node: &Node) {
    fs::remove_dir_all(node.home.join("data")).unwrap();
}

/// Waits until `node` has closed three epochs more, and calls `meanwhile` in each.
#[track_caller]
fn close_three_epochs(node: &Node, mut meanwhile: impl FnMut()) {
    for _ in 0..3 {
        let epoch = node.api.epoch();
        meanwhile();
        wait_until("an epoch to close", || node.api.epoch() > epoch);
    }
}

fn is_slashed(node: &Node, at: &Node) -> bool {
    at.api.get(&format!("/v1/accounts/{}", node.id))["slashed"] == true
}

/// The command `check` for the entry that `node` has at `position`, with the genesis in the folder of `trusted`.
fn check(node: &Node, position: u64, trusted: &Node) -> String {
    let (entry, genesis) =
        (node.api.get(&format!("/v1/log/{position}")), trusted.home.join("genesis.json"));
    let (genesis, id) = (genesis.display(), entry["id"].as_str().unwrap());
    format!("check --genesis {genesis} --api {} --position {position} --id {id}", node.api.url)
}
