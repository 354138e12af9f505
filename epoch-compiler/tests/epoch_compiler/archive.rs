//! Reading the stored log, and pruning it.

use std::num::NonZeroU64;

use certify::{Epoch, ExtendError, LightClient, Sequence};
use epoch_compiler::{Archive, Damage, Error, Table, Warning};
use log_core::{Entry, Position};

use crate::rig::*;

/// Finalizes a few transactions in each epoch, up to `epoch`.
pub fn fill(net: &mut Network, epoch: u64) {
    while net[0].epoch() < epoch {
        let now = net[0].epoch();
        (0..3).for_each(|number| net.submit(0, format!("{now} {number}")));
        net.finalize(0, format!("{now} last"));
        net.run_to_epoch(now + 1);
    }
}

pub fn archive(process: &Process) -> Archive<'_> {
    Archive::new(&process.disk, process.validator().sequence())
}

pub fn light_client(net: &Network, process: usize) -> LightClient {
    let mut client = LightClient::new(net.genesis.first_epoch().unwrap());
    while let Some(transition) = archive(&net[process]).transition(client.epoch().number()).unwrap()
    {
        client.follow(&transition).unwrap();
    }
    client
}

#[test]
fn every_entry_is_proven_to_a_light_client() {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    fill(&mut net, 4);
    net.finalize(1, "in the open epoch");
    let (client, log) = (light_client(&net, 0), net[0].log());
    assert_eq!(client.epoch().number(), Epoch(4));
    let mut position = Position(0);
    for id in log.iter().flat_map(|segment| segment.ids()) {
        let (certificate, proof) = archive(&net[0]).prove(position).unwrap().unwrap();
        assert_eq!(
            (proof.position, client.verify_certified(&id, &proof, &certificate)),
            (position, Ok(()))
        );
        let other = client.verify_certified(&Entry::client(b"other").id(), &proof, &certificate);
        assert!(matches!(other, Err(ExtendError::NotIncluded(_))));
        position.0 += 1;
    }
    assert_eq!(position.0, net[0].validator().head().len);
    assert!(archive(&net[0]).prove(position).unwrap().is_none());
}

fn pruning() -> Network {
    let mut genesis = genesis(&[1; 4]);
    genesis.params.window = NonZeroU64::new(10).unwrap();
    let mut net = Network::new(genesis, 4);
    for process in [1, 2] {
        net[process].options.retention = Some(0);
        net.restart(process);
    }
    net
}

#[test]
fn retention_bounds_the_log_and_keeps_what_a_restart_and_a_light_client_need() {
    let mut net = pruning();
    let mut sizes = [6, 12].map(|epoch| {
        fill(&mut net, epoch);
        // Each closing keeps its certificate, its succession and its trail.
        let mid_epoch = net[1].disk.table(Table::Segments).len() - 3 * (epoch as usize - 1);
        [
            mid_epoch,
            net[1].disk.table(Table::LogBatches).len(),
            net[1].disk.table(Table::Leaves).len(),
        ]
    });
    sizes.reverse();
    assert_eq!(sizes[0], sizes[1]);

    net.restart(1);
    net[2].stop();
    assert!(net[1].validator_mut().submit(b"11 last").is_err(), "the window is whole");
    net.submit(1, "with its vote");
    net.run_until(|net| net[0].count("with its vote") == 1);
    assert_eq!(light_client(&net, 1).epoch().number(), Epoch(12));

    let (pruned, whole) = (archive(&net[1]), archive(&net[0]));
    let first = pruned.first().unwrap();
    let start = pruned.finalized(first).unwrap().unwrap().start;
    assert_eq!(pruned.prove(start).unwrap().unwrap().1, whole.prove(start).unwrap().unwrap().1);
    assert!(matches!(pruned.prove(Position(start.0 - 1)), Err(Error::Pruned(at)) if at == first));
    assert!(
        matches!(pruned.finalized(Sequence(first.0 - 1)), Err(Error::Pruned(at)) if at == first)
    );
}

#[test]
fn a_process_behind_what_its_peers_keep_says_so_until_one_that_keeps_all_is_back() {
    let mut net = pruning();
    net.isolated = vec![3];
    fill(&mut net, 5);
    net.isolated = vec![0];
    net.run_for(EPOCH / 2);
    assert_eq!(net[3].sequence(), 0);
    assert!(net[3].warnings.iter().any(|warning| matches!(warning, Warning::Pruned { .. })));
    net.heal();
    net.run_to_epoch(6);
}

#[test]
fn a_process_signs_nothing_before_the_epoch_that_its_operator_names() {
    let mut net = Network::new(genesis(&[1; 4]), 4);
    net[3].options.sign_from = Epoch(3);
    net.restart(3);
    fill(&mut net, 4);
    let signed = net.sent.iter().filter(|sent| sent.from == 3).filter_map(Sent::vote);
    assert_eq!(signed.map(|checkpoint| checkpoint.epoch).min(), Some(Epoch(3)));
    let withheld =
        |epoch| Warning::NotSigning { epoch: Epoch(epoch), cause: Damage::Withheld(Epoch(3)) };
    assert_eq!(net[3].warnings, [withheld(1), withheld(2)]);
}
