//! What a process that reads ahead knows of one peer that it may ask for ranges.

use std::time::Duration;

use certify::Sequence;

use crate::timing::Clock;

/// The first pause after a peer has declined. A budget gains about one range in this time.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// Each fault of a peer makes its rest this many times as long, in proportion to the time that the fault cost.
const REST_FACTOR: u32 = 4;

#[derive(Default)]
pub(super) struct Source {
    /// The last checkpoint to ask it for. It is what the peer claimed when it was last far ahead.
    pub goal: Sequence,
    /// How long its answers take. `None` until it has shown that it knows ranges, which the first release does not.
    latency: Option<Duration>,
    /// When it was last asked whether it knows them.
    greeted: Option<Duration>,
    pub last_answer: Duration,
    /// Until this time it counts as delivering the log, since one of its ranges was appended.
    pub delivers_until: Duration,
    /// It is asked for nothing before this time.
    pub rests_until: Duration,
    /// How long it rested when it last declined.
    pause: Duration,
    /// How often it has been slow or has lied.
    pub faults: u32,
}

impl Source {
    pub fn knows_ranges(&self) -> bool {
        self.latency.is_some()
    }

    /// How long its answers take, if it may be asked now.
    pub fn latency_if_ready(&self, now: Duration) -> Option<Duration> {
        self.latency.filter(|_| self.rests_until <= now)
    }

    /// Whether it is time to ask if it knows ranges. If so, the wait for its reply begins.
    pub fn greet(&mut self, clock: Clock) -> bool {
        let is_due = !self.knows_ranges() && self.rests_until <= clock.now;
        if is_due {
            self.greeted = Some(clock.now);
            self.rests_until = clock.after_patience();
        }
        is_due
    }

    pub fn note_reply_to_greeting(&mut self, now: Duration) {
        if let Some(greeted) = self.greeted.take() {
            self.latency = Some(now - greeted);
            self.rests_until = now;
        }
    }

    pub fn note_answer(&mut self, asked: Duration, now: Duration) {
        self.latency = self.latency.map(|usual| usual - usual / 4 + (now - asked) / 4);
        self.last_answer = now;
    }

    pub fn note_delivery(&mut self, clock: Clock) {
        self.delivers_until = clock.after_patience();
        self.pause = Duration::ZERO;
    }

    /// The pauses double until it delivers again. Requests that were out together count as one.
    pub fn note_decline(&mut self, clock: Clock) {
        if self.rests_until <= clock.now {
            self.pause = self.pause.saturating_mul(2).max(FIRST_PAUSE);
            self.rest(self.pause, clock);
        }
    }

    /// Notes a fault that has held the log up for this long.
    pub fn note_fault(&mut self, cost: Duration, clock: Clock) {
        self.rest(cost.saturating_mul(REST_FACTOR.saturating_pow(self.faults)), clock);
        self.faults = self.faults.saturating_add(1);
        self.delivers_until = Duration::ZERO;
    }

    fn rest(&mut self, time: Duration, clock: Clock) {
        self.rests_until = clock.now.saturating_add(time).min(clock.after_heartbeat());
    }
}
