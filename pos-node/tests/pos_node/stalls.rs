//! What a node says when the chain stops, or when it takes no part itself.

use serde_json::json;

use crate::cluster::*;

#[test]
fn a_folder_restored_within_the_epoch_sits_out_and_is_named_in_a_stall_until_that_ends() {
    let mut cluster = Cluster::running("--validators 4 --epoch-length 1h --delta 50ms");
    let [watcher, _, absent, restored] = &mut cluster.nodes[..] else { unreachable!() };
    restored.api.finalize("before the backup");
    restored.terminate();
    let backup = restored.back_up();
    restored.start();
    // With one member down, the two others must both take messages that the backup lacks. One decision is not enough:
    // if they have seen no acknowledgement yet, they send all again, and the node ends up with a whole journal.
    absent.terminate();
    (0..4).for_each(|number| _ = restored.api.finalize(format!("{number} after it")));
    restored.terminate();
    restored.restore(backup);
    restored.start();
    let cause = wait_for("it to notice", || {
        restored.api.status()["sitting_out"].as_str().map(str::to_owned)
    });
    assert!(cause.contains("its store is an old copy") && restored.logged().contains(&cause));
    assert_eq!(restored.api.status()["validating"], false);
    assert!(restored.api.metrics().contains("\npos_sitting_out 1\n"));

    assert_eq!(watcher.api.request("/v1/transactions", Some(b"waiting")).unwrap().0, 200);
    let missing = [(&*absent, "unreachable"), (&*restored, "sitting-out")];
    let expected = missing.map(|(node, reason)| (node.id.clone(), reason.to_owned())).into();
    wait_until("the names", || watcher.api.missing() == expected);
    let stall = &watcher.api.status()["stall"];
    let weights = ["missing_weight", "tolerated_weight", "total_weight"].map(|field| &stall[field]);
    assert_eq!(json!(weights), json!(["2000000", "1333333", "4000000"]));
    watcher.api.unhealthy_for("a weight of 2000000 out of 4000000 is missing");
    let metrics = watcher.api.metrics();
    let series = format!(
        "\npos_missing_member_weight{{id=\"{}\",reason=\"unreachable\"}} 1000000",
        absent.id
    );
    for line in ["\npos_stalled 1\n", "\npos_missing_weight 2000000", &series] {
        assert!(metrics.contains(line), "{metrics}");
    }
    let line = format!("{} (weight 1000000) sits this epoch out", restored.id);
    let stalls = || watcher.logged().matches("nothing is being finalized").count();
    wait_until("the log to name it", || watcher.logged().contains(&line));
    let logged = stalls();
    restored.api.unhealthy_for("sits this epoch out");

    absent.start();
    watcher.api.finalize("waiting");
    watcher.api.get("/health");
    wait_until("the log to say so", || watcher.logged().contains("the stall is over"));
    assert!(stalls() < logged + 4, "{}", watcher.logged());
    assert!(watcher.api.metrics().contains("\npos_stalled 0\n"));
    assert_eq!(watcher.api.get("/v1/evidence")["evidence"], json!([]));
}
