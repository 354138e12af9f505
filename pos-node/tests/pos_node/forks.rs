//! A recovery, as clients see it.

use std::fs;

use certify::{Checkpoint, Collector, Fork, Round, SecretKey, Sequence, ValidatorId};
use epoch_compiler::wire::{Frame, Header, Notice};
use epoch_compiler::{Genesis, ledger::Ledger};
use log_core::Head;
use serde_json::json;

use crate::cluster::*;
use crate::{api::events, guest};

/// Two certificates at one checkpoint of the first epoch, both signed by the second node and the third.
fn fork(nodes: &[Node], genesis: &Genesis<Ledger>) -> Fork {
    let epoch = genesis.first_epoch().unwrap();
    let [first, second] = [(1, [0, 1, 2]), (2, [1, 2, 3])].map(|(len, signers)| {
        let checkpoint = Checkpoint {
            epoch: epoch.number(),
            sequence: Sequence(200),
            head: Head { len, ..Head::empty() },
            closing: None,
        };
        let mut collector = Collector::new(Round::Confirm, &epoch, checkpoint.sequence);
        for node in signers.map(|signer: usize| &nodes[signer]) {
            let text = fs::read_to_string(node.home.join("signing.key")).unwrap();
            let seed = hex::decode(text.trim().rsplit(' ').next().unwrap()).unwrap();
            let member = epoch
                .committee()
                .member(&serde_json::from_value::<ValidatorId>(node.id.as_str().into()).unwrap());
            let vote = checkpoint.sign(
                Round::Confirm,
                &epoch,
                &SecretKey::from_seed(seed.try_into().unwrap()),
            );
            collector.add(member.unwrap(), vote).unwrap();
        }
        collector.certify(&checkpoint).unwrap()
    });
    Fork::new(first, second)
}

#[test]
fn the_stream_announces_a_recovery_and_the_guilty_are_listed() {
    let cluster = Cluster::running("--validators 4 --epoch-length 1h --eaac --delta-prime 2s");
    let nodes = &cluster.nodes;
    let (api, mut stream) = (&nodes[0].api, events(&nodes[0].api, "?from=0", None));
    api.finalize("undone");
    assert_eq!(stream.next().unwrap().2["epoch"], 1);

    let genesis: Genesis<Ledger> = serde_json::from_value(api.get("/v1/genesis")).unwrap();
    let (chain, runtime) = (genesis.id().unwrap(), guest::runtime());
    let packet = Header::new(&chain, Sequence(0))
        .with(&[Frame::Notice(Notice::Proof(Box::new(fork(nodes, &genesis))))]);
    let _open = runtime.block_on(async {
        let mut stream =
            guest::connect(nodes[0].listens(), &chain.0.to_string(), false).await.unwrap();
        guest::send(&mut stream, &packet).await.map(|()| stream)
    });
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
