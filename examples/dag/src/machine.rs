//! The [`Protocol`] implementation for one id. It gets its own vertices certified, adds everyone's to its [`Graph`],
//! decides what [`Order`] commits, and proposes when [`Pace`] says so.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quit_enhance::parts::{Backlog, Block, Quorum, Referee, Votes};
use quit_enhance::{Batch, Context, Digest, Input, PermissionedId, Protocol, Roster, Setup, Spec};

use crate::graph::Graph;
use crate::message::{Message, Slot, Vertex};
use crate::order::Order;
use crate::pace::{self, Pace};
use crate::relay::{FORWARD, MAX_ROUNDS_AHEAD, REPORT, Relay};
use crate::rules;
use crate::witness::Witness;

/// One id of the protocol.
pub struct Dag {
    id: PermissionedId,
    referee: Referee,
    /// Every undecided batch. A batch is removed only when it is decided, so it is not lost if the vertex that carried
    /// it is dropped.
    backlog: Backlog,
    /// The undecided batches that are this id's to propose.
    own: Backlog,
    proposal: Option<Proposal>,
    /// The *orphans*: certified vertices that wait for a parent to join the graph.
    orphans: BTreeMap<Slot, (Vertex, Quorum)>,
    graph: Graph,
    order: Order,
    pace: Pace,
    relay: Relay,
    witness: Witness,
}

/// This id's latest vertex, until it is certified.
struct Proposal {
    vertex: Vertex,
    digest: Digest,
    acks: Votes,
}

impl Protocol for Dag {
    type Config = ();
    type Message = Message;
    const SPEC: Spec = Spec::new("dag", 1).responsive().quiet_when_idle();

    fn liveness_bound(_: &(), roster: &Roster, delta: Duration) -> Duration {
        pace::liveness_bound(roster, delta)
    }

    fn start(_: &(), setup: Setup, _: &mut Context<Message>) -> Self {
        Self {
            id: setup.id,
            referee: Referee::new(&setup),
            backlog: Backlog::default(),
            own: Backlog::default(),
            proposal: None,
            orphans: BTreeMap::new(),
            graph: Graph::new(setup.roster.clone()),
            order: Order::default(),
            pace: Pace::new(setup.delta),
            relay: Relay::new(&setup),
            witness: Witness::default(),
        }
    }

    fn step(&mut self, input: Input<Message>, cx: &mut Context<Message>) {
        match input {
            Input::Batch { batch, yours } => {
                if yours {
                    self.own.push(batch.clone(), cx.now());
                }
                self.backlog.push(batch, cx.now());
            }
            Input::Message { from, message } => self.receive(from, message, cx),
            Input::Timer(REPORT) => self.relay.report(cx),
            Input::Timer(FORWARD) => self.relay.on_timer(cx),
            _ => {}
        }
        if self.backlog.is_empty() {
            self.pace.stop_waiting(cx);
        } else if let Some(round) = self.pace.due(&self.graph, cx) {
            self.propose(round, cx);
        }
    }

    fn visit_batches(message: &mut Message, visit: &mut dyn FnMut(&mut Batch)) {
        if let Message::Propose(vertex) | Message::Certified(vertex, _) = message {
            vertex.block.visit(visit);
        }
    }
}

impl Dag {
    fn receive(&mut self, from: PermissionedId, message: Message, cx: &mut Context<Message>) {
        match message {
            Message::Propose(ref vertex) | Message::Certified(ref vertex, _)
                if vertex.slot.round > self.graph.full() + MAX_ROUNDS_AHEAD =>
            {
                cx.pause(from, message);
            }
            Message::Propose(vertex) => {
                if vertex.slot.author == from && vertex.is_valid(&self.graph.roster) {
                    self.witness.hear(vertex);
                    self.witness.acknowledge(&self.graph, &self.referee, cx);
                }
            }
            Message::Ack(digest, signature) => {
                let Some(own) = self.proposal.as_mut().filter(|own| own.digest == digest) else {
                    return;
                };
                self.referee.add(&mut own.acks, from, Some(digest), signature);
                if let Some(quorum) = self.referee.quorum(&mut own.acks, digest)
                    && let Some(Proposal { vertex, .. }) = self.proposal.take()
                {
                    cx.broadcast(Message::Certified(vertex.clone(), quorum.clone()));
                    self.add(vertex, quorum, cx);
                }
            }
            Message::Certified(vertex, quorum) => {
                if self.lacks(vertex.slot)
                    && vertex.is_valid(&self.graph.roster)
                    && self.referee.check(&quorum, vertex.slot.topic(), vertex.digest())
                {
                    self.add(vertex, quorum, cx);
                }
            }
            Message::Have(slots) => self.relay.hear(from, &slots, self.graph.full()),
        }
    }

    fn lacks(&self, slot: Slot) -> bool {
        slot.round >= self.graph.floor()
            && self.graph.get(slot).is_none()
            && !self.orphans.contains_key(&slot)
    }

    /// Adds a certified vertex, and any orphans that were waiting for it. Then decides, forwards and acknowledges
    /// whatever that allows.
    fn add(&mut self, vertex: Vertex, quorum: Quorum, cx: &mut Context<Message>) {
        let full = self.graph.full();
        self.orphans.insert(vertex.slot, (vertex, quorum));
        while let Some((vertex, quorum)) = self.adopt() {
            self.relay.keep(&vertex, quorum, cx);
            self.graph.insert(vertex);
            for batches in self.order.advance(&mut self.graph) {
                self.backlog.remove(&batches);
                self.own.remove(&batches);
                cx.decide(batches);
            }
        }
        self.relay.flush(self.graph.full(), cx);
        self.witness.acknowledge(&self.graph, &self.referee, cx);
        if self.graph.full() > full {
            cx.resume_all();
        }
    }

    /// Removes and returns an orphan that can now be inserted in the graph. Orphans from rounds that the graph no
    /// longer keeps are dropped.
    fn adopt(&mut self) -> Option<(Vertex, Quorum)> {
        self.orphans = self.orphans.split_off(&Slot::first_of(self.graph.floor()));
        let mut admitted = self.orphans.extract_if(.., |_, (vertex, _)| self.graph.admits(vertex));
        admitted.next().map(|(_, orphan)| orphan)
    }

    /// Proposes a vertex with this id's own batches, or with all waiting batches if it is the leader. Batches that the
    /// vertex's ancestors already carry are left out.
    fn propose(&mut self, round: u64, cx: &mut Context<Message>) {
        let slot = Slot { round, author: self.id };
        let parents = self.graph.round(round - 1).map(|parent| parent.slot.author).collect();
        let mut vertex = Vertex { slot, parents, block: Block::default() };
        let carried: BTreeSet<_> =
            self.order.batches(&self.graph, &vertex).iter().map(Batch::digest).collect();
        let leads = rules::leader(&self.graph.roster, round) == Some(slot);
        let batches = if leads { &self.backlog } else { &self.own };
        vertex.block = Block::fill(batches.iter().filter(|b| !carried.contains(&b.digest())));

        self.relay.report(cx);
        cx.broadcast(Message::Propose(vertex.clone()));
        let (digest, acks) = (vertex.digest(), Votes::new(slot.topic()));
        self.proposal = Some(Proposal { vertex, digest, acks });
    }
}
