//! Steps a machine, and passes on what it outputs: some at once, and the rest as its disk finishes each sync.

use std::time::Duration;

use epoch_compiler::{Check, Output};
use protocol_kit::internal::random;
use rand::RngExt;

use super::driver::Early;
use super::{Due, Run, attacks::View, durability, trace};

/// A process that keeps asking to step at once is slowed down after this many steps, so that time moves.
const MAX_IMMEDIATE_STEPS: u32 = 16;

impl Run<'_> {
    pub(super) fn step(&mut self, number: usize) {
        self.arm(number);
        let Early { packets, checks } = match self.nodes[number].step(self.now) {
            None => return,
            Some(Err(error)) => return self.stop(number, error),
            Some(Ok(early)) => early,
        };
        let node = &self.nodes[number];
        if let Some(validator) = node.validator.as_ref().filter(|_| !self.is_faulty(number)) {
            self.audit.stepped_in(validator.epoch().number(), self.now);
            if self.dust.is_some() {
                self.peak_buffered = self.peak_buffered.max(validator.buffered());
            }
        }
        if let Some(time) = self.nodes[number].disk.take_newest_sync() {
            self.agenda.add(time, Due::Synced(number));
        }
        checks.into_iter().for_each(|check| self.schedule_check(number, check));
        let (actor, world) = (self.nodes[number].actor, self.world);
        for packet in &packets {
            durability::check_early(
                &world.actors[actor].name,
                packet,
                self.observer.reached(actor),
            )
            .unwrap_or_else(|failure| self.observer.fail(failure));
        }
        if !packets.is_empty() {
            let mut output = Output::default();
            output.packets = packets;
            self.pass_on(number, output);
        }
        self.pass_on_released(number);
        self.set_alarm(number);
    }

    /// A check runs at once, some time later, or never.
    fn schedule_check(&mut self, number: usize, check: Check) {
        let rng = &mut self.nodes[number].rng;
        match rng.random_range(0..3) {
            0 => check.run(),
            1 => {
                let wait = random::at_any_scale(rng, self.world.delta() / 4, 5);
                self.agenda.add(self.now + wait, Due::Check(check));
            }
            _ => {}
        }
    }

    /// Finishes the machine's syncs that are due by this `time`. The power may fail before each.
    pub(super) fn finish_syncs(&mut self, number: usize, time: Duration) {
        self.arm(number);
        while let Some(outcome) = self.nodes[number].disk.finish_sync(time) {
            if let Err(cause) = outcome {
                return self.stop(number, cause.into());
            }
            self.trace(number, || "finishes a sync".into());
            self.pass_on_released(number);
            if std::mem::take(&mut self.nodes[number].missed_step) {
                self.to_step.insert(number);
            } else {
                self.set_alarm(number);
            }
        }
    }

    fn pass_on_released(&mut self, number: usize) {
        while let Some(released) = self.nodes[number].next_released() {
            let node = &self.nodes[number];
            if !self.is_faulty(number) {
                durability::check_released(
                    &self.world.actors[node.actor].name,
                    &released,
                    &node.disk,
                )
                .unwrap_or_else(|failure| self.observer.fail(failure));
            }
            self.pass_on(number, released.output);
        }
    }

    /// Shows an output to the checkers or to the attack, and sends its packets. The power may fail between two of them.
    fn pass_on(&mut self, number: usize, mut output: Output) {
        if self.tracing {
            trace::step(&output).for_each(|what| self.trace(number, || what));
        }
        let node = &mut self.nodes[number];
        if let Some((tamper, validator)) = node.tamper.as_mut().zip(node.validator.as_deref()) {
            tamper.speak(&mut output, &View { world: self.world, actor: node.actor, validator });
        }
        self.divert_to_dust(number, &mut output);
        if self.is_faulty(number) {
            self.censor_twin(number, &mut output);
        } else {
            self.observe(number, &output);
            self.show_to_scripts(self.nodes[number].actor, &output);
        }
        let mut packets = output.packets;
        let cut_short = !packets.is_empty() && self.nodes[number].disk.fails();
        if cut_short {
            packets.truncate(self.rng.random_range(0..packets.len()));
        }
        packets.into_iter().for_each(|packet| self.send(number, packet));
        if cut_short {
            self.power_failure(number);
        }
    }

    fn observe(&mut self, number: usize, output: &Output) {
        let moves_stake = self.unloaded.is_none() && !self.is_kept_idle();
        let node = &mut self.nodes[number];
        self.observer.observe(node.actor, self.now, output);
        self.audit.observe(node.actor, (self.now, self.weather.gst), output, &mut self.observer);
        let Some(validator) = &mut node.validator else { return };
        if !output.finalized.is_empty() {
            self.peak_buffered = self.peak_buffered.max(validator.buffered());
        }
        if moves_stake {
            self.treasurer.serve(self.world, &output.entered, validator);
        }
        self.check_buffered(number);
        for start in &output.entered {
            if let Some(pace) = start.pace.filter(|_| start.epoch.number().0 > self.loaded) {
                self.loaded = start.epoch.number().0;
                self.load_epoch(pace.length);
                self.plan_split(&start.epoch, pace.length);
                self.plan_trouble(pace.length);
                self.plan_waves(start.epoch.number(), pace.length);
            }
        }
    }

    fn set_alarm(&mut self, number: usize) {
        let node = &mut self.nodes[number];
        let Some(validator) = &node.validator else { return };
        let mut alarm = node.clock.when(validator.deadline()).max(self.now);
        node.immediate_steps = if alarm == self.now { node.immediate_steps + 1 } else { 0 };
        if node.immediate_steps > MAX_IMMEDIATE_STEPS {
            alarm += self.world.delta() / 16;
        }
        if std::mem::replace(&mut node.alarm, alarm) != alarm || alarm == self.now {
            self.agenda.add(alarm, Due::Alarm(number));
        }
    }
}
