//! Decides when the clients stop submitting, and when the run then ends or counts as stalled.

use std::time::Duration;

use protocol_kit::internal::ShortDuration;

use super::fork::{TIME_TO_COMPARE, most_hops};
use super::{Due, Run, node::Node};
use crate::Claim;

/// With short epochs no bound is promised, and a run has stalled after this many times 2Δ + 2ℓ.
const BOUNDS_TO_DRAIN: u32 = 10;

impl Run<'_> {
    /// Checks the run after the events of each instant, and returns whether it is over.
    pub(super) fn watch(&mut self) -> bool {
        let bound = self.observer.bound();
        let due = self.observer.epoch_length.saturating_add(bound);
        // Faults without a set end last as long as the load, or until they have plainly stopped the chain.
        let stopped = !bound.is_zero() && self.now > self.observer.opened.0.saturating_add(due);
        if self.weather.gst == Duration::MAX
            && (self.unloaded.is_some() || (stopped && !self.is_halted()))
        {
            self.end_storm();
        }
        self.watch_branches();
        if self.observer.has_open_fork()
            && let Some(over) = self.watch_forks()
        {
            return over;
        }
        if self.unloaded.is_none() && self.load_is_done() {
            self.unloaded = Some((self.now, self.observer.consistency.sequence()));
        }
        let calm = self.weather.gst.max(self.splits.end()).max(self.last_halted);
        let after = |time: Duration, wait| self.now > time.max(calm).saturating_add(wait);
        if !bound.is_zero() && after(self.observer.opened.0, due) {
            self.observer
                .stall(&format!("the epoch is over 2Δ + 2ℓ = {} overdue", ShortDuration(bound)));
            return true;
        }
        let Some((since, least)) = self.unloaded else { return false };
        if after(since, bound.saturating_mul(BOUNDS_TO_DRAIN)) {
            self.observer.stall("the run does not drain");
            return true;
        }
        // A transaction is accepted within Δ of the end of the load, unless a crash loses it first.
        self.now > since + self.world.delta() * 2 && self.observer.has_drained(least)
    }

    /// Makes this moment GST, and starts the processes that are down.
    pub(super) fn end_storm(&mut self) {
        self.weather.gst = self.now;
        let down = self.nodes.iter().enumerate().filter(|(_, node)| node.validator.is_none());
        down.for_each(|(number, _)| self.agenda.add(self.now, Due::Start(number)));
    }

    /// While a fork keeps the chain from going on, returns whether the run is over. Returns `None` if every fork has
    /// been dealt with.
    fn watch_forks(&mut self) -> Option<bool> {
        let (outstanding, eaac) =
            (self.observer.accountability.outstanding(self.world), self.world.genesis.params.eaac);
        let astray = self.observer.behind(certify::Sequence(0)).next();
        let failure = match (outstanding, eaac) {
            (Some(failure), _) => failure,
            (None, None) if self.revival.is_some() => {
                Claim::Accountability.failed("a correct process that holds a proof has not halted")
            }
            (None, None) => return Some(true),
            (None, Some(_)) if self.is_halted() || astray.is_some() => {
                Claim::Recovery.failed("a correct process never resumed")
            }
            (None, Some(_)) => return None,
        };
        (self.last_halted, self.unloaded) = (self.now, self.unloaded.filter(|_| eaac.is_none()));
        let since = self
            .observer
            .accountability
            .latest()
            .max(self.splits.end())
            .max(self.scenario.faults.gst.unwrap_or_default());
        let late = self.now > since.saturating_add(self.time_to_settle());
        // By now any dismissal has come and had its effect. If Δ′ was broken, no restart was promised.
        if late && self.world.breaks_delta_prime {
            self.observer.waive_progress();
        } else if late {
            self.observer.fail(failure);
        }
        Some(late)
    }

    /// How long a fork may stay unsettled once the network is whole.
    fn time_to_settle(&self) -> Duration {
        let delta_prime = self.world.genesis.params.eaac.unwrap_or_default();
        if self.world.breaks_delta_prime {
            // A broadcast has hops of 2Δ′. The rest is for finding the fork, for the assents,
            // and for a halt that is then lifted to count as a lasting conflict.
            let hops = most_hops(self.world.first_epoch.committee().size(), self.world);
            return delta_prime
                .saturating_mul(2 * hops + 4)
                .saturating_add(self.grace(delta_prime) * 2);
        }
        // Two epochs may be halted in turn, each for a broadcast's hops of 2Δ′ and a few more.
        let hops = most_hops(self.world.actors.len(), self.world);
        let recoveries = delta_prime.saturating_mul(4 * hops + 20);
        recoveries.saturating_add(self.observer.bound())
    }

    /// How long processes that can talk may take to act on a conflict between their logs.
    fn grace(&self, delta_prime: Duration) -> Duration {
        delta_prime.max(self.world.delta() * TIME_TO_COMPARE)
    }

    /// Fails the run if correct processes that can talk go on with conflicting logs for longer than Δ′.
    fn watch_branches(&mut self) {
        let Some(delta_prime) = self.world.genesis.params.eaac else { return };
        let gst = self.scenario.faults.gst.unwrap_or_default();
        let can_talk = self.now >= gst && !self.splits.is_split(self.now);
        let running: Vec<_> = self.running().filter(|_| can_talk).collect();
        let grace = self.grace(delta_prime);
        self.observer.check_branches(&running, self.now, grace);
    }

    fn is_halted(&self) -> bool {
        self.halted().next().is_some()
    }

    /// The correct processes that the proof of a fork has stopped.
    pub(super) fn halted(&self) -> impl Iterator<Item = usize> {
        let halts = |node: &&Node| node.validator.as_ref().is_some_and(|own| own.is_halted());
        self.correct_nodes().filter(halts).map(|node| node.actor)
    }

    /// The correct processes that are up, awake and not halted.
    pub(super) fn running(&self) -> impl Iterator<Item = usize> {
        let runs = |node: &&Node| {
            !node.asleep && node.validator.as_ref().is_some_and(|own| !own.is_halted())
        };
        self.correct_nodes().filter(runs).map(|node| node.actor)
    }

    fn correct_nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| !self.world.actors[node.actor].faulty)
    }
}
