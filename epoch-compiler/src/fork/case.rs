//! One forked epoch, as one process deals with it: the proofs that it holds, and whether they halt it. Every change is a
//! record on disk, and a reboot applies the records again.

use std::{collections::BTreeSet, ops::RangeInclusive, time::Duration};

use certify::{Epoch, EpochCommittee, Fork, Round, Ruling, Signature, ValidatorId, Verdict};
use log_core::Digest;
use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use super::outbox::{Audience, Outbox};
use super::{ForkContext, Heard, agreement::Agreement, expiry::Expiry};
use crate::net::peers::Peers;
use crate::sizes::{Strip, is_padded};
use crate::storage::Disk;
use crate::wire::{Frame, Notice, Testimony, ruling_digest};
use crate::{Error, Key, StakeFunction, Table, chain::Chain, io::Io, timing::Retry};

/// When a process first held a proof, and what follows from that.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Opening {
    pub proof: Box<Fork>,
    pub at: Duration,
    /// Whether this process will testify that the proof came in time for a restart.
    pub timely: bool,
    /// Whether the proof came early enough to halt this process even without being conclusive.
    pub halts: bool,
    /// Whether the proof came early enough for this process to take part in agreeing on a verdict.
    pub testifies: bool,
}

/// The order of the variants is part of the stored format.
#[derive(Serialize, Deserialize)]
pub(super) enum Record {
    Opened(Opening),
    Testified(Box<Testimony>),
    Assented(MemberIndex, Digest, Signature),
    Judged(Box<Verdict>),
    Dismissed,
    /// A conclusive proof came after a weaker one.
    Conclusive(Box<Fork>),
    /// A ruling contradicts how the epoch has ended here. This holds it, and any ruling that was followed.
    Rivals(Vec<Ruling>),
    /// This process lags, and its own branch is certified up to the opening of this epoch.
    Outrun(Epoch),
}

/// What a case means for the process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Running,
    Halted,
    /// Halted on a chain that recovers from forks, although the recovery has failed or can no longer happen.
    Unrecoverable,
    /// Halted by rulings that contradict each other.
    Contradicted,
}

/// Whether both certificates are final. Then the two logs may both have been output, and only a restart can mend that.
pub(super) fn is_conclusive(proof: &Fork, final_round: Round) -> bool {
    final_round == Round::Vote
        || proof.certificates.iter().all(|certificate| certificate.round() == Round::Confirm)
}

pub(super) struct ForkCase {
    pub epoch: EpochCommittee,
    expiry: Expiry,
    /// The first proof that this process held.
    pub proof: Fork,
    /// Whether the first proof came early enough to halt this process even without being conclusive.
    came_early: bool,
    pub conclusive: Option<Fork>,
    /// Everyone that the proofs so far have named.
    named: BTreeSet<MemberIndex>,
    dismissed: bool,
    pub restarted: bool,
    /// Whether a relaunch has settled the fork, so that it can only slash.
    settled: bool,
    rivals: Vec<Ruling>,
    /// The latest epoch that is known to have opened on this process's branch.
    reached: Epoch,
    /// `None` unless this process takes part in a recovery that can still happen.
    agreement: Option<Agreement>,
    outbox: Outbox,
    inquiry: Retry,
    /// How many records of this case are stored, which is also the number of the next.
    records: u64,
}

impl ForkCase {
    /// Rebuilds a case from its stored opening and the records after it.
    pub fn load<S: StakeFunction>(
        epoch: EpochCommittee,
        opening: Opening,
        context: &ForkContext<S>,
        disk: &Disk,
    ) -> Result<Self, Error> {
        let (chain, proof) = (context.chain, opening.proof.stripped());
        let delta_prime = chain.params.eaac.filter(|_| opening.testifies);
        let mut case = Self {
            expiry: Expiry::of(epoch.number(), chain),
            came_early: opening.halts,
            conclusive: is_conclusive(&proof, epoch.final_round()).then(|| proof.clone()),
            named: proof.accused().into_iter().collect(),
            dismissed: false,
            restarted: false,
            settled: chain.relaunches.settle(epoch.number()),
            rivals: Vec::new(),
            reached: epoch.number(),
            agreement: delta_prime.and_then(|delta_prime| {
                let seats = context.keyring.seats(&epoch);
                Agreement::new(&epoch, seats, opening.at, delta_prime, chain.rules())
            }),
            outbox: Outbox::default(),
            inquiry: Retry::AT_ONCE,
            records: 1,
            proof,
            epoch,
        };
        case.tell(Notice::Proof(Box::new(case.proof.clone())), Audience::Everyone);
        let testimonies = case.agreement.as_mut().map(|it| it.testify(&case.proof, opening.timely));
        testimonies.into_iter().flatten().for_each(|(notice, to)| case.tell(notice, to));
        while let Some(record) = Self::read(case.epoch.number(), case.records, disk)? {
            case.apply(record);
        }
        case.follow(chain);
        Ok(case)
    }

    pub fn key(epoch: Epoch, record: u64) -> Key {
        Key::at(Table::Cases, epoch.0, record.into())
    }

    pub fn keys(epoch: Epoch) -> RangeInclusive<Key> {
        Key::span(Table::Cases, epoch.0..=epoch.0)
    }

    /// Reads one record of a case. Only the last may be unreadable, since a crash can tear that one. Damage to any other
    /// is an error: going on without the record could lift a halt, or lead to a second verdict.
    pub fn read(epoch: Epoch, record: u64, disk: &Disk) -> Result<Option<Record>, Error> {
        let (key, next) = (Self::key(epoch, record), Self::key(epoch, record + 1));
        match disk.store().read(key)?.intact() {
            None if disk.store().get(&next)?.is_some() => Err(Error::Damaged(key)),
            record => Ok(record),
        }
    }

    pub fn status(&self) -> Status {
        let halted = |by: bool, until: Epoch| by && !self.restarted && self.reached < until;
        if self.settled {
            Status::Running
        } else if !self.rivals.is_empty() && self.reached < self.expiry.rulings {
            Status::Contradicted
        } else if halted(self.conclusive.is_some(), self.expiry.proofs) {
            let verdict = self.agreement.as_ref().and_then(Agreement::verdict);
            let failed = self.has_gone_on() || verdict.is_some_and(|it| it.restart.is_none());
            let recovers = self.epoch.final_round() == Round::Confirm;
            if recovers && failed { Status::Unrecoverable } else { Status::Halted }
        } else if halted(self.came_early && !self.dismissed, self.expiry.recovery) {
            Status::Halted
        } else {
            Status::Running
        }
    }

    pub fn halts(&self) -> bool {
        self.status() != Status::Running
    }

    /// Whether the case would no longer halt, were `epoch` known to have opened on this process's branch.
    pub fn is_lifted_by(&self, epoch: Epoch) -> bool {
        match self.status() {
            Status::Running => false,
            Status::Contradicted => epoch >= self.expiry.rulings,
            _ if self.conclusive.is_some() => epoch >= self.expiry.proofs,
            _ => epoch >= self.expiry.recovery,
        }
    }

    /// Whether the chain is known to have gone on from the fork without a restart.
    pub fn has_gone_on(&self) -> bool {
        !self.restarted && (self.dismissed || self.reached >= self.expiry.recovery)
    }

    /// Whether there is a conclusive proof that would halt this process, had it not expired.
    pub fn has_expired(&self) -> bool {
        let is_open = !self.restarted && !self.settled;
        is_open && self.conclusive.is_some() && self.reached >= self.expiry.proofs
    }

    pub fn has_rivals(&self) -> bool {
        !self.rivals.is_empty()
    }

    /// Whether `proof` would be the first conclusive one, if it is valid.
    pub fn is_made_conclusive_by(&self, proof: &Fork) -> bool {
        self.conclusive.is_none() && is_conclusive(proof, self.epoch.final_round())
    }

    pub fn names_others(&self, proof: &Fork) -> bool {
        proof.accused().iter().any(|member| !self.named.contains(member))
    }

    pub fn name(&mut self, proof: &Fork) {
        self.named.extend(proof.accused());
    }

    /// Catches up with the chain's epoch. Once no recovery can happen, it drops the signing keys and the broadcasts.
    pub fn follow<S: StakeFunction>(&mut self, chain: &Chain<S>) {
        self.reached = self.reached.max(chain.epoch.number());
        self.expiry = Expiry::of(self.epoch.number(), chain);
        self.restarted = chain.register().recoveries.contains(&self.epoch.number());
        if chain.recoverable(self.epoch.number()).is_none() {
            self.agreement = None;
            self.outbox = Outbox::default();
            self.tell_why_halted();
        }
    }

    pub fn record(&mut self, record: Record, disk: &mut Disk) -> Result<(), Error> {
        disk.write(Self::key(self.epoch.number(), self.records), &record)?;
        self.apply(record);
        Ok(())
    }

    fn apply(&mut self, record: Record) {
        self.records += 1;
        let assents = matches!(&record, Record::Judged(verdict) if self.supports(verdict));
        let mut notices = Vec::new();
        match (record, &mut self.agreement) {
            (Record::Testified(testimony), Some(agreement)) if !is_padded(&testimony.proof) => {
                notices.extend(agreement.take_testimony(*testimony));
            }
            (Record::Assented(member, digest, signature), Some(agreement)) => {
                agreement.take_assent(member, digest, signature);
            }
            (Record::Judged(verdict), Some(agreement)) => {
                let assents = agreement.conclude(*verdict, assents).into_iter();
                notices.extend(assents.map(|assent| (assent, Audience::Members)));
            }
            (Record::Dismissed, _) => self.dismissed = true,
            (Record::Conclusive(proof), _) => self.conclusive = Some(*proof),
            (Record::Rivals(rulings), _) => self.rivals = rulings,
            (Record::Outrun(epoch), _) => self.reached = self.reached.max(epoch),
            (Record::Opened(_) | Record::Testified(_) | Record::Assented(..), _) => {}
            (Record::Judged(_), None) => {}
        }
        notices.into_iter().for_each(|(notice, to)| self.tell(notice, to));
        self.tell_why_halted();
    }

    /// Takes in a testimony or an assent.
    pub fn hear(&mut self, notice: Notice, io: &mut Io) -> Result<Heard, Error> {
        let Some(agreement) = &self.agreement else { return Ok(Heard::Taken) };
        let (genuine, record) = match notice {
            Notice::Testimony(testimony) if agreement.wants_testimony(&testimony, io.clock.now) => {
                (agreement.is_genuine_testimony(&testimony), Record::Testified(testimony))
            }
            Notice::Assent(_, member, digest, signature) if agreement.wants_assent(member) => (
                agreement.is_genuine_assent(member, &digest, &signature),
                Record::Assented(member, digest, signature),
            ),
            _ => return Ok(Heard::Taken),
        };
        if !genuine {
            return Ok(Heard::Forged);
        }
        self.record(record, &mut io.disk).map(|()| Heard::Taken)
    }

    /// This process's part in agreeing on a verdict. A member keeps taking part after it has seen that the chain went
    /// on, because the faulty may have shown that to it alone, and the other members then need its assent.
    pub fn agreement(&self) -> Option<&Agreement> {
        self.agreement.as_ref()
    }

    /// Whether this process may put its name to `verdict`, given what it has learnt outside the broadcasts.
    fn supports(&self, verdict: &Verdict) -> bool {
        let restarts = verdict.restart.is_some();
        !self.has_rivals() && if restarts { !self.has_gone_on() } else { self.conclusive.is_none() }
    }

    /// Returns this process's verdict as a ruling once a majority has assented to it, and `None` before and after.
    pub fn take_ruling(&mut self) -> Option<Ruling> {
        let ruling = self.agreement.as_mut()?.take_ruling()?;
        self.supports(&ruling.verdict).then_some(ruling)
    }

    /// The proofs in the broadcasts that name someone whom the verdict had no room for.
    pub fn left_out(&self) -> Vec<Fork> {
        let left_out = |it: &Agreement| Some(it.broadcasts.left_out(it.verdict()?));
        self.agreement.as_ref().and_then(left_out).unwrap_or_default()
    }

    fn tell(&mut self, notice: Notice, audience: Audience) {
        self.outbox.push(notice.digest(), Frame::Notice(notice), audience);
    }

    /// Passes on whatever halts this process and cannot be dismissed, so that it halts the others too.
    fn tell_why_halted(&mut self) {
        if !self.halts() {
            return;
        }
        if let Some(proof) = self.conclusive.clone() {
            self.tell(Notice::Proof(Box::new(proof)), Audience::Everyone);
        }
        for ruling in &self.rivals {
            let frame = Frame::Ruling(Box::new(ruling.clone()));
            self.outbox.push(ruling_digest(ruling), frame, Audience::Everyone);
        }
    }

    pub fn acknowledge(&mut self, digest: &Digest, from: &ValidatorId, io: &Io) {
        self.outbox.acknowledge(digest, from, io);
    }

    pub fn flush(&mut self, peers: &Peers, io: &mut Io) {
        let schedule = self.agreement.as_ref().map(|agreement| &agreement.broadcasts.schedule);
        let is_relayer = |member| schedule.is_some_and(|schedule| schedule.is_relayer(member));
        self.outbox.flush(&self.epoch, is_relayer, peers, io);
    }

    /// Repeats what is not acknowledged, and while a recovery is awaited asks everyone how it has ended.
    pub fn tick(&mut self, peers: &Peers, io: &mut Io) {
        self.outbox.tick(peers, io);
        let awaits = self.status() == Status::Halted && self.epoch.final_round() == Round::Confirm;
        if awaits && io.retry(&mut self.inquiry) {
            io.packets.broadcast(peers.to_all(), &Frame::Inquire(self.epoch.number()));
        }
    }
}
