//! Parked messages that are part of a save.

use epoch_compiler::Warning;

use super::*;

/// Member 3 has two messages parked at the target, which has saved since. The first is handled after five orders, and the
/// second names a batch of the first order.
fn with_parked() -> Network {
    let mut net = with_dust_and(0, |who| always_saving(&[who]));
    let named = vec![store_batches(&mut net, 1)[0]; 40];
    let frames = [
        message(&net, id(3), 1, &later(5, 1, 0, 0), &[]),
        message(&net, id(3), 2, &later(5, 2, 40, 0), &named),
    ];
    send(&mut net, id(3), &frames);
    ["second", "third", "fourth"].into_iter().for_each(|it| net.finalize(0, it));
    assert_eq!(net[TARGET].disk.table(Table::Outbox).len(), 2);
    net
}

fn resume(net: &mut Network) -> Vec<u64> {
    net.submit(0, "fifth");
    handled(&frames_to(net, id(3), DELTA * 100))
}

#[test]
fn they_keep_their_batches_and_can_be_delivered_again_in_a_replay() {
    let mut net = with_parked();
    net[TARGET].options = never_saving(TARGET);
    net.restart(TARGET);
    assert_eq!(resume(&mut net), [1, 2]);

    net[TARGET].options = always_saving(&[TARGET]);
    net.restart(TARGET);
    net.finalize(TARGET, "after the replay");
    assert_eq!(net[TARGET].warnings, []);
    assert!(net[TARGET].disk.table(Table::Outbox).is_empty());
}

#[test]
fn one_that_is_damaged_is_lost_with_a_warning() {
    let mut net = with_parked();
    // A lane's messages are parked last first.
    let (second, _) = net[TARGET].disk.table(Table::Outbox).pop_first().unwrap();
    net[TARGET].disk.damage(second);
    net.restart(TARGET);
    assert_eq!(resume(&mut net), [1]);
    net.finalize(TARGET, "it still takes part");
    assert_eq!(net[TARGET].warnings, [Warning::LostMessage(id(3))]);
}
