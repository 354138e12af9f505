//! Forks: finding them, holding their proofs, halting, and in EAAC mode agreeing on how to go on.
//!
//! Let c be when this process closed the forked epoch, or never if it has not. What it does depends on when
//! it first holds a proof. Each deadline is 2Δ′ after the last: Δ′ for the proof to reach everyone, and Δ′
//! by which their c may differ.
//!
//! Those deadlines rest on assumptions. A *conclusive* proof, which is two final certificates, rests on none. It halts
//! whenever it comes, and only a restart of its epoch or its expiry lifts that halt.

mod agreement;
pub(crate) mod broadcast;
mod case;
pub(crate) mod compare;
mod expiry;
pub(crate) mod notice;
mod outbox;
mod rulings;
pub(crate) mod scout;
pub(crate) mod seen;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use certify::{Certificate, Conflict, Epoch, EpochCommittee, Evidence, Fork, Ruling, ValidatorId};
use log_core::Digest;

use crate::net::peers::Peers;
use crate::sizes::Strip;
use crate::{
    Accusation, Error, StakeFunction, Table, Warning, chain::Chain, io::Io, keyring::Keyring,
};
use case::{Case, Opening, Record, Status, is_conclusive};
use expiry::Expiry;
use notice::Notice;

/// By c plus this many Δ′, it testifies that the proof was timely.
const TIMELY: u32 = 2;
/// By then it halts. Epochs last longer than this.
pub(crate) const HALTING: u32 = 4;
/// By then it testifies at all.
const TESTIFYING: u32 = 6;

#[derive(Default)]
pub(crate) struct Court {
    /// The forked epochs whose proofs can still halt or slash.
    cases: BTreeMap<Epoch, Case>,
    /// The older epochs that this run has raised an alarm about, each with whether the proof was conclusive.
    alarms: BTreeSet<(Epoch, bool)>,
    /// A restart that is durable, and that the next step begins with.
    restart: Option<Ruling>,
    /// Proofs that should go into the log, unless their culprits are convicted already.
    to_slash: Vec<Fork>,
}

/// The other parts that the court consults.
pub(crate) struct Bench<'a, S> {
    pub chain: &'a Chain<S>,
    pub keyring: &'a Keyring,
    pub peers: &'a Peers,
}

/// What came of a frame about a fork.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Heard {
    /// It need not come again.
    Taken,
    /// It cannot be used yet.
    TooEarly,
    /// It failed a check that no correct peer on this branch fails.
    Forged,
}

impl Court {
    pub fn restore<S: StakeFunction>(bench: &Bench<S>, io: &mut Io) -> Result<Self, Error> {
        let mut court = Self::default();
        let keys = io.disk.store().keys_of(Table::Cases)?;
        for number in keys.iter().map(|key| Epoch(key.number)).collect::<BTreeSet<_>>() {
            if bench.chain.is_abandoned(number) {
                io.disk.remove(Case::keys(number))?;
            } else if let Some(Record::Opened(opening)) = Case::read(number, 0, &io.disk)?
                && let Some(epoch) = bench.chain.committee(number, &io.disk)?
            {
                court.open(epoch, opening, bench, io)?;
            }
        }
        court.close(bench.chain, io)?;
        court.restore_rulings(bench, io)?;
        Ok(court)
    }

    /// Whether this process must sign and finalize nothing.
    pub fn halts(&self) -> bool {
        self.restart.is_some() || self.cases.values().any(Case::halts)
    }

    /// Whether `proof` would change anything, if it is valid. Only such a proof is worth checking.
    pub fn wants(&self, proof: &Fork, epoch: &EpochCommittee) -> bool {
        match self.cases.get(&epoch.number()) {
            Some(case) => case.is_settled_by(proof) || case.names_others(proof),
            None => !self.alarms.contains(&(epoch.number(), is_conclusive(proof, epoch))),
        }
    }

    /// Takes up a valid proof that `epoch` forked.
    pub fn hold<S: StakeFunction>(
        &mut self,
        proof: Fork,
        epoch: &EpochCommittee,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        // If just one of its certificates is final and is not this log's, then that and the log make a conclusive proof.
        let is_final = |certificate: &&Certificate| certificate.round() == epoch.final_round();
        let stronger = match proof.certificates.iter().find(is_final) {
            Some(certificate) if !is_conclusive(&proof, epoch) => {
                compare::fork_with_log(certificate, io.disk.store())?
            }
            _ => None,
        };
        self.add(proof.stripped(), epoch, bench, io)?;
        stronger.map_or(Ok(()), |proof| self.add(proof, epoch, bench, io))
    }

    fn add<S: StakeFunction>(
        &mut self,
        proof: Fork,
        epoch: &EpochCommittee,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let (chain, number) = (bench.chain, epoch.number());
        if let Some(case) = self.cases.get_mut(&number) {
            if case.names_others(&proof) {
                case.name(&proof);
                self.to_slash.push(proof.clone());
            }
            if case.is_settled_by(&proof) {
                // A halt that begins now is reported with this proof anyway.
                io.output.accusations.extend(case.halts().then(|| accusation(&proof, epoch)));
                self.record(number, Record::Conclusive(Box::new(proof)), io)?;
            }
        } else if !expiry_of(number, chain).is_over(chain.epoch.number()) {
            let opening = opening_for(proof, chain, io.clock.now);
            io.disk.write(Case::key(number, 0), &Record::Opened(opening.clone()))?;
            self.open(epoch.clone(), opening, bench, io)?;
        } else if self.alarms.insert((number, is_conclusive(&proof, epoch))) {
            io.output.warnings.push(Warning::ExpiredFork(number));
            io.output.accusations.push(accusation(&proof, epoch));
        }
        Ok(())
    }

    fn open<S: StakeFunction>(
        &mut self,
        epoch: EpochCommittee,
        opening: Opening,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let case = Case::load(epoch, opening, bench, &io.disk)?;
        announce(&case, Status::Running, io);
        io.output.warnings.extend(expiry_warning(&case));
        self.to_slash.extend(case.left_out());
        if !case.halts() {
            self.to_slash.push(case.proof.clone());
        }
        self.cases.insert(case.epoch.number(), case);
        Ok(())
    }

    /// Adds a record to a case, if there is one, and reports what that changes.
    fn record(&mut self, epoch: Epoch, record: Record, io: &mut Io) -> Result<(), Error> {
        self.change(epoch, io, |case, io| case.record(record, &mut io.disk))
    }

    fn change(
        &mut self,
        epoch: Epoch,
        io: &mut Io,
        change: impl FnOnce(&mut Case, &mut Io) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(case) = self.cases.get_mut(&epoch) else { return Ok(()) };
        let (before, had_expired) = (case.status(), case.has_expired());
        change(case, io)?;
        announce(case, before, io);
        io.output.warnings.extend(expiry_warning(case).filter(|_| !had_expired));
        if before != Status::Running && !case.halts() {
            self.to_slash.push(case.proof.clone());
        }
        Ok(())
    }

    /// The fork between a valid final certificate and another that is in a proof here.
    pub fn fork_with(&self, certificate: &Certificate) -> Option<Fork> {
        let case = self.cases.get(&certificate.checkpoint().epoch)?;
        let conflicts = |other: &&Certificate| {
            other.round() == certificate.round()
                && Conflict::between(other.checkpoint(), certificate.checkpoint(), None).is_some()
        };
        let other = case.proof.certificates.iter().find(conflicts)?;
        Some(Fork::new(other.clone(), certificate.clone()))
    }

    /// Takes in a notice about an epoch that this process knows.
    pub fn hear<S: StakeFunction>(
        &mut self,
        notice: Notice,
        epoch: &EpochCommittee,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let number = epoch.number();
        let news = match (&notice, self.cases.get(&number)) {
            (Notice::Proof(proof), _) => Some(&**proof).filter(|proof| self.wants(proof, epoch)),
            (Notice::Testimony(testimony), Some(case)) => {
                Some(&testimony.proof).filter(|proof| case.is_settled_by(proof))
            }
            (Notice::Testimony(testimony), None) => {
                Some(&testimony.proof).filter(|proof| self.wants(proof, epoch))
            }
            (Notice::Assent(..), None) if bench.chain.recoverable(number).is_some() => {
                return Ok(Heard::TooEarly);
            }
            (Notice::Assent(..), _) => None,
        };
        if let Some(proof) = news {
            if proof.verify(epoch).is_err() {
                return Ok(Heard::Forged);
            }
            self.hold(proof.clone(), epoch, bench, io)?;
        }
        self.cases.get_mut(&number).map_or(Ok(Heard::Taken), |case| case.hear(notice, io))
    }

    pub fn acknowledge(&mut self, digest: &Digest, from: &ValidatorId, io: &Io) {
        self.cases.values_mut().for_each(|case| case.acknowledge(digest, from, io));
    }

    /// Takes in that `epoch` has opened on this process's branch, and lifts the halts that have expired by then.
    pub fn outrun(&mut self, epoch: Epoch, io: &mut Io) -> Result<(), Error> {
        let lifted = self.cases.iter().filter(|(_, case)| case.is_lifted_by(epoch));
        let lifted: Vec<_> = lifted.map(|(forked, _)| *forked).collect();
        lifted.into_iter().try_for_each(|forked| self.record(forked, Record::Outrun(epoch), io))
    }

    pub fn deadline<S: StakeFunction>(&self, chain: &Chain<S>) -> Option<Duration> {
        let urgent = self.restart.is_some() || !self.to_slash.is_empty();
        if urgent { Some(Duration::ZERO) } else { self.next_verdict(chain).map(|(_, due)| due) }
    }

    /// Gives the verdicts that are due, follows those that have a majority, and sends what is new.
    pub fn advance<S: StakeFunction>(
        &mut self,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.give_verdicts(bench, io)?;
        self.cases.values_mut().for_each(|case| case.flush(bench.peers, io));
        Ok(())
    }

    pub fn tick(&mut self, peers: &Peers, io: &mut Io) {
        self.cases.values_mut().for_each(|case| case.tick(peers, io));
    }

    pub fn has_case(&self, epoch: Epoch) -> bool {
        self.cases.contains_key(&epoch)
    }

    pub fn take_restart(&mut self) -> Option<Ruling> {
        self.restart.take()
    }

    pub fn take_evidence(&mut self) -> Vec<Evidence> {
        self.to_slash.drain(..).map(|proof| Evidence::Fork(Box::new(proof))).collect()
    }

    /// Brings the cases up to date once the chain has moved to a new epoch. It removes those that have expired, and
    /// that of an epoch which a restart has abandoned.
    pub fn close<S: StakeFunction>(&mut self, chain: &Chain<S>, io: &mut Io) -> Result<(), Error> {
        for epoch in self.cases.keys().copied().collect::<Vec<_>>() {
            let is_abandoned = chain.is_abandoned(epoch);
            if !is_abandoned {
                self.change(epoch, io, |case, _| {
                    case.follow(chain);
                    Ok(())
                })?;
            }
            if is_abandoned || expiry_of(epoch, chain).is_over(chain.epoch.number()) {
                self.cases.remove(&epoch);
                io.disk.remove(Case::keys(epoch))?;
            }
        }
        Ok(())
    }
}

fn expiry_of<S: StakeFunction>(epoch: Epoch, chain: &Chain<S>) -> Expiry {
    Expiry::of(epoch, chain.evidence_epochs())
}

/// What follows from first holding `proof` at the time `at`.
fn opening_for<S: StakeFunction>(proof: Fork, chain: &Chain<S>, at: Duration) -> Opening {
    let is_open = proof.epoch() == chain.epoch.number();
    let delta_prime = chain.params.eaac.filter(|_| chain.recoverable(proof.epoch()).is_some());
    let by = |deltas| {
        delta_prime.is_some_and(|delta_prime| {
            is_open || at <= chain.entered.saturating_add(delta_prime.saturating_mul(deltas))
        })
    };
    Opening {
        proof: Box::new(proof),
        at,
        timely: by(TIMELY),
        halts: by(HALTING) || chain.params.eaac.is_none(),
        testifies: by(TESTIFYING),
    }
}

fn accusation(proof: &Fork, epoch: &EpochCommittee) -> Accusation {
    Accusation { evidence: Evidence::Fork(Box::new(proof.clone())), epoch: epoch.clone() }
}

/// Reports how the status of `case` differs from what it was `before`.
fn announce(case: &Case, before: Status, io: &mut Io) {
    let (number, status) = (case.epoch.number(), case.status());
    if status == before {
        return;
    }
    if before == Status::Running {
        let proof = case.conclusive.as_ref().unwrap_or(&case.proof);
        io.output.warnings.push(Warning::Halted(number));
        io.output.accusations.push(accusation(proof, &case.epoch));
    }
    io.output.warnings.extend(match status {
        Status::Running if case.restarted || case.has_expired() => None,
        Status::Running => Some(Warning::Dismissed(number)),
        Status::Halted => None,
        Status::Unrecoverable => Some(Warning::Unrecoverable(number)),
        Status::Contradicted => Some(Warning::RivalRulings(number)),
    });
}

fn expiry_warning(case: &Case) -> Option<Warning> {
    case.has_expired().then(|| Warning::ExpiredFork(case.epoch.number()))
}
