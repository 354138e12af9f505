//! The pool's reserve: room for a few batches of any size, which members that have found no other room take in turn.
//!
//! Without it, a light member's batch would have to win a race against everyone who floods the shared room.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use certify::ValidatorId;

use crate::timing::Clock;

/// How many members can have their turn at once.
const MAX_TURNS: usize = 8;
/// A turn is kept for this many Δ. That covers the longest wait between two offers, and the exchange that follows one.
const LEASE: u32 = 20;

#[derive(Default)]
pub(super) struct Turns {
    queue: VecDeque<ValidatorId>,
    queued: BTreeSet<ValidatorId>,
    turns: BTreeMap<ValidatorId, Turn>,
}

enum Turn {
    KeptUntil(Duration),
    /// The member's batch is in the pool.
    Taken,
}

impl Turns {
    /// Whether this member may add a batch now. If not, it joins the queue.
    pub fn ask(&mut self, member: ValidatorId, clock: Clock) -> bool {
        self.turns.retain(|_, turn| !matches!(turn, Turn::KeptUntil(until) if *until < clock.now));
        if !self.turns.contains_key(&member) && self.queued.insert(member) {
            self.queue.push_back(member);
        }
        while self.turns.len() < MAX_TURNS
            && let Some(next) = self.queue.pop_front()
        {
            self.queued.remove(&next);
            self.turns.insert(next, Turn::KeptUntil(clock.after(LEASE)));
        }
        matches!(self.turns.get(&member), Some(Turn::KeptUntil(_)))
    }

    pub fn begin(&mut self, member: ValidatorId) {
        self.turns.insert(member, Turn::Taken);
    }

    pub fn end(&mut self, member: &ValidatorId) {
        self.turns.remove(member);
    }
}
