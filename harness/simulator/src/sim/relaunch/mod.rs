//! A halt that no protocol ends, and the relaunch that does.
//!
//! Either the faulty fork a chain without EAAC, or they behave for a while and then leave for good. Once the correct
//! processes report the halt, their [`operators`] stop them, relaunch without the faulty, and start them again.

mod operators;

use std::{fmt, time::Duration};

use certify::{Evidence, Relaunch, Sequence};
use epoch_compiler::ledger::Account;
use epoch_compiler::wire::{Frame, Header, Notice};
use epoch_compiler::{ChainRules, Packet, RelaunchTerms, Validator};
use protocol_kit::internal::random::{self, Rng};
use rand::RngExt;

use super::{Due, Run, fork::TIME_TO_COMPARE};
use crate::{Claim, Failure};

/// What else happens. Consecutive seeds take turns.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Twist {
    Plain,
    PowerCuts,
    /// The operators stop the processes once more after the chain has gone on, and give the same terms again.
    Twice,
    /// One process sleeps from the start. It lacks the log, so it is only told of the relaunch.
    Laggard,
    NewRules,
}

pub(super) struct Revival {
    twist: Twist,
    rng: Rng,
    laggard: Option<usize>,
    /// When the faulty leave. It is `None` until the first epoch opens, and if they fork the chain instead.
    departure: Option<Duration>,
    /// The terms, once the operators have carried them out.
    terms: Option<RelaunchTerms>,
    /// When they give them a second time.
    repeat: Option<Duration>,
    /// The proofs of the forks that the relaunch has settled.
    old_proofs: Vec<Frame>,
}

impl Revival {
    pub fn new(seed: u64) -> Self {
        use Twist::*;
        Self {
            twist: super::fork::in_turn(seed, [Plain, PowerCuts, Twice, Laggard, NewRules]),
            rng: random::rng(seed, "relaunch", 0),
            laggard: None,
            departure: None,
            terms: None,
            repeat: None,
            old_proofs: Vec::new(),
        }
    }
}

impl Run<'_> {
    /// Called before the run. A fork needs every correct member awake, so its laggard is not a member.
    pub(super) fn pick_laggard(&mut self) {
        let first = self.world.first_epoch.committee();
        let suits = |node: &usize| {
            let actor = &self.world.actors[self.nodes[*node].actor];
            actor.staker && (self.fork.is_none() || first.member(&actor.identity.id).is_none())
        };
        let correct = self.correct();
        let laggard = correct[1..].iter().copied().rfind(suits);
        if let Some(revival) = self.revival.as_mut().filter(|it| it.twist == Twist::Laggard) {
            revival.laggard = laggard;
            laggard.into_iter().for_each(|node| self.nodes[node].asleep = true);
        }
    }

    /// Called as each epoch of this `length` opens. The faulty plan their departure in the first, and replay the old
    /// proofs in each after the relaunch.
    pub(super) fn plan_trouble(&mut self, length: Duration) {
        let (world, correct) = (self.world, self.correct());
        let Some(revival) = &mut self.revival else { return };
        if self.fork.is_none() && revival.departure.is_none() {
            let departure = self.now + random::up_to(&mut revival.rng, length * 3 / 2);
            revival.departure = Some(departure);
            self.agenda.add(departure, Due::Nothing);
        }
        let faulty = world.actors.iter().find(|actor| actor.faulty);
        let Some(sender) = faulty.filter(|_| !revival.old_proofs.is_empty()) else { return };
        let bytes = Header::new(&world.chain, Sequence(0)).with(&revival.old_proofs);
        for node in correct {
            let (from, to) = (sender.identity.id, world.actors[self.nodes[node].actor].identity.id);
            self.inject(self.now + world.delta(), Packet { from, to, bytes: bytes.clone() });
        }
        self.observer.note("the faulty replay the proof of the old fork".into());
    }

    /// Called after each moment. Returns whether the chain is halted and waits for its relaunch.
    pub(super) fn advance_relaunch(&mut self) -> bool {
        let Some(revival) = &mut self.revival else { return false };
        let (now, is_done) = (self.now, revival.terms.is_some());
        let is_repeat_due = revival.repeat.take_if(|repeat| *repeat <= now).is_some();
        let has_left = revival.departure.is_some_and(|departure| departure <= now);
        if let Some(laggard) = revival.laggard.take_if(|_| self.unloaded.is_some()) {
            self.nodes[laggard].asleep = false;
            self.to_step.insert(laggard);
        }
        if has_left {
            let faulty = self.nodes.iter_mut().filter(|node| self.world.actors[node.actor].faulty);
            faulty.for_each(|node| node.asleep = true);
        }
        let is_halted = !is_done && self.reports_halt(has_left);
        if is_halted && self.weather.gst == Duration::MAX {
            self.end_storm();
        }
        // The operators wait for the network and the power to settle, so that a stall is not merely a slow network.
        let calm = self.weather.gst.saturating_add(self.world.delta() * TIME_TO_COMPARE);
        let outcome = match is_halted && now > calm {
            true => self.relaunch(),
            false if is_repeat_due => self.relaunch_again(),
            false => return is_halted,
        };
        outcome.unwrap_or_else(|failure| self.observer.fail(failure));
        false
    }

    /// Whether every correct process that is awake is halted by a fork, or some process reports that more than f is
    /// missing after the faulty have left.
    fn reports_halt(&self, has_left: bool) -> bool {
        let mut awake = self.correct().into_iter().filter(|node| !self.nodes[*node].asleep);
        let validator = |node: usize| self.nodes[node].validator.as_deref();
        if self.fork.is_some() {
            awake.all(|node| validator(node).is_some_and(Validator::is_halted))
        } else {
            let mut stalls = awake.filter_map(|node| validator(node)?.stall());
            has_left && stalls.any(|stall| stall.missing_weight > stall.thresholds.faulty())
        }
    }

    /// Operators stop their processes cleanly, so every step has had its output by then.
    fn finish_all_syncs(&mut self) {
        self.correct().into_iter().for_each(|node| self.finish_syncs(node, Duration::MAX));
    }

    fn relaunch(&mut self) -> Result<(), Failure> {
        self.finish_all_syncs();
        let (world, at) = (self.world, self.observer.consistency.last_common());
        let (holders, laggards): (Vec<_>, Vec<_>) = self.correct().into_iter().partition(|node| {
            let node = &self.nodes[*node];
            self.observer.reached(node.actor) >= at && (at > Sequence(0) || !node.asleep)
        });
        let Some(revival) = &mut self.revival else { return Ok(()) };
        let mut terms = RelaunchTerms::default();
        terms.at = Some(at);
        let gone = world.actors[..world.dust.start].iter().filter(|actor| actor.faulty);
        terms.without = gone.map(|actor| actor.identity.id).collect();
        terms.rules = (revival.twist == Twist::NewRules).then_some(ChainRules::V2);
        for node in &holders {
            let node = &mut self.nodes[*node];
            let name = &world.actors[node.actor].name;
            operators::amend(&mut terms, node, world).map_err(|cause| refused(name, cause))?;
        }
        let evidence = self.observer.accountability.evidence(self.observer.consistency.log());
        let proofs = evidence.into_iter().filter_map(|evidence| match evidence {
            Evidence::Fork(proof) => Some(Frame::Notice(Notice::Proof(proof))),
            _ => None,
        });
        revival.old_proofs = proofs.collect();
        if revival.twist == Twist::Twice {
            let repeat = self.now + world.delta() * revival.rng.random_range(1..400);
            revival.repeat = Some(repeat);
            self.agenda.add(repeat, Due::Nothing);
        }
        let (twist, laggard) = (revival.twist, revival.laggard.take());
        revival.terms = Some(terms.clone());
        let relaunch = self.carry_out(&terms, &holders, twist == Twist::PowerCuts)?;
        self.observer.relaunch(&relaunch, self.now)?;
        self.observer.note(format!("the relaunch is {twist}"));
        laggard.into_iter().for_each(|node| self.nodes[node].asleep = false);
        for node in laggards {
            self.nodes[node].told = vec![relaunch.clone()];
            let name = &world.actors[self.nodes[node].actor].name;
            self.observer.note(format!("{name} lacks the log, and is only told of the relaunch"));
        }
        self.splits.heal_all(self.now);
        (self.unloaded, self.last_halted) = (None, self.now);
        self.restart(&self.correct());
        Ok(())
    }

    fn relaunch_again(&mut self) -> Result<(), Failure> {
        let Some(terms) = self.revival.as_ref().and_then(|it| it.terms.clone()) else {
            return Ok(());
        };
        self.finish_all_syncs();
        let mut holders = self.correct();
        holders.retain(|node| self.nodes[*node].told.is_empty());
        let again = self.carry_out(&terms, &holders, false)?;
        if self.observer.consistency.relaunch() != Some(&again) {
            return Err(Claim::Relaunch.failed("the same terms gave another id the second time"));
        }
        self.restart(&holders);
        Ok(())
    }

    /// Stops these nodes and relaunches their stores. All must derive the same relaunch.
    fn carry_out(
        &mut self,
        terms: &RelaunchTerms,
        nodes: &[usize],
        cuts_power: bool,
    ) -> Result<Relaunch, Failure> {
        let mut agreed = None;
        for node in nodes {
            let node = &mut self.nodes[*node];
            let name = &self.world.actors[node.actor].name;
            node.validator = None;
            let outcome = operators::carry_out(terms, node, self.world, (self.now, cuts_power));
            let (relaunch, cuts) = outcome.map_err(|cause| refused(name, cause))?;
            self.crashes += cuts;
            if *agreed.get_or_insert_with(|| relaunch.clone()) != relaunch {
                return Err(Claim::Relaunch.failed(format!("{name} derives another id")));
            }
        }
        agreed.ok_or_else(|| Claim::Relaunch.failed("no process has the log"))
    }

    fn restart(&mut self, nodes: &[usize]) {
        for node in nodes {
            self.nodes[*node].validator = None;
            self.agenda.add(self.now, Due::Start(*node));
        }
    }

    /// Called as the run ends. It reads each correct store again, since the checkers have seen only outputs.
    pub(super) fn conclude_relaunch(&mut self) {
        if self.revival.is_none() || self.observer.has_failed() {
            return;
        }
        let Some(relaunch) = self.observer.consistency.relaunch().cloned() else {
            self.observer.checked.retain(|claim| *claim != Claim::Relaunch);
            let note = "the chain never halted, so this run shows nothing about relaunches";
            return self.observer.note(note.into());
        };
        for node in self.correct() {
            if let Some(detail) = self.fault_in_store(node, &relaunch) {
                let name = &self.world.actors[self.nodes[node].actor].name;
                self.observer.fail(Claim::Relaunch.failed(format!("at {name}, {detail}")));
            }
        }
    }

    fn fault_in_store(&self, node: usize, relaunch: &Relaunch) -> Option<String> {
        let (node, world) = (&self.nodes[node], self.world);
        let validator = node.validator.as_ref()?;
        let is_lost = |sequence: &Sequence| {
            let stored = validator.finalized(*sequence, &node.disk).ok().flatten();
            stored.is_none_or(|stored| !self.observer.consistency.holds(&stored))
        };
        let ledger = validator.state();
        let mut correct = world.actors.iter().filter(|actor| !actor.faulty);
        if let Some(lost) = (1..=relaunch.sequence.0).map(Sequence).find(is_lost) {
            Some(format!("checkpoint {lost} is not as it was"))
        } else if validator.relaunches() != std::slice::from_ref(relaunch) {
            Some("the relaunch was not crossed".into())
        } else {
            let is_slashed = |id| ledger.account(id).is_some_and(Account::is_slashed);
            let slashed = correct.find(|actor| is_slashed(&actor.identity.id))?;
            Some(format!("{} is slashed", slashed.name))
        }
    }

    fn correct(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|node| !self.is_faulty(*node)).collect()
    }
}

fn refused(name: &str, cause: impl fmt::Display) -> Failure {
    Claim::Relaunch.failed(format!("{name} cannot relaunch: {cause}"))
}

impl fmt::Display for Twist {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Plain => "plain",
            Self::PowerCuts => "interrupted by power cuts",
            Self::Twice => "run twice",
            Self::Laggard => "missed by a process that sleeps, if one can be spared",
            Self::NewRules => "to version 2 of the rules, if Δ′ allows",
        })
    }
}
