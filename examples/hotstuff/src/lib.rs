#![doc = include_str!("../README.md")]

mod chain;
mod message;

use std::{collections::BTreeSet, time::Duration};

use quit_enhance::parts::{self, Backlog, Quorum, Referee, Votes};
use quit_enhance::{Batch, Digest, Input, PermissionedId, Protocol, Roster, Setup, Spec, Timer};

use chain::Chain;
pub use message::{Block, Message, View, topic};

type Context = quit_enhance::Context<Message>;

/// The timer that gives up on a view. It runs only while a batch is waiting, so an idle chain is silent.
const TIMEOUT: Timer = Timer(0);
const TIMEOUT_DELAYS: u32 = 9;
/// The timer that a leader waits for after a failed view, so that it hears of every correct id's lock before it
/// proposes.
const LISTENING: Timer = Timer(1);
const LISTENING_DELAYS: u32 = 3;

/// One id of the protocol.
pub struct HotStuff {
    setup: Setup,
    referee: Referee,
    backlog: Backlog,
    chain: Chain,
    /// The view of the parent of the last block that this id voted for. This id votes for no block with an older
    /// parent.
    lock: View,
    /// For each id, the highest view that it has asked to move to with a `Wish`.
    wishes: Vec<View>,
    /// The highest view that this id has asked to move to with a `Wish`.
    wished: View,
    current: Current,
}

/// What an id knows of the view that it is in.
struct Current {
    view: View,
    votes: Votes,
    timing: bool,
    listened: bool,
    proposed: bool,
    voted: bool,
}

impl Current {
    fn new(view: View) -> Self {
        let votes = Votes::new(topic(view));
        Self { view, votes, timing: false, listened: false, proposed: false, voted: false }
    }
}

impl Protocol for HotStuff {
    type Config = ();
    type Message = Message;
    const SPEC: Spec = Spec::new("hotstuff", 1).unit_weights().responsive().quiet_when_idle();

    fn liveness_bound(_: &(), roster: &Roster, delta: Duration) -> Duration {
        let views = roster.size() as u32 + 4;
        delta.saturating_mul(views.saturating_mul(TIMEOUT_DELAYS + 2).saturating_add(5))
    }

    fn start(_: &(), setup: Setup, _: &mut Context) -> Self {
        Self {
            referee: Referee::new(&setup),
            backlog: Backlog::default(),
            chain: Chain::new(),
            lock: 0,
            wishes: vec![0; setup.roster.size()],
            wished: 0,
            current: Current::new(1),
            setup,
        }
    }

    fn step(&mut self, input: Input<Message>, cx: &mut Context) {
        match input {
            Input::Batch { batch, .. } => self.backlog.push(batch, cx.now()),
            Input::Message { from, message } => self.receive(from, message, cx),
            Input::Timer(TIMEOUT) => self.wish(self.current.view.saturating_add(1), cx),
            Input::Timer(LISTENING) => self.current.listened = true,
            _ => {}
        }
        // One decision for each block, so that all ids cut the log in the same places.
        for block in self.chain.commit() {
            self.backlog.remove(&block.payload.0);
            cx.decide(block.payload.0);
        }
        let waiting = !self.backlog.is_empty();
        if waiting {
            self.propose(cx);
        }
        match (std::mem::replace(&mut self.current.timing, waiting), waiting) {
            (false, true) => cx.set_timer(TIMEOUT, self.setup.delta * TIMEOUT_DELAYS),
            (true, false) => cx.cancel_timer(TIMEOUT),
            _ => {}
        }
    }

    fn visit_batches(message: &mut Message, visit: &mut dyn FnMut(&mut Batch)) {
        if let Message::Propose(block) | Message::Certified(.., Some(block)) = message {
            block.payload.visit(visit);
        }
    }
}

impl HotStuff {
    fn receive(&mut self, from: PermissionedId, message: Message, cx: &mut Context) {
        match message {
            Message::Propose(block) => self.vote(from, block, cx),
            Message::Vote(view, digest, signature) if view == self.current.view => {
                self.referee.add(&mut self.current.votes, from, Some(digest), signature);
                if let Some(quorum) = self.referee.quorum(&mut self.current.votes, digest) {
                    self.certify(view, digest, quorum, cx);
                }
            }
            Message::Vote(..) => {}
            Message::Certified(view, digest, quorum, block) => {
                if self.chain.lacks_certificate(view)
                    && self.referee.check(&quorum, topic(view), digest)
                {
                    self.certify(view, digest, quorum, cx);
                }
                block.into_iter().for_each(|block| self.chain.offer(block));
            }
            Message::Wish(view) => self.count_wish(from, view, cx),
        }
    }

    /// If this id leads, proposes a child of the highest certified block, with the waiting batches that the child's
    /// ancestors do not carry.
    fn propose(&mut self, cx: &mut Context) {
        let (view, parent) = (self.current.view, self.chain.highest());
        let informed = parent == view - 1 || self.current.listened;
        if self.setup.roster.leader(view) == self.setup.id && informed && !self.current.proposed {
            let chained = self.chain.ancestry(parent).flat_map(|block| &block.payload.0);
            let chained: BTreeSet<_> = chained.map(Batch::digest).collect();
            let fresh = self.backlog.iter().filter(|batch| !chained.contains(&batch.digest()));
            cx.broadcast(Message::Propose(Block {
                view,
                parent,
                payload: parts::Block::fill(fresh),
            }));
            self.current.proposed = true;
        }
    }

    /// Votes for a proposal if the safety rule allows it: one vote a view, for a block whose parent is certified and no
    /// older than the lock.
    fn vote(&mut self, from: PermissionedId, block: Block, cx: &mut Context) {
        let view = self.current.view;
        if (block.view, from) == (view, self.setup.roster.leader(view))
            && !self.current.voted
            && self.chain.is_certified(block.parent)
            && block.parent >= self.lock
            && block.payload.fits()
        {
            self.lock = block.parent;
            self.current.voted = true;
            let signature = self.referee.sign(topic(view), Some(block.digest()));
            cx.send(
                self.setup.roster.leader(view.saturating_add(1)),
                Message::Vote(view, block.digest(), signature),
            );
            self.chain.keep(block);
        }
    }

    /// Takes in a new, valid certificate, and broadcasts it because the host relays nothing. So it reaches the correct
    /// ids that voted for the block, and they broadcast it together with the block.
    fn certify(&mut self, view: View, digest: Digest, quorum: Quorum, cx: &mut Context) {
        self.chain.certify(view, digest);
        cx.broadcast(Message::Certified(view, digest, quorum, self.chain.block(view).cloned()));
        self.enter(view.saturating_add(1), cx);
    }

    /// Counts the wish of `from` to move to `view`. This id wishes for a view too once more than f ids, and so some
    /// correct id, wish for it or a later one. It enters the view once a quorum does. Each id weighs one, so the
    /// thresholds can index the sorted wishes.
    fn count_wish(&mut self, from: PermissionedId, view: View, cx: &mut Context) {
        self.wishes[from.index()] = view.max(self.wishes[from.index()]);
        let (mut wishes, thresholds) = (self.wishes.clone(), self.setup.roster.thresholds());
        wishes.sort_unstable_by(|a, b| b.cmp(a));
        self.wish(wishes[thresholds.faulty().0 as usize], cx);
        self.enter(wishes[thresholds.quorum().0 as usize - 1], cx);
    }

    fn wish(&mut self, view: View, cx: &mut Context) {
        if view > self.wished {
            self.wished = view;
            cx.broadcast(Message::Wish(view));
        }
    }

    fn enter(&mut self, view: View, cx: &mut Context) {
        if view > self.current.view {
            self.current = Current::new(view);
            cx.cancel_timer(TIMEOUT);
            cx.cancel_timer(LISTENING);
            if self.setup.roster.leader(view) == self.setup.id && self.chain.highest() < view - 1 {
                cx.set_timer(LISTENING, self.setup.delta * LISTENING_DELAYS);
            }
        }
    }
}
