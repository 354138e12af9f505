//! The `fork` attack: twins, a network that is split for a while along the same line, and a [`Tactic`] with
//! which the faulty try to keep the fork from being undone.

mod assents;
mod disclosure;
mod late_proof;
mod mirror;
mod outage;
mod proofs;
mod round_ends;
mod rounds;
mod script;
mod splits;
mod tactic;
mod twins;

use std::time::Duration;

use certify::EpochCommittee;
use epoch_compiler::Output;
use protocol_kit::internal::random::{self, Rng};
use rand::RngExt;

use super::{Due, Run, node::Clock};
use crate::check::Observer;
use crate::timeline::Cut;
use crate::world::{World, halves};
use mirror::Mirror;
use outage::Outage;
use proofs::Proofs;
use round_ends::RoundEnds;
pub(super) use rounds::most_hops;
use script::{Effect, Scene, Script};
use splits::Split;
pub(super) use splits::{Splits, TIME_TO_COMPARE};
use tactic::Tactic;
pub(super) use tactic::in_turn;

/// A split lasts at least this many Δ if it may, so that each side gets past the other's leaders.
const MIN_SPLIT: u32 = 300;

/// What the faulty validators plan together.
pub(super) struct ForkAttack {
    tactic: Tactic,
    scripts: Vec<Box<dyn Script>>,
    proofs: Proofs,
    rng: Rng,
    /// How many epochs have been considered for a split: the first, and each that a recovery opened.
    attempts: usize,
    /// Until this time nobody submits a transaction.
    idle_until: Duration,
}

impl ForkAttack {
    /// The attack that `seed` picks. It describes itself in the notes of `observer`.
    pub fn new(seed: u64, world: &World, observer: &mut Observer) -> Self {
        let rng = random::rng(seed, "fork tactic", 0);
        let tactic = Tactic::pick(seed, world.genesis.params.eaac.is_some());
        let mut scripts = tactic.scripts();
        observer.note(format!("tactic: {tactic}"));
        if !world.dust.is_empty() && world.genesis.params.eaac.is_some() {
            scripts.push(Box::new(RoundEnds::by_dust()));
        }
        if world.breaks_delta_prime {
            let outage = Outage::pick(seed);
            scripts.extend(outage.scripts());
            observer.note(format!("Δ′ is broken {outage}"));
        }
        let proofs = Proofs::default();
        Self { tactic, scripts, proofs, rng, attempts: 0, idle_until: Duration::ZERO }
    }
}

impl Run<'_> {
    /// Called as each epoch opens. It plans a split in the first, and at times in one that a recovery opens.
    pub(super) fn plan_split(&mut self, epoch: &EpochCommittee, length: Duration) {
        let recoveries = self.observer.consistency.recoveries();
        let Some(fork) = &mut self.fork else { return };
        let is_due = fork.attempts <= recoveries;
        let tactic = fork.tactic;
        fork.attempts = recoveries + 1;
        if is_due && recoveries == 0 {
            self.begin_attempt(epoch);
            self.set_twin_clocks(tactic, length);
            match tactic {
                Tactic::MirroredClosings => self.plan_mirror(epoch, length),
                _ => self.schedule_split(length),
            }
        } else if is_due && !self.world.breaks_delta_prime && !self.rng.random_bool(0.5) {
            self.begin_attempt(epoch);
            self.schedule_split(length);
        }
        if let Some(deadline) = self.splits.enter(epoch.number(), self.now, length) {
            self.agenda.add(deadline, Due::Nothing);
        }
    }

    /// Ends the splits of any earlier attempt, and gives each side half of the correct weight of `epoch`.
    fn begin_attempt(&mut self, epoch: &EpochCommittee) {
        self.splits.heal_all(self.now);
        self.splits.attack(epoch.number());
        let correct = epoch.committee().members().filter(|(_, id, _)| !self.world.is_faulty(id));
        let (places, weights): (Vec<_>, Vec<_>) =
            correct.map(|(_, id, weight)| (self.world.places[id], weight.0)).unzip();
        for (place, side) in places.into_iter().zip(halves(&weights).0) {
            self.sides[place] = side;
        }
    }

    /// Twins that act as one need one clock. For mirrored closings it lags by half an epoch, which holds their
    /// own FINISH back, so that the script decides when the epoch closes.
    fn set_twin_clocks(&mut self, tactic: Tactic, length: Duration) {
        let percent = match tactic {
            Tactic::Plain => return,
            Tactic::MirroredClosings => 50,
            _ => 100,
        };
        for node in self.nodes.iter_mut().filter(|node| node.twin.is_some()) {
            node.clock = Clock { percent, gst: length };
        }
    }

    fn plan_mirror(&mut self, epoch: &EpochCommittee, length: Duration) {
        // The side that closes first needs a quorum of the next committee too, so it gets every newcomer.
        for (actor, side) in self.world.actors.iter().zip(&mut self.sides) {
            if epoch.committee().member(&actor.identity.id).is_none() {
                *side = mirror::CLOSES_FIRST;
            }
        }
        let max_split = self.split_length(length);
        let mirror = Mirror::new(epoch, self.world, max_split, length);
        if let Some(fork) = &mut self.fork {
            fork.scripts.push(Box::new(mirror));
        }
    }

    /// Splits the network as an epoch of this `length` opens, just before it closes, or in between.
    fn schedule_split(&mut self, length: Duration) {
        let delta = self.world.delta();
        let delays = [
            Duration::ZERO,
            random::up_to(&mut self.rng, length),
            length.saturating_sub(delta * 20),
        ];
        let start = self.now + random::pick(&mut self.rng, delays);
        let end = start + self.split_length(length);
        self.apply(Effect::Split(Split::in_two(start..end)));
        self.scatter(8, start, start + delta * 10);
    }

    fn split_length(&mut self, epoch_length: Duration) -> Duration {
        match self.world.genesis.params.eaac {
            // Δ′ must hold all the same. Only an `Outage` breaks it.
            Some(delta_prime) => delta_prime / 2,
            None => self.world.delta() * MIN_SPLIT + random::up_to(&mut self.rng, epoch_length * 2),
        }
    }

    /// Whether the attack keeps the chain free of transactions at present.
    pub(super) fn is_kept_idle(&self) -> bool {
        self.fork.as_ref().is_some_and(|fork| self.now < fork.idle_until)
    }

    /// Shows the scripts a correct process's output, before its packets leave.
    pub(super) fn show_to_scripts(&mut self, process: usize, output: &Output) {
        self.run_scripts(|script, scene| script.observe(process, output, scene));
    }

    /// Called after each moment.
    pub(super) fn advance_fork_attack(&mut self) {
        self.run_scripts(|script, scene| script.act(scene));
        if self.splits.is_near_expiry(self.now) && self.running().next().is_some() {
            self.splits.heal_all(self.now);
        }
    }

    fn run_scripts(&mut self, mut call: impl FnMut(&mut dyn Script, &mut Scene)) {
        let Some(fork) = &mut self.fork else { return };
        let mut scene = Scene {
            now: self.now,
            world: self.world,
            nodes: &self.nodes,
            sides: &self.sides,
            is_split: self.splits.is_split(self.now),
            has_forked: self.observer.accountability.has_forked(),
            proofs: &fork.proofs,
            rng: &mut fork.rng,
            effects: Vec::new(),
        };
        for script in &mut fork.scripts {
            call(script.as_mut(), &mut scene);
        }
        for effect in scene.effects {
            self.apply(effect);
        }
    }

    fn apply(&mut self, effect: Effect) {
        match effect {
            Effect::Deliver { at, packet } => self.inject(at, packet),
            Effect::Split(split) => {
                self.agenda.add(split.time.end, Due::Nothing);
                self.splits.add(split);
            }
            Effect::HealFirstSplit => self.splits.heal_first(self.now),
            Effect::IdleUntil(end) => self.fork.iter_mut().for_each(|fork| fork.idle_until = end),
            Effect::Note(note) => self.observer.note(note),
        }
    }

    /// Called as the run ends.
    pub(super) fn conclude_fork_attack(&mut self) {
        if self.fork.is_some() && !self.observer.accountability.has_forked() {
            self.observer.note(format!(
                "the attack made no fork, so this run shows nothing about forks{}",
                if self.world.can_fork() {
                    ""
                } else {
                    ": the faulty and half of the correct are no quorum; try a larger --faulty"
                }
            ));
        }
        if let Some(timeline) = &mut self.observer.timeline {
            for time in self.splits.before(self.now) {
                timeline.partitions.add(Cut::Attack, time);
            }
        }
    }
}
