//! Nodes inside this process, through the crate's public API.

use std::net::TcpListener;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fs, time::Duration};

use certify::Epoch;
use epoch_compiler::{Refusal, ledger::Ledger};
use inner_tendermint::Tendermint;
use log_core::{Batch, Entry, Kind, Position};
use pos_node::{Error, Handle, Node, Pending, RequestError, RunningNode};
use tempfile::TempDir;

use crate::cluster::{Api, Cluster, PATIENCE, succeeds, wait_until};

fn kind() -> Node<Ledger> {
    Node::new().with::<Tendermint>(Default::default())
}

fn try_start(cluster: &Cluster, number: usize) -> Result<RunningNode<Ledger>, Error> {
    kind().builder(&cluster.nodes[number].home).start()
}

#[track_caller]
fn start(cluster: &Cluster, number: usize) -> RunningNode<Ledger> {
    try_start(cluster, number).unwrap()
}

#[track_caller]
fn answer<T>(pending: Pending<T>) -> T {
    pending.wait_timeout(PATIENCE).unwrap()
}

/// The clients' transactions in the first page of the log.
fn transactions(handle: &Handle<Ledger>) -> Vec<String> {
    let entries = answer(handle.entries(Position(0), 1000)).into_iter();
    let clients = entries.filter(|entry| entry.kind == Kind::Client);
    clients.map(|entry| String::from_utf8(entry.data).unwrap()).collect()
}

#[test]
fn a_node_finalizes_and_after_a_restart_has_the_same_log() {
    let cluster = Cluster::init("--validators 1");
    let node = start(&cluster, 0);
    let first_handle = node.handle();
    let receipt = answer(first_handle.finalize("one"));
    assert_eq!((receipt.id, receipt.position), (Entry::client(b"one").id(), Position(0)));
    let status = first_handle.status().unwrap();
    assert!(status.validating && status.head.len == 1, "{status:?}");
    let entry = answer(first_handle.entries(receipt.position, 1)).remove(0);
    assert_eq!((entry.id, entry.epoch, entry.sequence), (receipt.id, Epoch(1), status.sequence));
    assert_eq!(answer(first_handle.entries(Position(1), 1)), []);
    let id = first_handle.id();
    let balance = first_handle.read_state(move |ledger| ledger.account(&id).unwrap().balance());
    assert_eq!(answer(balance).0, 1_000_000);
    assert_eq!(Api::new(&format!("http://{}", node.api_address().unwrap())).len(), 1);
    node.stop().unwrap();

    // The old handle is still alive, and must keep neither the files nor the ports.
    let node = start(&cluster, 0);
    let handle = node.handle();
    assert_eq!(answer(handle.finalize("one")), receipt);
    answer(handle.finalize("two"));
    assert_eq!(transactions(&handle), ["one", "two"]);
    assert!(matches!(first_handle.status(), Err(RequestError::Stopped)));
    assert!(matches!(first_handle.submit("late").wait(), Err(RequestError::Stopped)));
    assert!(matches!(first_handle.entries(Position(0), 1).wait(), Err(RequestError::Stopped)));
    assert!(matches!(first_handle.read_state(|_| ()).wait(), Err(RequestError::Stopped)));
    assert!(matches!(first_handle.ready().wait(), Err(RequestError::Stopped)));
}

#[test]
fn what_was_durable_without_a_quorum_is_finalized_once_two_nodes_run() {
    let cluster = Cluster::init("--validators 2");
    let alone = start(&cluster, 0);
    let handle = alone.handle();
    assert_eq!(answer(handle.submit("early")), Entry::client(b"early").id());
    let timed_out = handle.finalize("early").wait_timeout(Duration::from_millis(10));
    assert!(matches!(timed_out, Err(RequestError::TimedOut)));
    let finalized = handle.finalize("early");
    let reached = handle.reached(Position(0));
    drop(alone);
    answer(handle.stopped());
    assert!(matches!(finalized.wait(), Err(RequestError::Stopped)));
    assert!(matches!(reached.wait(), Err(RequestError::Stopped)));

    let nodes = [0, 1].map(|number| start(&cluster, number));
    let [first, second] = nodes.each_ref().map(RunningNode::handle);
    answer(second.reached(Position(0)));
    let receipt = answer(second.finalize("late"));
    answer(first.reached(receipt.position));
    assert_eq!(transactions(&first), ["early", "late"]);
    assert_eq!(transactions(&second), ["early", "late"]);
}

#[test]
fn it_works_inside_a_tokio_runtime_whether_awaited_or_waited_for() {
    let cluster = Cluster::init("--validators 1");
    // This runtime has one thread, and neither timers nor sockets.
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(async {
        let node = start(&cluster, 0);
        let handle = node.handle();
        let receipt = tokio::spawn(handle.finalize("awaited")).await.unwrap().unwrap();
        assert_eq!(handle.entries(receipt.position, 1).await.unwrap()[0].data, b"awaited");
        // These are more waits than tokio allows a task before it must yield.
        for _ in 0..300 {
            assert_eq!(answer(handle.finalize("awaited")), receipt);
        }
    });
    assert_eq!(transactions(&start(&cluster, 0).handle()), ["awaited"]);
}

#[test]
fn it_installs_no_signal_handler_and_no_logger() {
    let cluster = Cluster::init("--validators 1");
    let caught_signals = || {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap();
        // The C library uses some of the higher signals for its threads.
        u64::from_str_radix(mask.trim(), 16).unwrap() & 0x7fff_ffff
    };
    let before = caught_signals();
    let node = start(&cluster, 0);
    answer(node.handle().finalize("one"));
    assert_eq!(caught_signals(), before);
    assert!(!tracing::dispatcher::has_been_set());
}

#[test]
fn a_bad_request_fails_alone() {
    let cluster = Cluster::init("--validators 1");
    let node = start(&cluster, 0);
    let handle = node.handle();
    let refusal = |transaction: &[u8]| match handle.finalize(transaction).wait_timeout(PATIENCE) {
        Err(RequestError::Refused(refusal)) => refusal,
        other => panic!("{other:?}"),
    };
    assert!(matches!(refusal(b""), Refusal::Invalid(_)));
    assert!(matches!(refusal(b"\xffledger and then junk"), Refusal::Invalid(_)));
    assert_eq!(refusal(&vec![0; Batch::MAX_PAYLOAD + 1]), Refusal::TooLarge);
    let reading = handle.read_state(|_| std::panic::resume_unwind(Box::new("the caller's bug")));
    let panic = catch_unwind(AssertUnwindSafe(|| answer::<()>(reading))).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&"the caller's bug"));
    assert_eq!(answer(handle.finalize("good")).position, Position(0));
}

#[test]
fn submissions_keep_their_order_and_cannot_queue_without_limit() {
    let cluster = Cluster::init("--validators 1");
    let node = start(&cluster, 0);
    let handle = node.handle();
    let pending: Vec<_> = (0..50).map(|number| handle.finalize(number.to_string())).collect();
    let positions: Vec<_> = pending.into_iter().map(|it| answer(it).position.0).collect();
    assert_eq!(positions, Vec::from_iter(0..50));

    // While this read holds the validator's thread, nothing leaves the queue.
    let (release, released) = std::sync::mpsc::channel::<()>();
    let held = handle.read_state(move |_| released.recv());
    let mut queued: Vec<_> = (0..40).map(|byte| handle.submit(vec![byte; 1_000_000])).collect();
    drop((release, held));
    assert!(matches!(queued.remove(39).wait_timeout(PATIENCE), Err(RequestError::Busy)));
    assert_eq!(answer(queued.remove(0)), Entry::client(&vec![0; 1_000_000]).id());
}

#[test]
fn a_start_that_fails_says_why_and_leaves_the_folder_usable() {
    let cluster = Cluster::init("--validators 1");
    let home = &cluster.nodes[0].home;
    let missing = kind().builder(home.join("missing")).start();
    assert!(matches!(missing, Err(Error::File { path, .. }) if path.ends_with("config.toml")));

    let node = start(&cluster, 0);
    assert!(matches!(try_start(&cluster, 0), Err(Error::Locked { .. })));
    drop(node);

    let taken = TcpListener::bind(cluster.nodes[0].api.address()).unwrap();
    let refused = try_start(&cluster, 0);
    let expected = taken.local_addr().unwrap();
    assert!(matches!(refused, Err(Error::Listen { address, .. }) if address == expected));
    assert_eq!(kind().builder(home).without_api().start().unwrap().api_address(), None);
    drop(taken);

    // This file is read last, when the node is listening already.
    fs::rename(home.join("signing.key"), home.join("away")).unwrap();
    let keyless = try_start(&cluster, 0);
    assert!(matches!(keyless, Err(Error::File { path, .. }) if path.ends_with("signing.key")));
    fs::rename(home.join("away"), home.join("signing.key")).unwrap();

    fs::remove_file(home.join("signer.record")).unwrap();
    assert!(matches!(try_start(&cluster, 0), Err(Error::SignerRecord { .. })));
    succeeds(&cluster.nodes[0].words("sign-from --epoch 3"));
    assert!(!start(&cluster, 0).handle().status().unwrap().validating);
}

#[test]
fn a_node_that_fails_later_tells_its_handles_and_then_its_owner() {
    let cluster = Cluster::init("--validators 1");
    let node = start(&cluster, 0);
    let handle = node.handle();
    fs::remove_dir(cluster.nodes[0].home.join("data/payloads")).unwrap();
    let large = handle.submit(vec![1; 100_000]).wait_timeout(PATIENCE);
    assert!(matches!(large, Err(RequestError::Stopped)), "{large:?}");
    answer(handle.stopped());
    assert!(matches!(node.stop(), Err(Error::Disk(_))));
}

#[test]
fn a_newcomer_starts_without_its_peer_and_is_ready_once_it_has_a_snapshot() {
    let cluster = Cluster::init("--validators 1 --followers 1 --epoch-length 200ms --delta 50ms");
    let waiting = start(&cluster, 1);
    assert!(matches!(waiting.handle().submit("early").wait(), Err(RequestError::Starting)));
    waiting.stop().unwrap();

    let validator = start(&cluster, 0);
    let epoch = || validator.handle().status().unwrap().epoch.number();
    wait_until("two closed epochs", || epoch() > Epoch(2));
    let newcomer = start(&cluster, 1);
    let handle = newcomer.handle();
    assert!(!answer(handle.ready()).validating);
    assert!(matches!(handle.entries(Position(0), 1).wait(), Err(RequestError::Pruned(_))));
    let receipt = answer(handle.finalize("through a follower"));
    assert_eq!(answer(handle.entries(receipt.position, 1))[0].id, receipt.id);
}

#[test]
fn a_local_chain_needs_a_protocol_and_an_empty_folder() {
    let dir = TempDir::new().unwrap();
    assert!(matches!(Node::<Ledger>::new().init_local(dir.path(), 1), Err(Error::NewChain(_))));
    assert!(matches!(kind().init_local(dir.path(), 0), Err(Error::Genesis(_))));
    let homes = kind().init_local(dir.path(), 2).unwrap();
    assert_eq!(homes, ["node0", "node1"].map(|name| dir.path().join(name)));
    assert!(matches!(kind().init_local(dir.path(), 2), Err(Error::File { .. })));
}
