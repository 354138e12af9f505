//! The conformance kit, and the rules that only a lying leader puts to the test.

use std::num::NonZeroU64;

use example_hotstuff::{Block, HotStuff, Message, View, topic};
use harness::{Catalog, Scenario, Simulator};
use quit_enhance::parts::{self, Quorum};
use quit_enhance::testing::{Cluster, DELAY, DELTA, Fate, batch, sign};
use quit_enhance::{PermissionedId, Protocol};

#[test]
fn it_conforms() {
    protocol_kit::conform::<HotStuff>(()).unwrap();
}

#[test]
fn it_conforms_once_compiled() {
    harness::Conformance::<HotStuff>::new(()).alone(0..0).check().unwrap();
}

#[test]
fn a_chain_switches_from_it_and_to_it_with_the_mapping_that_each_needs() {
    let simulator = Simulator::new(&Catalog::new().with::<HotStuff>(()).with_reference());
    for [first, next] in [["hotstuff", "pbft"], ["tendermint", "hotstuff"]] {
        let mut scenario = Scenario::default();
        (scenario.protocol, scenario.switch_to) = (Some(first.into()), Some(next.into()));
        scenario.epochs = NonZeroU64::new(2);
        let report = simulator.run(&scenario, &mut drop).unwrap();
        assert!(report.ok, "{report}");
        assert_eq!(report.protocols, [first, next]);
    }
}

const ID: PermissionedId = PermissionedId(0);

/// One id, for whose peers the test speaks.
struct Lone(Cluster<HotStuff>);

impl Lone {
    fn new() -> Self {
        let mut cluster = Cluster::new((), &[1; 4]);
        cluster.set_rule(|_, _, _| Fate::Drop);
        Self(cluster)
    }

    fn hear(&mut self, from: PermissionedId, message: Message) {
        self.0.inject(from, ID, message);
        self.0.run(DELAY);
    }

    fn certify(&mut self, block: &Block, signers: u32) {
        let (digest, statement) =
            (block.digest(), topic(block.view).statement(Some(block.digest())));
        let votes = (1..=signers).map(PermissionedId).map(|id| (id, sign(id, &statement)));
        let quorum = Quorum([(Some(digest), votes.collect())].into());
        self.hear(
            PermissionedId(1),
            Message::Certified(block.view, digest, quorum, Some(block.clone())),
        );
    }

    fn votes_for(&mut self, block: &Block) -> bool {
        self.0.sent();
        self.hear(self.0.roster().leader(block.view), Message::Propose(block.clone()));
        self.0.sent().iter().any(|(_, message)| matches!(message, Message::Vote(..)))
    }
}

fn block(view: View, parent: View) -> Block {
    Block { view, parent, payload: parts::Block(vec![batch(view)]) }
}

#[test]
fn only_a_certified_child_in_the_next_view_commits() {
    let mut lone = Lone::new();
    [block(1, 0), block(3, 1)].iter().for_each(|block| lone.certify(block, 3));
    lone.certify(&block(4, 3), 2);
    assert!(lone.0.decisions(ID).is_empty());
    lone.certify(&block(4, 3), 3);
    assert_eq!(lone.0.decisions(ID), [[batch(1)], [batch(3)]]);
}

#[test]
fn it_votes_once_a_view_and_never_below_its_lock() {
    let mut lone = Lone::new();
    lone.certify(&block(1, 0), 3);
    assert!(lone.votes_for(&block(2, 1)));
    assert!(!lone.votes_for(&Block { payload: parts::Block::default(), ..block(2, 1) }));
    (1..4).for_each(|id| lone.hear(PermissionedId(id), Message::Wish(3)));
    assert!(!lone.votes_for(&block(3, 0)), "its parent is below the lock");
    assert!(!lone.votes_for(&block(3, 2)), "its parent is not certified");
    assert!(lone.votes_for(&block(3, 1)));
}

/// With too many faulty ids consistency is lost, but an id must live on to name the guilty.
#[test]
fn not_even_a_quorum_can_overflow_the_view_or_make_the_chain_a_loop() {
    let mut lone = Lone::new();
    lone.0.feed_one(ID, &batch(0));
    [block(1, 2), block(2, 1), block(3, View::MAX)].iter().for_each(|block| lone.certify(block, 3));
    (1..4).for_each(|id| lone.hear(PermissionedId(id), Message::Wish(View::MAX)));
    assert!(lone.votes_for(&block(View::MAX, 3)));
    lone.certify(&block(View::MAX, 3), 3);
    lone.0.run(20 * DELTA);
    assert!(lone.0.decisions(ID).is_empty());
}

#[test]
fn an_id_that_is_sent_no_proposal_gets_the_blocks_from_their_voters() {
    let mut cluster = Cluster::<HotStuff>::new((), &[1; 4]);
    let left_out = cluster.roster().leader(4);
    cluster.set_rule(move |_, to, message| match message {
        Message::Propose(_) if to == left_out => Fate::Drop,
        _ => Fate::Deliver,
    });
    cluster.feed(&batch(1));
    cluster.run(DELTA);
    assert_eq!(cluster.decisions(left_out), [[batch(1)]]);
}

#[test]
fn it_decides_within_its_bound_whichever_id_is_silent() {
    for silent in (0..4).map(PermissionedId) {
        let mut cluster = Cluster::<HotStuff>::new((), &[1; 4]);
        cluster.quit(silent);
        cluster.feed(&batch(1));
        cluster.run(HotStuff::liveness_bound(&(), &cluster.roster(), DELTA));
        let mut correct = cluster.roster().ids().filter(|id| *id != silent);
        assert!(correct.all(|id| cluster.decisions(id) == [[batch(1)]]));
    }
}
