//! One simulated run, from its set-up to its report.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{sync::mpsc, time::Duration};

use certify::Sequence;
use epoch_compiler::{Check, Packet, Registry};
use log_core::Hasher;
use protocol_kit::internal::random::{self, Rng};
use protocol_kit::internal::{Agenda, ShortDuration, Weather, panic_message};
use rand::RngExt;

use super::dust::{Dust, Wave};
use super::fork::{ForkAttack, Splits};
use super::latency::Latency;
use super::node::{Clock, Node};
use super::relaunch::Revival;
use super::shared::Shared;
use super::{Simulator, attacks::Attack, audit::Audit, disk::Disk, wires::Uplinks};
use crate::check::Observer;
use crate::world::{Treasurer, World, client::Client};
use crate::{Claim, InputError, Report, Scenario, Simulated, Traffic};

/// An event in the queue. Each `usize` is the index of a node.
pub(super) enum Due {
    Packet(usize, Packet),
    Alarm(usize),
    /// A client submits a transaction. It has a number if transactions come at a steady rate.
    Client(Option<u64>),
    /// The faulty validators submit transactions of their own.
    Decoy,
    Start(usize),
    /// A disk finishes a sync.
    Synced(usize),
    /// A pipeline's check, which has been put off.
    Check(Check),
    /// A follower falls asleep, or wakes.
    Doze(usize),
    Dust(Wave),
    /// Nothing happens. The event only moves virtual time forward.
    Nothing,
}

pub(super) struct Run<'a> {
    pub scenario: &'a Scenario,
    pub world: &'a World,
    pub attack: &'a Attack,
    pub tracing: bool,
    pub now: Duration,
    pub agenda: Agenda<Due>,
    pub rng: Rng,
    pub weather: Weather,
    pub uplinks: Uplinks,
    pub nodes: Vec<Node>,
    /// The nodes of each actor: none if it is silent or dust, two if it runs as twins, and otherwise one.
    pub hosts: Vec<Vec<usize>>,
    /// The side of each actor, which decides which twin of a faulty validator it hears.
    pub sides: Vec<bool>,
    /// The nodes to step at this time.
    pub to_step: BTreeSet<usize>,
    pub shared: Shared,
    pub treasurer: Treasurer,
    pub observer: Observer<'a>,
    pub audit: Audit<'a>,
    /// The last epoch that has had its load scheduled.
    pub loaded: u64,
    /// When the load stopped, and the last checkpoint then.
    pub unloaded: Option<(Duration, Sequence)>,
    /// The state of the `fork` attack, or `None` under any other.
    pub fork: Option<ForkAttack>,
    pub splits: Splits,
    /// `None` if there is no dust.
    pub dust: Option<Dust>,
    /// `None` unless the chain is to halt and be relaunched.
    pub revival: Option<Revival>,
    /// When a halt was last keeping the chain from going on.
    pub last_halted: Duration,
    pub fingerprint: Hasher,
    pub crashes: u64,
    pub peak_buffered: usize,
}

impl<'a> Run<'a> {
    pub fn new(
        simulator: &'a Simulator,
        scenario: &'a Scenario,
        world: &'a World,
        (registry, attack): (&Registry, &'a Attack),
        mut observer: Observer<'a>,
    ) -> Self {
        let (seed, faults) = (scenario.seed, &scenario.faults);
        let mut rng = random::rng(seed, "run", 0);
        let gst =
            faults.gst.unwrap_or(if faults.is_stormy() { Duration::MAX } else { Duration::ZERO });
        let shared = Shared::default();
        let latency = Latency::new(faults, world.delta());
        if let Some(Latency { longest, .. }) = latency {
            observer.checked.push(Claim::DurableFirst);
            if Some(longest) < faults.disk_latency {
                let longest = ShortDuration(longest);
                observer.note(format!("a sync takes at most {longest}, to fit in Δ with a packet"));
            }
        }
        let network_delay = latency.map_or(world.delta(), Latency::network_delay);
        let (mut nodes, mut hosts) = (Vec::new(), Vec::new());
        for (place, actor) in world.actors.iter().enumerate() {
            let copies = match actor.faulty {
                true if world.dust.contains(&place) => 0,
                true => attack.copies,
                false => 1,
            };
            hosts.push((nodes.len()..nodes.len() + copies).collect());
            for copy in 0..copies {
                let rng_for = |purpose| random::rng(seed, purpose, nodes.len() as u64);
                let drifts = faults.gst.is_some() && faults.clock_drift.unwrap_or(!scenario.eaac);
                let percent = if drifts { rng.random_range(50..=150) } else { 100 };
                let impostor = attack.registry.as_ref().filter(|_| actor.faulty);
                // The faulty have perfect disks, so that their attacks come on time and their twins stay in step.
                let (latency, mut own_rng) = (latency.filter(|_| !actor.faulty), rng_for("driver"));
                nodes.push(Node {
                    actor: place,
                    twin: (copies == 2).then_some(copy == 1),
                    registry: impostor.unwrap_or(registry).clone(),
                    tamper: attack
                        .tamper
                        .filter(|_| actor.faulty)
                        .map(|make| make(rng_for("attack"))),
                    client: Client::new(place + copy * world.actors.len(), scenario.tx_size),
                    validator: None,
                    disk: Disk::new(rng_for("disk"), shared.values.clone(), latency),
                    is_pipelined: latency.is_some() && own_rng.random_ratio(2, 3),
                    rng: own_rng,
                    released: mpsc::channel(),
                    missed_step: false,
                    clock: Clock { percent, gst: faults.gst.unwrap_or_default() },
                    inbox: Vec::new(),
                    asleep: false,
                    alarm: Duration::MAX,
                    immediate_steps: 0,
                    keys_stored: false,
                    told: Vec::new(),
                });
            }
        }
        let fork = attack.splits.then(|| ForkAttack::new(seed, world, &mut observer));
        Self {
            scenario,
            world,
            attack,
            tracing: simulator.trace,
            now: Duration::ZERO,
            agenda: Agenda::default(),
            weather: Weather::new(seed, &faults.network(), (network_delay, gst), nodes.len()),
            uplinks: Uplinks::new(faults, nodes.len()),
            sides: world.actors.iter().map(|_| rng.random()).collect(),
            rng,
            nodes,
            hosts,
            to_step: BTreeSet::new(),
            treasurer: Treasurer::default(),
            audit: Audit::new(world, &simulator.properties, shared.values.clone(), &mut observer),
            shared,
            observer,
            loaded: 0,
            unloaded: None,
            fingerprint: Hasher::new("run"),
            fork,
            splits: Splits::new(world),
            dust: (!world.dust.is_empty()).then(|| Dust::new(seed)),
            revival: faults.relaunch.then(|| Revival::new(seed)),
            last_halted: Duration::ZERO,
            crashes: 0,
            peak_buffered: 0,
        }
    }

    pub fn finish(mut self) -> Result<Report, InputError> {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| self.play())) {
            self.observer.fail(Claim::Progress.failed(format!(
                "at {} {}",
                ShortDuration(self.now),
                panic_message(&panic)
            )));
        }
        self.conclude_fork_attack();
        self.conclude_relaunch();
        self.observer.record_end(self.now, self.weather.gst);
        let correct = || {
            self.uplinks
                .iter()
                .zip(&self.nodes)
                .filter(|(_, node)| !self.world.actors[node.actor].faulty)
        };
        let (sent, received) =
            (correct().map(|(link, _)| link.sent), correct().map(|(link, _)| link.received));
        let traffic = Traffic {
            bytes: sent.clone().sum(),
            most_sent: sent.max().unwrap_or(0),
            most_received: received.max().unwrap_or(0),
            ..self.audit.traffic
        };
        let payload = self.observer.transactions.finalized * self.scenario.tx_size as u64;
        let simulated = Simulated {
            seed: self.scenario.seed,
            time: self.now,
            crashes: self.crashes,
            checkpoints: self.observer.consistency.sequence().0,
            traffic,
            received_per_payload_byte: (traffic.most_received * 1000)
                .checked_div(payload)
                .map(|ratio| ratio as f64 / 1000.0),
            peak_buffered: self.peak_buffered,
            most_written: self
                .dust
                .as_ref()
                .and(correct().map(|(_, node)| node.disk.written).max()),
            halted: self.halted().count(),
            fingerprint: self.fingerprint.finish(),
        };
        Ok(Report { simulated: Some(simulated), ..self.observer.report()? })
    }

    fn play(&mut self) {
        for (number, node) in self.nodes.iter().enumerate() {
            self.agenda.add(Duration::ZERO, Due::Start(number));
            if self.scenario.faults.sleep && !self.world.actors[node.actor].staker {
                self.agenda.add(
                    random::at_any_scale(&mut self.rng, self.world.delta(), 8),
                    Due::Doze(number),
                );
            }
        }
        self.scenario.faults.gst.into_iter().for_each(|gst| self.agenda.add(gst, Due::Nothing));
        self.pick_laggard();
        self.start_load();
        loop {
            let Some((now, due)) = self.agenda.pop() else {
                return self.observer.stall("nothing is left to happen");
            };
            self.now = now;
            due.into_iter().for_each(|due| self.handle(due));
            while let Some(node) = self.to_step.pop_first() {
                self.step(node);
            }
            self.advance_fork_attack();
            if (!self.advance_relaunch() && self.watch()) || self.observer.has_failed() {
                break;
            }
        }
        self.audit.finish(&mut self.observer);
    }
}
