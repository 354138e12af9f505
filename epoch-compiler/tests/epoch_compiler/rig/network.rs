//! Processes on virtual time, joined by links that a test can slow down and tamper with.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use certify::{Checkpoint, Relaunch, Sequence};
use epoch_compiler::ledger::Ledger;
use epoch_compiler::wire::{Frame, Header};
use epoch_compiler::{Genesis, Options, Packet, RelaunchError, RelaunchPlan, RelaunchTerms};

use super::{DELAY, EPOCH, audit::Audit, id, is_in_cast, options, process::Process, who};

/// How long a test waits for something before it fails.
const PATIENCE: Duration = EPOCH.saturating_mul(10);

/// A frame between two identifiers.
#[derive(Clone)]
pub struct Sent {
    pub from: usize,
    pub to: usize,
    pub frame: Frame,
}

impl Sent {
    pub fn vote(&self) -> Option<Checkpoint> {
        if let Frame::Vote(vote) = &self.frame { Some(vote.checkpoint) } else { None }
    }

    pub fn is_closing_vote(&self) -> bool {
        self.vote().is_some_and(|checkpoint| checkpoint.completed())
    }
}

/// What becomes of a frame. The header of its packet arrives in any case.
pub enum Fate {
    Pass,
    Drop,
    /// Until [`Network::release`].
    Hold,
}

pub struct Network {
    pub genesis: Genesis<Ledger>,
    pub now: Duration,
    /// What the processes have sent, whatever became of it. A test may clear it.
    pub sent: Vec<Sent>,
    /// The size of each of their packets. A test may clear it.
    pub packet_sizes: Vec<usize>,
    /// Identifiers whose packets, to and from, are all lost.
    pub isolated: Vec<usize>,
    /// How long a packet takes from one identifier to another.
    pub delay: fn(usize, usize) -> Duration,
    /// If it is set, it collects the packets that arrive for an identifier with no running process.
    pub undelivered: Option<Vec<Packet>>,
    processes: Vec<Process>,
    in_flight: VecDeque<(Duration, Packet)>,
    held: Vec<Packet>,
    rule: Box<dyn FnMut(&mut Sent) -> Fate>,
    audit: Audit,
}

impl Network {
    /// Starts `count` processes, of which number `i` is identifier `i`.
    pub fn new(genesis: Genesis<Ledger>, count: usize) -> Self {
        Self::of(genesis, (0..count).map(|who| options(&[who])))
    }

    pub fn of(genesis: Genesis<Ledger>, processes: impl IntoIterator<Item = Options>) -> Self {
        let mut processes: Vec<_> = processes.into_iter().map(Process::new).collect();
        processes.iter_mut().for_each(|process| process.open(&genesis, Duration::ZERO));
        let (now, sent, packet_sizes, isolated, in_flight, held, audit) = Default::default();
        let rule = Box::new(|_: &mut Sent| Fate::Pass);
        Self {
            genesis,
            now,
            sent,
            packet_sizes,
            isolated,
            delay: |_, _| DELAY,
            undelivered: None,
            processes,
            in_flight,
            held,
            rule,
            audit,
        }
    }

    /// The processes that are running.
    pub fn up(&self) -> impl Iterator<Item = &Process> {
        self.processes.iter().filter(|process| process.is_up())
    }

    /// Opens a process again on its disk, whether or not it is running.
    pub fn restart(&mut self, process: usize) {
        self.processes[process].open(&self.genesis, self.now);
    }

    /// Stops a process and relaunches its store.
    pub fn relaunch(
        &mut self,
        process: usize,
        terms: &RelaunchTerms,
        discard: bool,
    ) -> Result<Relaunch, RelaunchError> {
        let process = &mut self.processes[process];
        process.stop();
        let mut plan =
            RelaunchPlan::new(&self.genesis, &process.options, terms, &mut process.disk)?;
        if discard {
            plan.discard();
        }
        let relaunch = plan.relaunch().clone();
        plan.carry_out(self.now).map(|_| relaunch)
    }

    /// For a process whose store has been put back from a backup, and which therefore contradicts itself.
    pub fn forget_what_was_sent_by(&mut self, who: usize) {
        self.audit.forget_streams_of(who);
    }

    /// Puts each frame from now on to `rule`, which may also rewrite it.
    pub fn rule(&mut self, rule: impl FnMut(&mut Sent) -> Fate + 'static) {
        self.rule = Box::new(rule);
    }

    pub fn drop_frames(&mut self, pick: impl Fn(&Sent) -> bool + 'static) {
        self.rule(move |sent| if pick(sent) { Fate::Drop } else { Fate::Pass });
    }

    /// Ends the rule and all isolation.
    pub fn heal(&mut self) {
        self.rule(|_| Fate::Pass);
        self.isolated.clear();
    }

    pub fn release(&mut self) {
        std::mem::take(&mut self.held).into_iter().for_each(|packet| self.inject_packet(packet));
    }

    /// Sends frames in the name of `from`, past the rule and any isolation.
    pub fn inject(&mut self, from: usize, to: usize, frames: &[Frame]) {
        let bytes = self.header(0).with(frames);
        self.inject_packet(Packet { from: id(from), to: id(to), bytes });
    }

    pub fn inject_packet(&mut self, packet: Packet) {
        self.schedule(self.now + DELAY, packet);
    }

    /// Like [`inject`](Self::inject), but the frames arrive exactly `at` that time.
    #[track_caller]
    pub fn inject_at(&mut self, at: Duration, from: usize, to: usize, frames: &[Frame]) {
        assert!(at >= self.now, "{at:?} is past");
        let bytes = self.header(0).with(frames);
        self.schedule(at, Packet { from: id(from), to: id(to), bytes });
    }

    /// Makes a packet arrive `at` that time, past the rule and any isolation.
    pub fn schedule(&mut self, at: Duration, packet: Packet) {
        let place = self.in_flight.partition_point(|(other, _)| *other <= at);
        self.in_flight.insert(place, (at, packet));
    }

    /// Steps one process now, and returns its packets undelivered. They may be for ids outside the cast.
    pub fn exchange(&mut self, process: usize, packets: Vec<Packet>) -> Vec<Packet> {
        self.processes[process].step(self.now, packets, &mut self.audit)
    }

    pub fn header(&self, sequence: u64) -> Header {
        Header::new(&self.genesis.id().unwrap(), Sequence(sequence))
    }

    #[track_caller]
    pub fn submit(&mut self, process: usize, transaction: impl AsRef<[u8]>) {
        self[process].validator_mut().submit(transaction.as_ref()).unwrap();
    }

    /// Submits a transaction, and runs until it is final at every process that is up and not isolated.
    #[track_caller]
    pub fn finalize(&mut self, process: usize, transaction: impl AsRef<[u8]>) {
        self.submit(process, &transaction);
        self.run_until(|net| net[process].count(&transaction) > 0);
        let sequence = self[process].sequence();
        self.run_until(|net| net.connected().all(|process| process.sequence() >= sequence));
    }

    /// Runs until every process that is up and not isolated has reached `epoch`.
    #[track_caller]
    pub fn run_to_epoch(&mut self, epoch: u64) {
        self.run_until(|net| net.connected().all(|process| process.epoch() >= epoch));
    }

    #[track_caller]
    pub fn run_until(&mut self, mut done: impl FnMut(&Self) -> bool) {
        let limit = self.now + PATIENCE;
        while !done(self) {
            assert!(self.advance(limit), "it did not happen within {PATIENCE:?}");
        }
    }

    pub fn run_for(&mut self, time: Duration) {
        let limit = self.now + time;
        while self.advance(limit) {}
        self.now = limit;
    }

    fn connected(&self) -> impl Iterator<Item = &Process> {
        self.up().filter(|process| !self.isolated.contains(&who(&process.options.identities[0].id)))
    }

    /// Steps the processes that have something to do next, unless that is after `limit`.
    fn advance(&mut self, limit: Duration) -> bool {
        let deadlines = self.processes.iter().filter_map(Process::deadline);
        let next = deadlines.chain(self.in_flight.front().map(|(at, _)| *at)).min();
        let Some(next) = next.filter(|next| *next <= limit) else { return false };
        self.now = self.now.max(next);
        let due = self.in_flight.partition_point(|(at, _)| *at <= self.now);
        let mut arrived: Vec<_> = self.in_flight.drain(..due).map(|(_, packet)| packet).collect();
        for index in 0..self.processes.len() {
            let process = &mut self.processes[index];
            if !process.is_up() {
                continue;
            }
            let own = |p: &mut Packet| process.options.identities.iter().any(|own| own.id == p.to);
            let packets: Vec<_> = arrived.extract_if(.., own).collect();
            if !packets.is_empty() || process.deadline().is_some_and(|due| due <= self.now) {
                let output = process.step(self.now, packets, &mut self.audit);
                output.into_iter().for_each(|packet| self.carry(packet));
            }
        }
        self.undelivered.iter_mut().for_each(|undelivered| undelivered.append(&mut arrived));
        true
    }

    fn carry(&mut self, packet: Packet) {
        assert!(packet.bytes.len() <= Packet::MAX_SIZE, "{} bytes", packet.bytes.len());
        self.packet_sizes.push(packet.bytes.len());
        if !is_in_cast(&packet.to) {
            return self.inject_packet(packet);
        }
        let (from, to) = (who(&packet.from), who(&packet.to));
        let (header, frames) = packet.read().expect("a process sends packets that can be read");
        let (mut passed, mut held) = (Vec::new(), Vec::new());
        for frame in frames {
            let mut sent = Sent { from, to, frame };
            self.audit.sent(&sent);
            self.sent.push(sent.clone());
            match (self.rule)(&mut sent) {
                Fate::Pass => passed.push(sent.frame),
                Fate::Hold => held.push(sent.frame),
                Fate::Drop => {}
            }
        }
        if !self.isolated.contains(&from) && !self.isolated.contains(&to) {
            let with = |frames| Packet { bytes: header.with(frames), ..packet };
            self.held.extend((!held.is_empty()).then(|| with(&held)));
            self.schedule(self.now + (self.delay)(from, to), with(&passed));
        }
    }
}

impl Index<usize> for Network {
    type Output = Process;

    fn index(&self, process: usize) -> &Process {
        &self.processes[process]
    }
}

impl IndexMut<usize> for Network {
    fn index_mut(&mut self, process: usize) -> &mut Process {
        &mut self.processes[process]
    }
}
