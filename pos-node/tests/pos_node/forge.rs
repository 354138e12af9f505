//! Proofs of guilt signed with the keys in the nodes' folders.

use std::fs;

use certify::{
    Checkpoint, Collector, EpochCommittee, Fork, LightClient, Round, SecretKey, Sequence,
    Transition, Vote,
};
use epoch_compiler::wire::{Frame, Notice};
use epoch_compiler::{Genesis, ledger::Ledger};
use log_core::Head;
use stake::MemberIndex;

use crate::cluster::{Api, Node};

pub fn genesis(node: &Node) -> Genesis<Ledger> {
    serde_json::from_slice(&fs::read(node.home.join("genesis.json")).unwrap()).unwrap()
}

/// Any two of these with different lengths conflict.
pub fn checkpoint(epoch: &EpochCommittee, len: u64) -> Checkpoint {
    let head = Head { len, ..Head::empty() };
    Checkpoint { epoch: epoch.number(), sequence: Sequence(200), head, closing: None }
}

pub fn member(node: &Node, epoch: &EpochCommittee) -> MemberIndex {
    epoch.committee().member(&serde_json::from_value(node.id.as_str().into()).unwrap()).unwrap()
}

pub fn sign(node: &Node, round: Round, checkpoint: &Checkpoint, epoch: &EpochCommittee) -> Vote {
    let text = fs::read_to_string(node.home.join("signing.key")).unwrap();
    let seed = hex::decode(text.trim().rsplit(' ').next().unwrap()).unwrap();
    checkpoint.sign(round, epoch, &SecretKey::from_seed(seed.try_into().unwrap()))
}

/// Two final certificates at one checkpoint of the first epoch, both signed by the second node and the third.
pub fn fork(nodes: &[Node]) -> Fork {
    let epoch = genesis(&nodes[0]).first_epoch().unwrap();
    let [first, second] = [(1, &nodes[..3]), (2, &nodes[1..4])].map(|(len, signers)| {
        let checkpoint = checkpoint(&epoch, len);
        let mut collector = Collector::new(Round::Confirm, &epoch, checkpoint.sequence);
        for node in signers {
            let vote = sign(node, Round::Confirm, &checkpoint, &epoch);
            collector.add(member(node, &epoch), vote).unwrap();
        }
        collector.certify(&checkpoint).unwrap()
    });
    Fork::new(first, second)
}

/// The proof that `node`, which is the only validator, has forked the epoch with this `number`. `api` has reached it.
pub fn lone_fork(node: &Node, api: &Api, number: u64) -> Frame {
    let mut light = LightClient::new(genesis(node).first_epoch().unwrap());
    let listed = api.get("/v1/transitions")["transitions"].take();
    let transitions: Vec<Transition> = serde_json::from_value(listed).unwrap();
    transitions[..number as usize - 1].iter().for_each(|it| light.follow(it).unwrap());
    let epoch = light.epoch();
    let [first, second] = [1, 2].map(|len| {
        let checkpoint = checkpoint(epoch, len);
        let mut collector = Collector::new(Round::Vote, epoch, checkpoint.sequence);
        collector.add(member(node, epoch), sign(node, Round::Vote, &checkpoint, epoch)).unwrap();
        collector.certify(&checkpoint).unwrap()
    });
    Frame::Notice(Notice::Proof(Box::new(Fork::new(first, second))))
}
