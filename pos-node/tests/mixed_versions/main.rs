//! Nodes of the first release and of this one on one chain, as real processes.
//!
//! These need the first release's binary, so a plain `cargo test` leaves them out. `.ci/long mixed` builds it and runs:
//!
//! ```sh
//! POS_FIRST_RELEASE=BINARY cargo test -p pos-node --test mixed_versions
//! ```

#[path = "../pos_node/client.rs"]
#[expect(dead_code, reason = "the other test target uses the rest")]
mod client;
#[path = "../pos_node/cluster.rs"]
#[expect(dead_code, reason = "the other test target uses the rest")]
mod cluster;
#[path = "../pos_node/forge.rs"]
#[expect(dead_code, reason = "the other test target uses the rest")]
mod forge;
#[path = "../pos_node/guest.rs"]
mod guest;

use std::{path::PathBuf, process::Command};

use certify::{Evidence, Guilt, Round, Witness};
use epoch_compiler::wire::{self, Frame, Notice};
use log_core::{Batch, ConsistencyProof, Digest, Head};
use serde_json::{Value, json};

use Release::{Current, First};
use cluster::*;

/// A quorum is three of the four nodes, so each has both releases in it.
const TWO_OF_EACH: [Release; 4] = [First, First, Current, Current];
/// The size of an unused witness. The evidence still fits a batch.
const PADDING: usize = 900 << 10;
/// The clients submit about this many transactions in a second.
const SOME_LOAD: u64 = 400;

type Stop = fn(&mut Node);

#[derive(Clone, Copy)]
enum Release {
    First,
    Current,
}

impl Release {
    fn binary(self) -> PathBuf {
        match self {
            First => std::env::var_os("POS_FIRST_RELEASE")
                .expect("POS_FIRST_RELEASE must name the first release's pos-node binary")
                .into(),
            Current => BINARY.into(),
        }
    }

    fn start(self, node: &mut Node) {
        node.start_with(Command::new(self.binary()).arg("run"));
    }
}

/// Four validators, on a chain that the first release made.
fn running(releases: [Release; 4], flags: &str) -> Cluster {
    let mut cluster = Cluster::init_with(&First.binary(), &format!("--validators 4 {flags}"));
    cluster.nodes.iter_mut().zip(releases).for_each(|(node, release)| release.start(node));
    cluster.nodes.iter().for_each(|node| drop(node.api.get("/health")));
    cluster
}

/// Finalizes a transaction through each node, in each of `count` different epochs.
fn finalize_across_epochs(nodes: &[Node], count: usize) {
    for _ in 0..count {
        for node in nodes {
            node.api.finalize(format!("through {} in epoch {}", node.id, node.api.epoch()));
        }
        let latest = nodes.iter().map(|node| node.api.epoch()).max().unwrap();
        wait_until("the next epoch", || nodes.iter().all(|node| node.api.epoch() > latest));
    }
}

/// The longest log that any node has now, once all have it. None may have halted or sat an epoch out.
#[track_caller]
fn agreed_log(nodes: &[Node]) -> Vec<Value> {
    let len = nodes.iter().map(|node| node.api.len()).max().unwrap();
    let log = nodes[0].api.log(0..len);
    for node in nodes {
        assert!(node.api.log(0..len) == log, "{} has another log", node.home.display());
        assert_eq!(node.api.status()["halted"], false);
        assert!(!node.logged().contains("signing nothing"));
    }
    log
}

/// Valid evidence against `offender`, with a large witness that its conflict does not need.
fn padded_evidence(offender: &Node) -> Batch {
    let epoch = forge::genesis(offender).first_epoch().unwrap();
    let vote = |len| forge::sign(offender, Round::Vote, &forge::checkpoint(&epoch, len), &epoch);
    let path = vec![Digest([7; 32]); PADDING / size_of::<Digest>()];
    let evidence = Evidence::Guilt(Box::new(Guilt {
        signer: forge::member(offender, &epoch),
        votes: [1, 2].map(|len| (Round::Vote, vote(len))),
        witness: Some(Witness { prefix: Head::empty(), proof: ConsistencyProof { path } }),
    }));
    evidence.verify(&epoch).unwrap();
    wire::evidence(evidence)
}

fn is_slashed(offender: &Node, at: &Node) -> bool {
    at.api.get(&format!("/v1/accounts/{}", offender.id))["slashed"] == true
}

/// Each release is given padded evidence against a node of the other. One member of each is left.
fn finalize_together_and_order_padded_evidence(flags: &str) {
    let cluster = running(TWO_OF_EACH, &format!("--epoch-length 1s --unbonding-epochs 64 {flags}"));
    let nodes = &cluster.nodes;
    finalize_across_epochs(nodes, 3);

    let mut entries = Vec::new();
    for (receiver, offender) in [(&nodes[0], &nodes[2]), (&nodes[3], &nodes[1])] {
        let batch = padded_evidence(offender);
        entries.push(hex::encode(batch.entries().next().unwrap().payload));
        let _guest = guest::tell(receiver, Frame::Batch(batch));
        wait_until("the slashing", || nodes.iter().all(|node| is_slashed(offender, node)));
    }
    finalize_across_epochs(nodes, 2);

    let log = agreed_log(nodes);
    for entry in entries {
        assert!(entry.len() / 2 > PADDING);
        assert_eq!(log.iter().filter(|logged| logged["data"] == entry).count(), 1);
    }
    for node in nodes {
        let committee = node.api.get(&format!("/v1/committees/{}", node.api.epoch()));
        let members = committee["members"].as_array().unwrap();
        assert_eq!(json!([members[0]["id"], members[1]["id"]]), ids(&nodes[0], &nodes[3]));
        assert_eq!(members.len(), 2);
    }
}

/// In the order in which the API lists them.
fn ids(one: &Node, other: &Node) -> Value {
    json!([(&one.id).min(&other.id), (&one.id).max(&other.id)])
}

#[test]
fn both_releases_finalize_together_and_order_padded_evidence() {
    for protocol in ["tendermint", "pbft"] {
        finalize_together_and_order_padded_evidence(&format!("--protocol {protocol}"));
    }
}

#[test]
fn under_eaac_both_releases_finalize_together_and_order_padded_evidence() {
    for protocol in ["tendermint", "pbft"] {
        finalize_together_and_order_padded_evidence(&format!(
            "--protocol {protocol} --eaac --delta-prime 200ms"
        ));
    }
}

/// The guilty are gone, and a ruling needs the assent of both correct members: one of each release.
#[test]
fn both_releases_agree_on_one_ruling_whichever_hears_of_the_fork() {
    for receiver in [0, 1] {
        let mut cluster = running(TWO_OF_EACH, "--epoch-length 1h --eaac --delta-prime 2s");
        cluster.nodes[0].api.finalize("undone");
        let proof = Notice::Proof(Box::new(forge::fork(&cluster.nodes)));
        let guilty = ids(&cluster.nodes[1], &cluster.nodes[2]);
        cluster.nodes.drain(1..3).for_each(|mut node| node.kill());
        let nodes = &cluster.nodes;

        let _guest = guest::tell(&nodes[receiver], Frame::Notice(proof));
        wait_until("the restart", || nodes.iter().all(|node| node.api.epoch() == 3));
        let [first, current] = [&nodes[0], &nodes[1]]
            .map(|node| node.api.get("/v1/transitions")["transitions"][0]["recovery"].clone());
        assert_eq!(first, current);
        assert_eq!(first["signatures"].as_array().unwrap().len(), 2);

        for node in nodes {
            node.api.finalize(format!("through {} after the restart", node.id));
            assert_eq!(node.api.get("/v1/evidence")["evidence"][0]["guilty"], guilty);
        }
        let undone = |entry: &Value| entry["data"] == hex::encode("undone") && entry["epoch"] == 3;
        wait_until("the undone transaction", || agreed_log(nodes).iter().any(undone));
    }
}

#[test]
fn a_node_that_is_upgraded_in_mid_epoch_signs_at_once() {
    for flags in ["--protocol tendermint", "--protocol pbft --eaac --delta-prime 2s"] {
        let mut cluster = running([First; 4], &format!("--epoch-length 1h {flags}"));
        cluster.nodes[0].api.finalize("on the first release");
        // From here on every quorum needs each of the other three.
        cluster.nodes.pop().unwrap().kill();
        let stops: [Stop; 3] = [Node::terminate, Node::kill, Node::kill];
        for (number, stop) in stops.into_iter().enumerate() {
            stop(&mut cluster.nodes[number]);
            resume(&mut cluster.nodes[number], Current, &format!("after upgrade {number}"));
        }
        assert_eq!(agreed_log(&cluster.nodes).len(), 4);
    }
}

/// While one node is down a quorum needs each of the others, so the chain goes on only if every node that has been
/// upgraded signs. The first node is stopped again at the end, to show that of the last.
#[test]
fn a_chain_under_load_is_upgraded_one_node_at_a_time_within_one_epoch() {
    for flags in ["--protocol tendermint", "--protocol pbft --eaac --delta-prime 2s"] {
        let mut cluster = running([First; 4], &format!("--epoch-length 1h {flags}"));
        let acknowledged = cluster.under_load(|cluster| {
            finalize_some_load(&cluster.nodes);
            let stops: [Stop; 5] =
                [Node::terminate, Node::kill, Node::terminate, Node::kill, Node::kill];
            for (turn, stop) in stops.into_iter().enumerate() {
                stop(&mut cluster.nodes[turn % 4]);
                finalize_some_load(&cluster.nodes);
                resume(&mut cluster.nodes[turn % 4], Current, &format!("after turn {turn}"));
                finalize_some_load(&cluster.nodes);
            }
        });
        assert!(acknowledged.len() > 10 * SOME_LOAD as usize, "{}", acknowledged.len());
        cluster.assert_nothing_lost(&acknowledged);
        agreed_log(&cluster.nodes);
        for node in &cluster.nodes {
            let status = node.api.status();
            assert_eq!((&status["epoch"], &status["validating"]), (&json!(1), &json!(true)));
            assert_eq!(status["sitting_out"], Value::Null);
            assert!(!is_slashed(node, node));
        }
    }
}

/// Waits until each node that is up has [`SOME_LOAD`] more transactions than any of them has now.
fn finalize_some_load(nodes: &[Node]) {
    let lens = || nodes.iter().filter(|node| node.child.is_some()).map(|node| node.api.len());
    let goal = lens().max().unwrap() + SOME_LOAD;
    wait_until("the load to be finalized", || lens().all(|len| len >= goal));
}

/// The first release cannot replay a hint, so this holds only while no member has been silent. The long Δ makes sure of that.
#[test]
fn a_node_that_has_hinted_nothing_can_go_back_in_mid_epoch_and_sign_at_once() {
    for flags in ["--protocol tendermint", "--protocol pbft --eaac --delta-prime 60s"] {
        let mut cluster = running([First; 4], &format!("--epoch-length 1h --delta 2s {flags}"));
        cluster.nodes[0].api.finalize("on the first release");
        for (release, transaction) in [(Current, "upgraded"), (First, "back")] {
            cluster.nodes[0].kill();
            resume(&mut cluster.nodes[0], release, transaction);
        }
        assert_eq!(agreed_log(&cluster.nodes).len(), 3);
    }
}

/// Starts a stopped node, which must finalize a transaction and still validate the first epoch.
fn resume(node: &mut Node, release: Release, transaction: &str) {
    release.start(node);
    node.api.finalize(transaction);
    let status = node.api.status();
    assert_eq!((&status["epoch"], &status["validating"]), (&json!(1), &json!(true)));
}
