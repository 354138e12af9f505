//! The command line.

use std::os::unix::fs::PermissionsExt;
use std::{fs, net::TcpListener, process::Command, process::Stdio, time::Duration};

use epoch_compiler::{EpochLength, Genesis, StakeFunction, ledger::Ledger};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::cluster::*;

#[test]
fn a_real_launch_needs_only_public_keys() {
    let dir = TempDir::new().unwrap();
    let free = [(); 4].map(|()| free_address());
    let (mut nodes, mut holdings) = (Vec::<Node>::new(), String::new());
    for (number, [listen, api]) in free.as_chunks().0.iter().enumerate() {
        let home = dir.path().join(number.to_string());
        let bootstrap =
            nodes.first().map(|first| format!("--bootstrap {}", first.contact)).unwrap_or_default();
        let words = format!(
            "keygen --json --home {} --listen {listen} --api {api} {bootstrap}",
            home.display()
        );
        let made: Value = serde_json::from_str(&succeeds(&words)).unwrap();
        fails(&words, 2, "exists already");
        assert_eq!(
            fs::metadata(home.join("signing.key")).unwrap().permissions().mode() & 0o777,
            0o600
        );
        let (id, card) = (made["id"].as_str().unwrap(), made["card"].as_str().unwrap());
        holdings += &format!(" --validator {card}=10 --account {id}=50");
        nodes.push(Node {
            home,
            id: id.into(),
            contact: format!("{id}@{listen}"),
            api: Api::new(&format!("http://{api}")),
            child: None,
        });
    }
    let genesis = dir.path().join("genesis.json");
    let make =
        format!("genesis --out {} --epoch-length 200ms --delta 50ms {holdings}", genesis.display());
    fails(&format!("{make} {holdings}"), 2, "given twice");
    succeeds(&make);
    for node in &mut nodes {
        fails(&node.words("run"), 2, "genesis.json");
        fs::copy(&genesis, node.home.join("genesis.json")).unwrap();
        node.start();
    }

    nodes[0].api.get("/health");
    fails(&nodes[0].words(&format!("transfer --to {} --amount 51", nodes[1].id)), 1, "only 50");
    std::thread::scope(|scope| {
        for amount in [8, 12] {
            let words = nodes[0].words(&format!("transfer --to {} --amount {amount}", nodes[1].id));
            scope.spawn(move || succeeds(&words));
        }
    });
    wait_until("both transfers", || {
        nodes[0].api.get(&format!("/v1/accounts/{}", nodes[0].id))["balance"] == "30"
    });
    assert_eq!(nodes[0].api.get(&format!("/v1/accounts/{}", nodes[1].id))["balance"], "70");
    fails(&nodes[0].words("unbond --amount 11"), 1, "only 10");
    for node in &nodes {
        assert!(
            succeeds(&node.words("vote --protocol pbft")).contains("counts from the next epoch")
        );
    }
    wait_until("the switch", || nodes[1].api.status()["protocol"] == "pbft");

    let position = nodes[1].api.finalize("proven");
    let (file, other) = (dir.path().join("transaction"), Cluster::init("--validators 1"));
    let check = |genesis: &std::path::Path, position| {
        format!(
            "check --genesis {} --api {} --position {position} --file {}",
            genesis.display(),
            nodes[1].api.url,
            file.display()
        )
    };
    fs::write(&file, "proven").unwrap();
    assert!(succeeds(&check(&genesis, position)).contains("is final"));
    fails(&check(&genesis, position - 1), 1, "holds another entry");
    fails(&check(&other.nodes[0].home.join("genesis.json"), position), 1, "not proven");
}

#[test]
fn a_folder_that_cannot_be_run_says_why() {
    let mut cluster = Cluster::running("--validators 1");
    fails(&format!("init --dir {}", cluster.dir.path().display()), 2, "not empty");
    let node = &mut cluster.nodes[0];
    fails(&node.words("run"), 2, "another node is running");
    node.terminate();

    let held = TcpListener::bind(node.listens()).unwrap();
    fails(&node.words("run"), 1, "cannot listen");
    drop(held);
    let edits = [
        ("config.toml", "# guests = 32", "gests = 32", "gests"),
        ("config.toml", "version = 1", "version = 2\nnew-key = 1", "version 2 is unknown"),
        ("config.toml", "bootstrap = [", "bootstrap = [\"127.0.0.1:1\"", "ID@HOST:PORT"),
        ("genesis.json", "\"version\": 1", "\"version\": 3, \"new\": 1", "version 3 is unknown"),
        ("genesis.json", "\"version\": 1", "\"version\": 3", "version 3 is unknown"),
        ("genesis.json", "\"version\": 1", "\"version\": 2", "needs rules of that version"),
        ("genesis.json", "\"chain\"", "\"other\"", "another chain"),
        ("identity.key", "key-1", "key-2", "version 2 is unknown"),
        ("identity.key", "identity", "signing", "holds no identity key"),
    ];
    for (name, from, to, cause) in edits {
        let (path, text) =
            (node.home.join(name), fs::read_to_string(node.home.join(name)).unwrap());
        fs::write(&path, text.replacen(from, to, 1)).unwrap();
        fails(&node.words("run"), 2, cause);
        fs::write(&path, text).unwrap();
    }
    fs::set_permissions(node.home.join("identity.key"), fs::Permissions::from_mode(0o644)).unwrap();
    fails(&node.words("run"), 2, "chmod 600");
}

#[test]
fn a_testnet_takes_load_and_stops_when_interrupted() {
    let mut cluster = Cluster::init("--validators 3");
    let dir = cluster.dir.path().display().to_string();
    let testnet = Command::new(BINARY)
        .args(["testnet", "--dir", &dir])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
    cluster.nodes[0].child = Some(testnet.unwrap());
    cluster.nodes.iter().for_each(|node| drop(node.api.get("/health")));
    let report: Value = serde_json::from_str(&succeeds(&format!(
        "load --json --dir {dir} --rate 100 --duration 1s"
    )))
    .unwrap();
    let finalized = report["finalized"].as_u64().unwrap();
    assert!(
        finalized > 0 && report["refused"] == 0 && report["latency_ms"]["p50"].as_f64() > Some(0.0),
        "{report}"
    );
    wait_until("the last of them", || cluster.nodes[2].api.len() == finalized);
    cluster.nodes[0].signal(Signal::INT);
    assert!(cluster.nodes[0].exit().success());
}

#[test]
fn a_signed_load_funds_its_accounts_and_sends_transfers_that_take_effect() {
    let mut cluster = Cluster::init("--validators 1");
    cluster.start(1);
    let node = &cluster.nodes[0];
    let load = format!(
        "load --json --signed --connections 1 --rate 1000 --duration 1s --api {}",
        node.api.url
    );
    fails(&load, 2, "--home: is needed");
    let load = format!("{load} --home {}", node.home.display());
    fails(&load.replace("1s", "1day"), 2, "--duration: needs");
    // The command itself fails if its last transfer has not used its nonce.
    let report: Value = serde_json::from_str(&succeeds(&load)).unwrap();
    let finalized = report["finalized"].as_u64().unwrap();
    assert!(finalized > 0 && node.api.len() == finalized + 1, "{report}");
    assert_eq!(node.api.get(&format!("/v1/accounts/{}", node.id))["balance"], "999488");
}

#[test]
fn an_account_becomes_a_validator_only_through_its_own_node() {
    let mut cluster = Cluster::init("--validators 1 --followers 1");
    cluster.start(1);
    let [running, absent] = &cluster.nodes[..] else { unreachable!() };
    let bond = absent.words(&format!("bond --amount 5 --api {}", running.api.url));
    fails(&bond, 2, "--validator: is needed");
    succeeds(&format!("{bond} --validator {}", running.id));
    let account = running.api.get(&format!("/v1/accounts/{}", absent.id));
    assert!(account["keys"].is_null() && account["bonds"][&running.id]["bonded"] == "5");
}

#[test]
fn an_init_that_fails_removes_only_what_it_made() {
    let cluster = Cluster::init("--validators 1");
    let dir = cluster.dir.path().display();
    fails(&format!("init --dir {dir}/missing/.."), 2, "node0");
    assert!(cluster.nodes[0].home.join("identity.key").exists());
    fails(&format!("init --dir {dir}/new --protocol raft"), 2, "raft");
    assert!(!cluster.dir.path().join("new/node0").exists());
}

#[test]
fn the_flags_of_a_chain_reach_its_genesis() {
    let flags = "--validators 1 --min-epoch-length 1h --unbonding-epochs 9 --eaac --delta-prime 3s --key-erasure";
    let text = fs::read_to_string(Cluster::init(flags).nodes[0].home.join("genesis.json")).unwrap();
    let Genesis::<Ledger> { params, state, .. } = serde_json::from_str(&text).unwrap();
    assert_eq!(params.epoch_length, EpochLength::AtLeast(Duration::from_secs(3600)));
    assert_eq!((params.eaac, params.key_erasure), (Some(Duration::from_secs(3)), true));
    assert_eq!(state.evidence_epochs(), 9);
}

#[test]
fn a_genesis_has_version_1_unless_the_rules_are_chosen() {
    let genesis = |flags: &str| {
        let cluster = Cluster::init(&format!("--validators 1 {flags}"));
        let text = fs::read(cluster.nodes[0].home.join("genesis.json")).unwrap();
        let genesis: Value = serde_json::from_slice(&text).unwrap();
        (genesis["version"].as_u64().unwrap(), genesis.get("rules").is_some())
    };
    assert_eq!(["", "--rules 1", "--rules 2"].map(genesis), [(1, false), (1, false), (2, true)]);
    let dir = TempDir::new().unwrap();
    let init = format!("init --dir {} --rules 2 --eaac --delta-prime 1s", dir.path().display());
    fails(&init, 2, "at least 20Δ");
}
