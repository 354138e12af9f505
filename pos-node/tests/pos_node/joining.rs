//! Newcomers whose first snapshot is older than what their peers keep.

use crate::cluster::*;

#[test]
fn a_newcomer_with_too_old_a_snapshot_asks_another_sender_and_an_established_node_keeps_its_log() {
    let mut cluster =
        Cluster::init("--validators 1 --followers 4 --delta 50ms --epoch-length 200ms");
    let [validator, empty, stale, rebooted, eager] = &mut cluster.nodes[..] else { unreachable!() };
    validator.configure("retain-epochs = 2");
    validator.start();
    wait_until("a snapshot", || validator.api.epoch() > 2);
    stale.start();
    stale.api.finalize("as an established node");
    let established = stale.api.status();
    stale.terminate();
    let last = validator.api.status()["sequence"].as_u64().unwrap();
    wait_until("the pruning", || {
        validator.api.status()["first_sequence"].as_u64() > Some(last + 1)
    });
    validator.terminate();

    // While the validator is down, each newcomer can get only an old snapshot. That of `empty` has two bytes.
    empty.bootstrap_from_all(&[]);
    rebooted.bootstrap_from_all(&[&empty.contact, &validator.contact]);
    eager.bootstrap_from_all(&[&stale.contact, &validator.contact]);
    [&mut *empty, stale, rebooted, eager].into_iter().for_each(Node::start);
    assert_eq!(rebooted.api.status()["sequence"], 0);
    rebooted.kill();
    assert_eq!(eager.api.status()["joining"], true);
    eager.api.unhealthy_for("has not caught up");
    let api = eager.api.clone();
    let early = std::thread::spawn(move || api.request("/v1/transactions", Some(b"early")));

    validator.start();
    rebooted.start();
    for node in [&*rebooted, eager] {
        node.api.finalize(&node.id);
        node.api.get("/health");
        assert!(node.logged().contains("the node asks for another"));
    }
    assert_eq!(early.join().unwrap().unwrap().0, 200);
    wait_until("its transaction to be final", || eager.api.status()["pending"] == 0);

    wait_until("two refusals", || stale.logged().matches("keeps the log only from").count() > 1);
    let status = stale.api.status();
    assert_eq!(status["first_sequence"], established["first_sequence"]);
    assert!(status["sequence"].as_u64() <= Some(last) && status["joining"] == false);
}
