//! Forwarding decisions to the ids that may have missed them.
//!
//! The host relays no messages, so a protocol that assumes gossip can use a [`Herald`] to make sure that all ids
//! decide.

use std::{collections::VecDeque, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Context, PermissionedId, Setup, Timer};

/// Forwards the proof of each decision, after half a message delay, to every id that has not
/// reported that decision by then.
///
/// A faulty id can send the vote that completes a quorum to only some ids, and then the others need the proof. When all
/// is well nobody needs it, so each id first sends a report of its decision, which is far smaller. An id gets a correct
/// sender's proofs in order, starting with the first that it has not reported, so it can drop any proof that is not for
/// its next decision.
///
/// # Ordering
///
/// A message that an id sends while a proof is waiting here gets onto the link before that proof. If a receiver that
/// lacks the decision [pauses](Context::pause) the message, the proof is stuck behind it, and that proof may be the
/// only thing that would let the receiver resume. So call [`flush`](Self::flush) before sending anything that an id
/// without the decision would pause or drop.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Herald<M> {
    id: PermissionedId,
    timer: Timer,
    delay: Duration,
    /// For each id, how many decisions it has reported making.
    reported: Vec<u64>,
    kept: VecDeque<KeptProof<M>>,
}

/// The proof of a decision that has not been forwarded yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct KeptProof<M> {
    number: u64,
    due: Duration,
    proof: M,
}

impl<M: Clone> Herald<M> {
    /// A herald that uses `timer`. When that timer fires, the protocol must call [`on_timer`](Self::on_timer).
    pub fn new(setup: &Setup, timer: Timer) -> Self {
        let reported = vec![0; setup.roster.size()];
        Self { id: setup.id, timer, delay: setup.delta / 2, reported, kept: VecDeque::new() }
    }

    /// Keeps the proof of this id's decision with this `number`, counted from one, to be forwarded when it is due.
    pub fn keep(&mut self, number: u64, proof: M, cx: &mut Context<M>) {
        self.kept.push_back(KeptProof { number, due: cx.now().saturating_add(self.delay), proof });
        self.arm(cx);
    }

    /// Notes that `from` has made this many `decisions`.
    pub fn hear(&mut self, from: PermissionedId, decisions: u64) {
        if let Some(reported) = self.reported.get_mut(from.index()) {
            *reported = decisions.max(*reported);
        }
    }

    /// Sends the proofs of the decisions up to `number` now, to the ids that have not reported them, and forgets those
    /// proofs.
    pub fn flush(&mut self, number: u64, cx: &mut Context<M>) {
        let count = self.kept.partition_point(|kept| kept.number <= number);
        for KeptProof { number, proof, .. } in self.kept.drain(..count) {
            let ids = (0..).map(PermissionedId).zip(&self.reported);
            let behind = ids.filter(|(id, reported)| *id != self.id && **reported < number);
            behind.for_each(|(id, _)| cx.send(id, proof.clone()));
        }
        self.arm(cx);
    }

    /// Forwards the proofs that have waited for half a message delay, to the ids that have not reported those
    /// decisions.
    pub fn on_timer(&mut self, cx: &mut Context<M>) {
        let due = self.kept.iter().take_while(|kept| kept.due <= cx.now()).last();
        self.flush(due.map_or(0, |kept| kept.number), cx);
    }

    /// The proofs that are waiting. Use it to implement [`SavedState::visit_batches`](crate::SavedState::visit_batches).
    pub fn proofs_mut(&mut self) -> impl Iterator<Item = &mut M> {
        self.kept.iter_mut().map(|kept| &mut kept.proof)
    }

    fn arm(&self, cx: &mut Context<M>) {
        match self.kept.front() {
            Some(KeptProof { due, .. }) => cx.set_timer(self.timer, due.saturating_sub(cx.now())),
            None => cx.cancel_timer(self.timer),
        }
    }
}
