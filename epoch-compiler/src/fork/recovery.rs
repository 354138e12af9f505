//! The proofs of forks that this process has, and what follows from them: an alarm, slashing, or a halt.
//!
//! Let c be when this process closed the forked epoch, or never if it has not. What it does depends on when
//! it first holds a proof. There are three deadlines: for the proof to be timely, to halt, and to be testified to. The
//! first is c + 2Δ′, and each of the others is 2Δ′ after the one before: Δ′ for the proof to reach everyone, and Δ′
//! by which their c may differ.
//!
//! Those deadlines rest on assumptions. A *conclusive* proof, which is two final certificates, rests on none. It halts
//! whenever it comes, and only a restart of its epoch or its expiry lifts that halt.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use certify::{
    Certificate, Conflict, Epoch, EpochCommittee, Evidence, Fork, Round, Ruling, ValidatorId,
};
use log_core::Digest;

use super::case::{ForkCase, Opening, Record, Status, is_conclusive};
use super::{ForkContext, Heard, compare, expiry::Expiry};
use crate::net::peers::Peers;
use crate::sizes::Strip;
use crate::timing::{HALTING, TESTIFYING, TIMELY};
use crate::wire::Notice;
use crate::{Accusation, Error, StakeFunction, Table, Warning, chain::Chain, io::Io};

#[derive(Default)]
pub(super) struct ForkRecovery {
    /// The forked epochs whose proofs can still halt or slash.
    pub cases: BTreeMap<Epoch, ForkCase>,
    /// The older epochs that this run has raised an alarm about, each with whether the cause was conclusive: two
    /// final certificates, or a rival ruling.
    pub alarms: BTreeSet<(Epoch, bool)>,
    /// A restart that is durable, and that the next step begins with.
    pub restart: Option<Ruling>,
    /// Proofs that should go into the log, unless their culprits are convicted already.
    pub to_slash: Vec<Fork>,
}

impl ForkRecovery {
    pub fn restore<S: StakeFunction>(context: &ForkContext<S>, io: &mut Io) -> Result<Self, Error> {
        let mut recovery = Self::default();
        let keys = io.disk.store().keys_of(Table::Cases)?;
        for number in keys.iter().map(|key| Epoch(key.number)).collect::<BTreeSet<_>>() {
            if context.chain.is_abandoned(number) {
                io.disk.remove(ForkCase::keys(number))?;
            } else if let Some(Record::Opened(opening)) = ForkCase::read(number, 0, &io.disk)?
                && let Some(epoch) = context.chain.committee(number, &io.disk)?
            {
                recovery.open(epoch, opening, context, io)?;
            }
        }
        recovery.enter_epoch(context.chain, io)?;
        recovery.restore_rulings(context, io)?;
        Ok(recovery)
    }

    /// Whether this process must sign and finalize nothing.
    pub fn halts(&self) -> bool {
        self.restart.is_some() || self.cases.values().any(ForkCase::halts)
    }

    /// Whether a conclusive proof or rival rulings halt this process. It passes those on to every peer, and no
    /// dismissal lifts them.
    pub fn halts_conclusively(&self) -> bool {
        self.cases
            .values()
            .any(|case| case.halts() && (case.conclusive.is_some() || case.has_rivals()))
    }

    /// Whether `proof` would change anything, if it is valid. Only such a proof is worth checking.
    pub fn wants(&self, proof: &Fork, final_round: Round) -> bool {
        match self.cases.get(&proof.epoch()) {
            Some(case) => case.is_made_conclusive_by(proof) || case.names_others(proof),
            None => !self.alarms.contains(&(proof.epoch(), is_conclusive(proof, final_round))),
        }
    }

    /// Takes up a valid proof that `epoch` forked.
    pub fn take_up<S: StakeFunction>(
        &mut self,
        proof: Fork,
        epoch: &EpochCommittee,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let stronger = conclusive_with_log(&proof, epoch.final_round(), io)?;
        self.add(proof.stripped(), epoch, context, io)?;
        stronger.map_or(Ok(()), |proof| self.add(proof, epoch, context, io))
    }

    fn add<S: StakeFunction>(
        &mut self,
        proof: Fork,
        epoch: &EpochCommittee,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let (chain, number) = (context.chain, epoch.number());
        if let Some(case) = self.cases.get_mut(&number) {
            if case.names_others(&proof) {
                case.name(&proof);
                self.to_slash.push(proof.clone());
            }
            if case.is_made_conclusive_by(&proof) {
                // A halt that begins now is reported with this proof anyway.
                io.output.accusations.extend(case.halts().then(|| accusation(&proof, epoch)));
                self.record(number, Record::Conclusive(Box::new(proof)), io)?;
            }
        } else if !Expiry::of(number, chain).is_over(chain.epoch.number()) {
            let opening = opening_for(proof, chain, io.clock.now);
            io.disk.write(ForkCase::key(number, 0), &Record::Opened(opening.clone()))?;
            self.open(epoch.clone(), opening, context, io)?;
        } else if self.alarms.insert((number, is_conclusive(&proof, epoch.final_round())))
            && !chain.relaunches.settle(number)
        {
            io.output.warnings.push(Warning::ExpiredFork(number));
            io.output.accusations.push(accusation(&proof, epoch));
        }
        Ok(())
    }

    fn open<S: StakeFunction>(
        &mut self,
        epoch: EpochCommittee,
        opening: Opening,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let case = ForkCase::load(epoch, opening, context, &io.disk)?;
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
    pub fn record(&mut self, epoch: Epoch, record: Record, io: &mut Io) -> Result<(), Error> {
        self.change(epoch, io, |case, io| case.record(record, &mut io.disk))
    }

    fn change(
        &mut self,
        epoch: Epoch,
        io: &mut Io,
        change: impl FnOnce(&mut ForkCase, &mut Io) -> Result<(), Error>,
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

    /// Takes in a notice from a peer. It checks only what would change something.
    pub fn hear<S: StakeFunction>(
        &mut self,
        notice: Notice,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let (chain, number) = (context.chain, notice.epoch());
        let (case, final_round) = (self.cases.get(&number), chain.epoch.final_round());
        let (proof, is_wanted) = match (&notice, case) {
            _ if number > chain.epoch.number() => return Ok(Heard::TooEarly),
            _ if chain.is_abandoned(number) => return Ok(Heard::Taken),
            (Notice::Proof(proof), _) => (Some(&**proof), self.wants(proof, final_round)),
            // The broadcast decides whom its proofs slash, so here they count only towards a halt.
            (Notice::Testimony(it), Some(case)) => {
                (Some(&it.proof), case.is_made_conclusive_by(&it.proof))
            }
            (Notice::Testimony(it), None) => (Some(&it.proof), self.wants(&it.proof, final_round)),
            (Notice::Assent(..), None) if chain.recoverable(number).is_some() => {
                return Ok(Heard::TooEarly);
            }
            (Notice::Assent(..), _) => (None, false),
        };
        let news = match proof {
            Some(proof) if is_wanted => Some(proof.clone()),
            Some(proof) if case.is_some_and(|case| case.conclusive.is_none()) => {
                conclusive_with_log(proof, final_round, io)?
            }
            _ => None,
        };
        if let Some(proof) = news
            && let Some(epoch) = chain.committee(proof.epoch(), &io.disk)?
        {
            if proof.verify(&epoch).is_err() {
                return Ok(Heard::Forged);
            }
            self.take_up(proof, &epoch, context, io)?;
        }
        self.cases.get_mut(&number).map_or(Ok(Heard::Taken), |case| case.hear(notice, io))
    }

    /// Takes up a proof that is about to enter the log as evidence, if it must halt this process. Any other only slashes.
    pub fn read_in_log<S: StakeFunction>(
        &mut self,
        proof: Fork,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let (chain, number) = (context.chain, proof.epoch());
        let final_round = chain.epoch.final_round();
        if chain.epoch.number() < Expiry::of(number, chain).proofs
            && !chain.register().recoveries.contains(&number)
            && (is_conclusive(&proof, final_round)
                || conclusive_with_log(&proof, final_round, io)?.is_some())
        {
            self.hear(Notice::Proof(Box::new(proof)), context, io)?;
        }
        Ok(())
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
    pub fn end_step<S: StakeFunction>(
        &mut self,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.give_verdicts(context, io)?;
        self.cases.values_mut().for_each(|case| case.flush(context.peers, io));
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
    pub fn enter_epoch<S: StakeFunction>(
        &mut self,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        for epoch in self.cases.keys().copied().collect::<Vec<_>>() {
            let is_abandoned = chain.is_abandoned(epoch);
            if !is_abandoned {
                self.change(epoch, io, |case, _| {
                    case.follow(chain);
                    Ok(())
                })?;
            }
            if is_abandoned || Expiry::of(epoch, chain).is_over(chain.epoch.number()) {
                self.cases.remove(&epoch);
                io.disk.remove(ForkCase::keys(epoch))?;
            }
        }
        Ok(())
    }
}

/// The conclusive proof that a weaker one makes with the log, if one of its certificates is final and is not the log's.
fn conclusive_with_log(proof: &Fork, final_round: Round, io: &Io) -> Result<Option<Fork>, Error> {
    match proof.certificates.iter().find(|certificate| certificate.round() == final_round) {
        Some(theirs) if !is_conclusive(proof, final_round) => {
            compare::fork_with_log(theirs, io.disk.store())
        }
        _ => Ok(None),
    }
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
fn announce(case: &ForkCase, before: Status, io: &mut Io) {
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

fn expiry_warning(case: &ForkCase) -> Option<Warning> {
    case.has_expired().then(|| Warning::ExpiredFork(case.epoch.number()))
}
