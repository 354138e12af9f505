//! Makes sure that every vertex in one correct id's graph reaches the graphs of all the others.
//!
//! A faulty author can send its certificate to only some ids. So each id reports the vertices that it adds, and
//! forwards each to the ids that have not reported it in time. No id ever has to ask for a vertex, so nothing has to be
//! kept for an id that is far behind.

use std::collections::BTreeMap;
use std::{sync::Arc, time::Duration};

use quit_enhance::parts::Quorum;
use quit_enhance::{Context, PermissionedId, Roster, Setup, Timer};

use crate::message::{Message, Slot, Vertex};

pub(crate) const REPORT: Timer = Timer(1);
pub(crate) const FORWARD: Timer = Timer(2);

/// A vertex this many rounds below the highest *full* round (one with a quorum of vertices) is forwarded at once, even
/// if it is not due yet.
const MAX_ROUNDS_BEHIND: u64 = 8;
/// A message more than this many rounds above the highest full round pauses its sender. That cannot block this id: a
/// correct sender has already forwarded the vertices that fill this id's next round.
pub(crate) const MAX_ROUNDS_AHEAD: u64 = MAX_ROUNDS_BEHIND + 1;

pub(crate) struct Relay {
    id: PermissionedId,
    roster: Arc<Roster>,
    delta: Duration,
    unreported: Vec<Slot>,
    /// For each slot, whether each id has reported it.
    holders: BTreeMap<Slot, Vec<bool>>,
    /// The vertices that are yet to be forwarded, each with the time at which it is due.
    kept: BTreeMap<Slot, (Duration, Message)>,
}

impl Relay {
    pub fn new(setup: &Setup) -> Self {
        Self {
            id: setup.id,
            roster: setup.roster.clone(),
            delta: setup.delta,
            unreported: Vec::new(),
            holders: BTreeMap::new(),
            kept: BTreeMap::new(),
        }
    }

    /// Queues a vertex that has joined the graph, to be reported and later forwarded. This id's own vertices are left
    /// out, since it has broadcast them already.
    pub fn keep(&mut self, vertex: &Vertex, quorum: Quorum, cx: &mut Context<Message>) {
        if vertex.slot.author == self.id {
            return;
        }
        if self.unreported.is_empty() {
            cx.set_timer(REPORT, self.delta / 4);
        }
        if self.kept.is_empty() {
            cx.set_timer(FORWARD, self.delta);
        }
        self.unreported.push(vertex.slot);
        let due = cx.now().saturating_add(self.delta);
        self.kept.insert(vertex.slot, (due, Message::Certified(vertex.clone(), quorum)));
    }

    /// Tells everyone what has joined the graph since the last report.
    pub fn report(&mut self, cx: &mut Context<Message>) {
        if !self.unreported.is_empty() {
            cx.broadcast(Message::Have(std::mem::take(&mut self.unreported)));
            cx.cancel_timer(REPORT);
        }
    }

    /// Records which slots `from` has. Slots far from `full`, the highest round with a quorum of vertices, are ignored,
    /// which bounds the memory.
    pub fn hear(&mut self, from: PermissionedId, slots: &[Slot], full: u64) {
        let (near, size) =
            (full.saturating_sub(MAX_ROUNDS_BEHIND)..=full + MAX_ROUNDS_AHEAD, self.roster.size());
        for slot in slots.iter().filter(|s| near.contains(&s.round) && s.author.index() < size) {
            self.holders.entry(*slot).or_insert_with(|| vec![false; size])[from.index()] = true;
        }
    }

    /// Forwards and forgets the vertices that are far behind `full`, the highest round with a quorum of vertices. Call
    /// it before sending anything about a new round.
    pub fn flush(&mut self, full: u64, cx: &mut Context<Message>) {
        let near = Slot::first_of((full + 1).saturating_sub(MAX_ROUNDS_BEHIND));
        self.forward(|slot, _| slot < near, cx);
        self.holders = self.holders.split_off(&near);
    }

    /// Forwards the vertices that are due, and sets the timer for the next one.
    pub fn on_timer(&mut self, cx: &mut Context<Message>) {
        let now = cx.now();
        self.forward(|_, due| due <= now, cx);
        if let Some(next) = self.kept.values().map(|(due, _)| *due).min() {
            cx.set_timer(FORWARD, next - now);
        }
    }

    /// Forwards the `chosen` vertices to the ids that have not reported them. It goes by round, so parents are sent
    /// first.
    fn forward(&mut self, chosen: impl Fn(Slot, Duration) -> bool, cx: &mut Context<Message>) {
        for (slot, (_, message)) in self.kept.extract_if(.., |slot, (due, _)| chosen(*slot, *due)) {
            let holders = self.holders.get(&slot);
            let others = self.roster.ids().filter(|id| ![self.id, slot.author].contains(id));
            let lacking = others.filter(|id| holders.is_none_or(|holders| !holders[id.index()]));
            lacking.for_each(|id| cx.send(id, message.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use quit_enhance::testing::setup;

    use super::*;

    #[test]
    fn reports_of_far_rounds_and_unknown_authors_are_not_kept() {
        let mut relay = Relay::new(&setup(PermissionedId(0), &[1; 4]));
        let slots = (0..200).chain([u64::MAX]).flat_map(|round| {
            (0..50).map(move |author| Slot { round, author: PermissionedId(author) })
        });
        relay.hear(PermissionedId(1), &slots.collect::<Vec<_>>(), 100);
        assert_eq!(relay.holders.len() as u64, 4 * (MAX_ROUNDS_BEHIND + 1 + MAX_ROUNDS_AHEAD));
    }
}
