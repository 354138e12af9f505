//! When to propose, and the liveness bound that follows from it.
//!
//! A round is *full* once its vertices weigh a quorum. An id leaves a full round once the round's leader, or the votes
//! on the last leader, are in its [`Graph`], or after a timeout.

use std::time::Duration;

use quit_enhance::{Context, Roster, Timer};

use crate::graph::Graph;
use crate::message::Message;
use crate::rules;

/// The timer that ends the wait for a leader or its votes. It needs no handler, because every step checks whether the
/// wait is over.
const ROUND_TIMEOUT: Timer = Timer(0);
/// How long an id waits for a leader or its votes, in message delays.
const ROUND_TIMEOUT_DELAYS: u32 = 7;

/// The longest that this protocol takes to decide a batch after GST. The crate's docs derive the formula.
pub(crate) fn liveness_bound(roster: &Roster, delta: Duration) -> Duration {
    let rounds = 2 * u64::from(roster.faulty_streak()) + 4;
    let delays = 3 + rounds * u64::from(ROUND_TIMEOUT_DELAYS + 6) + 8;
    u32::try_from(delays).map_or(Duration::MAX, |delays| delta.saturating_mul(delays))
}

pub(crate) struct Pace {
    timeout: Duration,
    /// The last round in which this id proposed.
    proposed: u64,
    /// The full round that this id is waiting to leave, and when the wait ends.
    waiting: Option<(u64, Duration)>,
}

impl Pace {
    pub fn new(delta: Duration) -> Self {
        Self { timeout: delta.saturating_mul(ROUND_TIMEOUT_DELAYS), proposed: 0, waiting: None }
    }

    /// The round in which an id with batches waiting must propose now, if any.
    ///
    /// An id that has fallen behind skips rounds, but it always proposes in a round in which it would wait. The others
    /// may be waiting in that round for its vertex, either as the leader's or as a vote.
    pub fn due(&mut self, graph: &Graph, cx: &mut Context<Message>) -> Option<u64> {
        let full = graph.full();
        let round = if self.proposed > full || is_complete(graph) || self.has_waited(full, cx) {
            self.stop_waiting(cx);
            full + 1
        } else {
            full
        };
        (round > self.proposed).then(|| {
            self.proposed = round;
            round
        })
    }

    /// Ends the wait for a leader or its votes, and cancels the timeout.
    pub fn stop_waiting(&mut self, cx: &mut Context<Message>) {
        self.waiting = None;
        cx.cancel_timer(ROUND_TIMEOUT);
    }

    fn has_waited(&mut self, full: u64, cx: &mut Context<Message>) -> bool {
        if let Some((_, until)) = self.waiting.filter(|(round, _)| *round == full) {
            return cx.now() >= until;
        }
        self.waiting = Some((full, cx.now().saturating_add(self.timeout)));
        cx.set_timer(ROUND_TIMEOUT, self.timeout);
        false
    }
}

/// Whether there is nothing more to wait for in the highest full round. In a leader's round that takes the leader's
/// vertex. In a voting round it takes enough votes to commit or skip the leader directly.
fn is_complete(graph: &Graph) -> bool {
    let full = graph.full();
    match rules::leader(&graph.roster, full) {
        Some(leader) => graph.get(leader).is_some(),
        None => rules::leader(&graph.roster, full.saturating_sub(1))
            .is_none_or(|leader| rules::direct(graph, leader).is_some()),
    }
}
