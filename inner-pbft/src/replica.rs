//! The [`Protocol`] implementation for one replica. It routes each message to the slots, the checkpoints or the view
//! change, executes what is committed, and proposes when it is the primary.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quit_enhance::parts::{Backlog, Block, Herald, Referee};
use quit_enhance::{
    Batch, Context, Digest, Hasher, Input, PermissionedId, Protocol, Roster, Saved, Setup, Spec,
    Timer,
};

use crate::checkpoints::Checkpoints;
use crate::config::{CHECKPOINT_PERIOD, Config, MAX_BLOCKS_IN_FLIGHT, MAX_IDS};
use crate::message::{Certified, History, Message, NewView, Phase, Place, Stable, ViewChange};
use crate::{slot::Slot, state::State, view::View, view_changes::ViewChanges};

const VIEW_TIMEOUT: Timer = Timer(0);
const HERALD: Timer = Timer(1);
const HINT: Timer = Timer(2);

type Cx = Context<Message>;

/// One replica of the protocol.
pub struct Pbft {
    config: Config,
    setup: Setup,
    referee: Referee,
    backlog: Backlog,
    herald: Herald<Message>,
    view: View,
    view_changes: ViewChanges,
    checkpoints: Checkpoints,
    /// The state of each sequence number that is being worked on. All come after the last stable checkpoint.
    slots: BTreeMap<u64, Slot>,
    executed: u64,
    /// A digest of the executed blocks.
    log: Digest,
    /// The last sequence number that has been given a block in this view. Only the primary keeps it up to date.
    assigned: u64,
    /// The batches in this view's blocks that have not been executed yet, so that the primary does not propose them
    /// twice.
    in_flight: BTreeSet<Digest>,
}

impl Protocol for Pbft {
    type Config = Config;
    type Message = Message;
    const SPEC: Spec = Spec::new("pbft", 1).max_ids(MAX_IDS).responsive().quiet_when_idle();

    fn liveness_bound(config: &Config, roster: &Roster, delta: Duration) -> Duration {
        config.liveness_bound(roster, delta)
    }

    fn start(config: &Config, setup: Setup, cx: &mut Cx) -> Self {
        cx.take_hints(HINT);
        Self {
            config: *config,
            referee: Referee::new(&setup),
            backlog: Backlog::default(),
            herald: Herald::new(&setup, HERALD),
            view: View::new(&setup),
            view_changes: ViewChanges::default(),
            checkpoints: Checkpoints::default(),
            slots: BTreeMap::new(),
            executed: 0,
            log: setup.genesis.root,
            assigned: 0,
            in_flight: BTreeSet::new(),
            setup,
        }
    }

    fn step(&mut self, input: Input<Message>, cx: &mut Cx) {
        match input {
            Input::Batch { batch, .. } => self.backlog.push(batch, cx.now()),
            Input::Message { from, message } => self.receive(from, message, cx),
            Input::Timer(VIEW_TIMEOUT) => {
                self.change_view(self.view.number().saturating_add(1), cx)
            }
            Input::Timer(HERALD) => self.herald.on_timer(cx),
            _ => {}
        }
        while let Some(next) =
            self.slots.get(&(self.executed + 1)).and_then(|s| s.committed.clone())
        {
            self.execute(next, cx);
        }
        self.propose(cx);
        match self.view.deadline(self.backlog.oldest(), &self.config, self.setup.delta) {
            // There is something to wait for, and no hope that this primary will do it.
            Some(_) if cx.is_silent(self.primary(self.view.number())) => {
                cx.set_timer(VIEW_TIMEOUT, Duration::ZERO)
            }
            Some(deadline) => cx.set_timer(VIEW_TIMEOUT, deadline.saturating_sub(cx.now())),
            None => cx.cancel_timer(VIEW_TIMEOUT),
        }
    }

    fn visit_batches(message: &mut Message, visit: &mut dyn FnMut(&mut Batch)) {
        message.visit(visit);
    }

    fn save(&self) -> Option<Saved> {
        Saved::new(State {
            barred: self.referee.barred(),
            backlog: self.backlog.clone(),
            herald: self.herald.clone(),
            view: self.view.clone(),
            view_changes: self.view_changes.save(),
            checkpoints: self.checkpoints.clone(),
            slots: self.slots.clone(),
            executed: self.executed,
            log: self.log,
            assigned: self.assigned,
            in_flight: self.in_flight.clone(),
        })
    }

    fn restore(config: &Config, setup: Setup, saved: &Saved) -> Option<Self> {
        let state: State = saved.read()?;
        Some(Self {
            config: *config,
            referee: Referee::restore(&setup, &state.barred),
            backlog: state.backlog,
            herald: state.herald,
            view: state.view,
            view_changes: state.view_changes.restore()?,
            checkpoints: state.checkpoints,
            slots: state.slots,
            executed: state.executed,
            log: state.log,
            assigned: state.assigned,
            in_flight: state.in_flight,
            setup,
        })
    }
}

impl Pbft {
    fn receive(&mut self, from: PermissionedId, message: Message, cx: &mut Cx) {
        let view = self.view.number();
        match message {
            Message::PrePrepare(place, block) => {
                let current = place.view == view && self.view.is_active();
                if current && from == self.primary(view) && block.is_valid() {
                    self.accept(place, block, cx);
                }
            }
            // This vote is two or more views ahead, so pause its sender. That cannot block this replica: the replicas
            // that are in the vote's view sent their `Leave` messages before any such vote, and those will move this
            // replica there.
            Message::Vote(_, place, ..) if place.view > view.saturating_add(1) => {
                cx.pause(from, message)
            }
            Message::Vote(phase, place, digest, signature) => {
                if place.view >= view && self.checkpoints.admits(place.sequence) {
                    let slot = self.slots.entry(place.sequence).or_default();
                    slot.count(from, (phase, place), (digest, signature), &self.referee);
                    slot.advance(place, &mut self.referee, cx);
                }
            }
            Message::Checkpoint(sequence, log, signature) => {
                let (ids, referee) = ((from, self.setup.id), &mut self.referee);
                if let Some(stable) =
                    self.checkpoints.count(ids, sequence, (log, signature), referee)
                {
                    self.stabilize(stable, cx);
                }
            }
            Message::Stable(stable) => {
                if self.is_later(&stable) && stable.is_proven(&self.referee) {
                    self.stabilize(stable, cx);
                }
            }
            Message::Leave(view) => {
                if let Some(view) = self.view.hear(from, view, &self.setup, cx.now()) {
                    self.change_view(view, cx);
                }
            }
            Message::ViewChange(change) => self.receive_view_change(from, *change, cx),
            Message::NewView(start) => {
                let expected = self.view.awaits(start.view) && from == self.primary(start.view);
                if expected && start.is_valid(&self.setup, &self.referee) {
                    self.start_view(*start, cx);
                }
            }
            Message::Executed(sequence) => self.herald.hear(from, sequence),
            Message::Decision(decision) => self.catch_up(decision, cx),
        }
    }

    fn accept(&mut self, place: Place, block: Block, cx: &mut Cx) {
        if self.checkpoints.admits(place.sequence) {
            let slot = self.slots.entry(place.sequence).or_default();
            slot.accept(place, block, &self.referee, cx);
            slot.advance(place, &mut self.referee, cx);
        }
    }

    fn propose(&mut self, cx: &mut Cx) {
        let view = self.view.number();
        if !self.view.is_active() || self.primary(view) != self.setup.id {
            return;
        }
        self.assigned = self.assigned.max(self.executed).max(self.checkpoints.stable().sequence);
        while self.assigned - self.executed < MAX_BLOCKS_IN_FLIGHT
            && self.checkpoints.admits(self.assigned + 1)
        {
            let block =
                Block::fill(self.backlog.iter().filter(|b| !self.in_flight.contains(&b.digest())));
            if block.0.is_empty() {
                break;
            }
            self.assigned += 1;
            self.in_flight.extend(block.0.iter().map(Batch::digest));
            cx.broadcast(Message::PrePrepare(Place { view, sequence: self.assigned }, block));
        }
    }

    fn catch_up(&mut self, decision: Certified, cx: &mut Cx) {
        let Certified { place, block, quorum } = &decision;
        let under_watermark = place.sequence <= self.checkpoints.stable().sequence;
        if place.sequence == self.executed + 1
            && (under_watermark || self.checkpoints.admits(place.sequence))
            && self.referee.check(quorum, Phase::Commit.topic(*place), block.digest())
        {
            self.execute(decision, cx);
        }
    }

    fn execute(&mut self, decision: Certified, cx: &mut Cx) {
        let batches = &decision.block.0;
        self.executed += 1;
        self.log =
            Hasher::new("pbft log").digest(&self.log).digest(&decision.block.digest()).finish();
        self.backlog.remove(batches);
        batches.iter().for_each(|batch| _ = self.in_flight.remove(&batch.digest()));
        self.view.note_progress();
        self.view_changes.note_certified(decision.place);
        self.view_changes.prune(&self.view);
        cx.decide(batches.clone());
        cx.broadcast(Message::Executed(self.executed));
        self.herald.keep(self.executed, Message::Decision(decision), cx);
        self.forward_old_decisions(cx);
        if self.executed.is_multiple_of(CHECKPOINT_PERIOD) {
            let signature = self.referee.sign(Stable::topic(self.executed), Some(self.log));
            cx.broadcast(Message::Checkpoint(self.executed, self.log, signature));
        }
    }

    /// Adopts a later stable checkpoint and broadcasts it. Drops the slots that it covers, and forwards old decisions.
    fn stabilize(&mut self, stable: Stable, cx: &mut Cx) {
        self.slots.retain(|sequence, _| *sequence > stable.sequence);
        cx.broadcast(Message::Stable(stable.clone()));
        self.checkpoints.advance(stable);
        self.forward_old_decisions(cx);
    }

    /// Forwards and forgets the decisions that are at least one checkpoint period below the last stable checkpoint.
    /// Waiting that long gives the other replicas' `Executed` reports time to arrive.
    fn forward_old_decisions(&mut self, cx: &mut Cx) {
        self.herald.flush(self.checkpoints.stable().sequence.saturating_sub(CHECKPOINT_PERIOD), cx);
    }

    fn change_view(&mut self, view: u64, cx: &mut Cx) {
        self.leave_for(view, cx);
        let prepared = self.slots.values().filter_map(|slot| slot.prepared.clone()).collect();
        let history = History { stable: self.checkpoints.stable().clone(), prepared };
        let signature = self.setup.keys.sign(&history.summary().statement(view));
        cx.send(
            self.primary(view),
            Message::ViewChange(Box::new(ViewChange { view, history, signature })),
        );
    }

    fn leave_for(&mut self, view: u64, cx: &mut Cx) {
        self.view.move_to(view);
        self.view_changes.prune(&self.view);
        self.slots.values_mut().for_each(|slot| slot.leave_for(view));
        cx.broadcast(Message::Leave(view));
        cx.resume_all();
    }

    fn receive_view_change(&mut self, from: PermissionedId, change: ViewChange, cx: &mut Cx) {
        let view = change.view;
        if self.view.awaits(view) && self.primary(view) == self.setup.id {
            self.view_changes.add(from, change, &self.setup, &self.referee);
            self.view_changes.prune(&self.view);
            if let Some(start) = self.view_changes.start(view, &self.setup) {
                cx.broadcast(Message::NewView(Box::new(start.clone())));
                self.start_view(start, cx);
            }
        }
    }

    fn start_view(&mut self, NewView { view, history, .. }: NewView, cx: &mut Cx) {
        if view > self.view.number() {
            self.leave_for(view, cx);
        }
        self.view.activate(cx.now());
        if self.is_later(&history.stable) {
            self.stabilize(history.stable.clone(), cx);
        }
        self.assigned = history.stable.sequence;
        self.in_flight.clear();
        for (sequence, block) in history.blocks() {
            self.assigned = sequence;
            if sequence > self.executed {
                self.in_flight.extend(block.0.iter().map(Batch::digest));
            }
            self.accept(Place { view, sequence }, block, cx);
        }
    }

    fn is_later(&self, stable: &Stable) -> bool {
        stable.sequence > self.checkpoints.stable().sequence
    }

    fn primary(&self, view: u64) -> PermissionedId {
        self.setup.roster.leader(view)
    }
}
