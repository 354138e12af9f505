//! Handles each event that the loop in `run` takes from the queue: it delivers packets, submits transactions, and crashes
//! and restarts validators. `steps` steps them.

use std::time::Duration;

use epoch_compiler::{Error, Packet};
use protocol_kit::internal::random;
use rand::{RngExt, seq::IndexedRandom};

use super::{Due, Run, trace};
use crate::{Claim, Event};

/// The chance that a power failure takes other machines with it.
const BLACKOUT: f64 = 0.25;

impl Run<'_> {
    pub(super) fn handle(&mut self, due: Due) {
        match due {
            Due::Packet(node, packet) => {
                self.uplinks.receive(node, packet.bytes.len());
                self.nodes[node].inbox.push(packet);
                self.to_step.insert(node);
            }
            Due::Alarm(node) if self.nodes[node].alarm == self.now => _ = self.to_step.insert(node),
            Due::Client(number) if self.unloaded.is_none() && !self.load_is_done() => {
                if !self.is_kept_idle() {
                    self.submit();
                }
                number.into_iter().for_each(|number| self.schedule_steady(number + 1));
            }
            Due::Decoy if self.unloaded.is_none() => self.submit_decoy(),
            Due::Start(node) if self.nodes[node].validator.is_none() => self.start(node),
            Due::Synced(node) => self.finish_syncs(node, self.now),
            Due::Check(check) => check.run(),
            Due::Doze(node) => self.doze(node),
            Due::Dust(wave) => self.send_wave(wave),
            _ => {}
        }
    }

    pub(super) fn is_faulty(&self, node: usize) -> bool {
        self.world.actors[self.nodes[node].actor].faulty
    }

    /// A client hands a transaction to a correct process that is up.
    fn submit(&mut self) {
        let serves = |node: &usize| {
            let actor = &self.world.actors[self.nodes[*node].actor];
            !actor.faulty && (actor.staker || !self.scenario.faults.sleep)
        };
        let serving: Vec<_> = (0..self.nodes.len()).filter(serves).collect();
        if let Some(&node) = serving.choose(&mut self.rng)
            && self.submit_at(node)
        {
            self.observer.transactions.submit(self.nodes[node].actor, 1, self.now);
        }
        if self.scenario.rate.is_none() {
            (0..self.attack.decoys).for_each(|turn| {
                self.agenda.add(self.now + self.world.delta() * 12 * turn, Due::Decoy)
            });
        }
    }

    fn submit_decoy(&mut self) {
        if self.is_kept_idle() || self.twins_act_as_one() {
            return;
        }
        let faulty: Vec<_> = (0..self.nodes.len()).filter(|node| self.is_faulty(*node)).collect();
        if let Some(&node) = faulty.choose(&mut self.rng) {
            self.submit_at(node);
        }
    }

    fn submit_at(&mut self, number: usize) -> bool {
        let node = &mut self.nodes[number];
        self.to_step.insert(number);
        node.validator.as_mut().is_some_and(|validator| node.client.submit(validator))
    }

    fn doze(&mut self, number: usize) {
        let node = &mut self.nodes[number];
        node.asleep = !node.asleep;
        self.audit.woke[node.actor] = self.now;
        self.to_step.insert(number);
        let asleep = node.asleep;
        self.trace(number, || if asleep { "falls asleep" } else { "wakes" }.into());
        if asleep || self.unloaded.is_none() {
            let spell = random::at_any_scale(&mut self.rng, self.world.delta() * 2, 8);
            self.agenda.add(self.now + spell, Due::Doze(number));
        }
    }

    /// Tells a disk the time and its risk. Power fails only at correct processes, and only before GST.
    pub(super) fn arm(&mut self, node: usize) {
        let exposed = self.now < self.weather.gst && !self.is_faulty(node);
        self.nodes[node].disk.now = self.now;
        self.nodes[node].disk.failure_chance =
            if exposed { self.scenario.faults.crashes } else { 0.0 };
    }

    fn start(&mut self, number: usize) {
        self.arm(number);
        self.trace(number, || "starts".into());
        if let Some(timeline) = &mut self.observer.timeline {
            timeline.start(self.nodes[number].actor, self.now);
        }
        self.to_step.insert(number);
        let opened = self.nodes[number].open(self.world, &self.shared, self.now);
        if let Err(error) = opened.and_then(|()| self.report_stored(number)) {
            self.stop(number, error);
        }
    }

    /// After a restart: the log must not have shrunk, and may hold more than was reported.
    fn report_stored(&mut self, number: usize) -> Result<(), Error> {
        let node = &self.nodes[number];
        let Some(validator) = node.validator.as_ref().filter(|_| !self.is_faulty(number)) else {
            return Ok(());
        };
        let (actor, mut rulings) = (node.actor, validator.recoveries(&node.disk)?);
        rulings.drain(..self.observer.consistency.recoveries_of(actor).min(rulings.len()));
        rulings.reverse();
        while !self.observer.has_failed() {
            let (log, reported) =
                (self.observer.consistency.log_of(actor), self.observer.consistency.reached(actor));
            if let Some(ruling) =
                rulings.pop_if(|ruling| log.epoch_at(ruling.verdict.epoch).is_some())
            {
                self.observer.recover(actor, self.now, &ruling);
            } else if let Some(finalized) = validator.finalized(reported.next(), &node.disk)? {
                self.observer.finalize(actor, self.now, &finalized);
                self.audit.finalize(
                    actor,
                    (self.now, self.weather.gst),
                    &finalized,
                    &mut self.observer,
                );
            } else if validator.sequence() < reported {
                let (name, stored) = (&self.world.actors[actor].name, validator.sequence());
                self.observer.fail(Claim::NoRollBack.failed(format!(
                    "{name} output checkpoint {reported}, and restarted at {stored}"
                )));
            } else {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn send(&mut self, from: usize, mut packet: Packet) {
        let Some(&actor) = self.world.places.get(&packet.to) else { return };
        let left = self.uplinks.send(from, packet.bytes.len(), self.now);
        self.shield_twin(&mut packet);
        let mut first_twins_arrivals = None;
        for index in 0..self.hosts[actor].len() {
            let to = self.hosts[actor][index];
            if !self.reaches(from, to) {
                continue;
            }
            let arrivals =
                first_twins_arrivals.unwrap_or_else(|| self.weather.arrivals(from, to, left));
            first_twins_arrivals = self.twins_act_as_one().then_some(arrivals);
            if let Some(timeline) = &mut self.observer.timeline
                && let Some((cut, time)) = self.weather.new_partition()
            {
                timeline.partitions.add(cut, time);
            }
            let world = self.world;
            self.trace(from, || trace::packet(world, &packet, arrivals[0]));
            for arrival in arrivals.into_iter().flatten() {
                self.schedule_arrival(arrival, to, packet.clone());
            }
        }
    }

    /// Has a faulty validator's packet arrive at a correct process at a time of the attacker's choice.
    pub(super) fn inject(&mut self, arrival: Duration, packet: Packet) {
        self.inject_at(self.hosts[self.world.places[&packet.to]][0], arrival, packet);
    }

    /// The same for any node, which may be a twin.
    pub(super) fn inject_at(&mut self, node: usize, arrival: Duration, packet: Packet) {
        let world = self.world;
        if self.tracing {
            let what = trace::packet(world, &packet, Some(arrival));
            self.observer.tell(Event::Trace(trace::line(
                self.now,
                &world.name(&packet.from),
                what,
            )));
        }
        self.schedule_arrival(arrival, node, packet);
    }

    fn schedule_arrival(&mut self, arrival: Duration, node: usize, packet: Packet) {
        // The dust sends gigabytes, which would take long to hash.
        let is_dust = self.dust.is_some() && self.world.is_dust(&packet.from);
        let hashed =
            &packet.bytes[..packet.bytes.len().min(if is_dust { 256 } else { usize::MAX })];
        self.fingerprint.number(arrival.as_nanos() as u64).number(node as u64).bytes(hashed);
        self.agenda.add(arrival, Due::Packet(node, packet));
    }

    pub(super) fn stop(&mut self, node: usize, error: Error) {
        self.nodes[node].validator = None;
        match error {
            Error::Store(_) => self.power_failure(node),
            _ if self.is_faulty(node) => {}
            _ => {
                let name = &self.world.actors[self.nodes[node].actor].name;
                self.observer.fail(Claim::Progress.failed(format!("{name} stopped: {error}")));
            }
        }
    }

    pub(super) fn power_failure(&mut self, node: usize) {
        self.crash(node);
        if self.rng.random_bool(BLACKOUT) {
            let share = random::pick(&mut self.rng, [0.5, 1.0]);
            for other in 0..self.nodes.len() {
                if !self.is_faulty(other)
                    && self.nodes[other].validator.is_some()
                    && self.rng.random_bool(share)
                {
                    self.crash(other);
                }
            }
        }
    }

    fn crash(&mut self, number: usize) {
        self.trace(number, || "loses power".into());
        let node = &mut self.nodes[number];
        node.lose_power();
        self.crashes += 1;
        if let Some(timeline) = &mut self.observer.timeline {
            timeline.crash(node.actor, self.now);
        }
        let down =
            self.world.delta() / 16 + random::at_any_scale(&mut self.rng, self.world.delta(), 6);
        self.agenda.add((self.now + down).min(self.weather.gst), Due::Start(number));
    }

    pub(super) fn trace(&mut self, node: usize, what: impl FnOnce() -> String) {
        if self.tracing {
            let node = &self.nodes[node];
            let who = format!(
                "{}{}",
                self.world.actors[node.actor].name,
                if node.twin == Some(true) { "'" } else { "" }
            );
            self.observer.tell(Event::Trace(trace::line(self.now, &who, what())));
        }
    }
}
