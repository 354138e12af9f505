//! A recovery, as clients see it.

use std::fs;

use epoch_compiler::wire::{Frame, Notice};
use log_core::Head;
use serde_json::json;

use crate::cluster::*;
use crate::{api::events, forge, guest};

fn proof(nodes: &[Node]) -> Frame {
    Frame::Notice(Notice::Proof(Box::new(forge::fork(nodes))))
}

#[test]
fn the_stream_announces_a_recovery_and_the_guilty_are_listed() {
    let mut cluster = Cluster::running("--validators 4 --epoch-length 1h --eaac --delta-prime 2s");
    let nodes = &mut cluster.nodes;
    let (api, mut stream) = (&nodes[0].api.clone(), events(&nodes[0].api, "?from=0", None));
    api.finalize("undone");
    assert_eq!(stream.next().unwrap().2["epoch"], 1);

    let _guest = guest::tell(&nodes[0], proof(nodes));
    wait_until("the halt", || api.status()["halted"] == true);
    assert_eq!(api.request("/health", None).unwrap().0, 503);

    let recovery =
        ("recovery".to_owned(), "1:0".to_owned(), json!({ "epoch": 1, "head": Head::empty() }));
    assert_eq!(stream.next().unwrap(), recovery);
    let (_, id, entry) = stream.next().unwrap();
    assert_eq!(
        (id.as_str(), &entry["epoch"], &entry["data"]),
        ("1:1", &json!(3), &json!(hex::encode("undone")))
    );
    assert_eq!(
        events(&nodes[3].api, "", Some("0:1")).next().unwrap(),
        recovery,
        "for a client that slept through it"
    );

    let mut guilty = [&nodes[1].id, &nodes[2].id];
    guilty.sort();
    assert_eq!(api.get("/v1/evidence")["evidence"][0]["guilty"], json!(guilty));
    assert_eq!(api.get(&format!("/v1/accounts/{}", nodes[1].id))["slashed"], true);
    let (genesis, id) = (nodes[0].home.join("genesis.json"), entry["id"].as_str().unwrap());
    let check =
        format!("check --genesis {} --api {} --position 0 --id {id}", genesis.display(), api.url);
    fails(&check, 3, "until epoch 4 is shown to have ended");
    fails(&nodes[0].words("vote --protocol pbft --mapping tickets"), 2, "cannot use tickets");

    // A relaunch comes after the recovery for the stream's readers, and no recovery can go back past it.
    nodes[0].terminate();
    succeeds(&nodes[0].words("relaunch --discard"));
    nodes[0].start();
    let rollbacks = api.status()["recoveries"].take();
    assert_eq!((&rollbacks[0], &rollbacks[1]["epoch"]), (&recovery.2, &json!(3)));
    assert_eq!(events(api, "", Some("0:1")).next().unwrap(), recovery);
    let relaunch = ("recovery".to_owned(), "5:1".to_owned(), rollbacks[1].clone());
    assert_eq!(events(api, "", Some("1:1")).next().unwrap(), relaunch);
    succeeds(&check);
}

#[test]
fn an_entry_is_proven_final_once_no_recovery_can_undo_it() {
    let cluster = Cluster::running(
        "--validators 1 --delta 20ms --eaac --delta-prime 200ms --epoch-length 1s",
    );
    let (api, genesis) = (&cluster.nodes[0].api, cluster.nodes[0].home.join("genesis.json"));
    let position = api.finalize("for good");
    let entry = api.get(&format!("/v1/log/{position}"));
    wait_until("the next epoch to end", || Some(api.epoch() - 1) > entry["epoch"].as_u64());
    let (genesis, id) = (genesis.display(), entry["id"].as_str().unwrap());
    let check =
        format!("check --genesis {genesis} --api {} --position {position} --id {id}", api.url);
    assert!(succeeds(&check).contains("is final"));
}

#[test]
fn a_member_that_testified_and_lost_its_data_is_kept_from_signing_until_that_is_back() {
    let mut cluster = Cluster::init("--validators 4 --epoch-length 1h --eaac --delta-prime 1m");
    let proof = proof(&cluster.nodes);
    let node = &mut cluster.nodes[0];
    node.start();
    node.api.status();
    let _guest = guest::tell(node, proof);
    wait_until("the halt", || node.api.status()["halted"] == true);
    node.kill();

    let [data, away] = ["data", "away"].map(|name| node.home.join(name));
    fs::rename(&data, &away).unwrap();
    node.start();
    wait_until("the warning", || node.logged().contains("sign only from epoch 2 on"));
    assert!(node.logged().contains("has lost what this node said about a fork"));
    node.kill();

    fs::remove_dir_all(&data).and_then(|()| fs::rename(&away, &data)).unwrap();
    node.start();
    let status = node.api.status();
    assert_eq!((&status["halted"], &status["validating"]), (&json!(true), &json!(true)));
}
