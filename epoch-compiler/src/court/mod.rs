//! Forks: holding their proofs, halting, and in EAAC mode agreeing on how to go on.
//!
//! Let c be when this process closed the forked epoch, or never if it has not. What it does depends on when
//! it first holds a proof. Each deadline is 2Δ′ after the last: Δ′ for the proof to reach everyone, and Δ′
//! by which their c may differ.

mod broadcast;
mod case;
pub(crate) mod notice;
pub(crate) mod seen;

use std::{collections::BTreeMap, time::Duration};

use certify::{Epoch, EpochCommittee, Evidence, Fork, Ruling, ValidatorId};
use log_core::Digest;

use crate::net::{peers::Peers, wire::Frame};
use crate::storage::archive;
use crate::{
    Accusation, Error, Key, StakeFunction, Table, Warning, chain::Chain, io::Io, keyring::Keyring,
};
use case::{Case, Opening, Record};
use notice::{MovedOn, Notice};

/// By c plus this many Δ′, it testifies that the proof was timely.
const TIMELY: u32 = 2;
/// By then it halts. Epochs last longer than this.
pub(crate) const HALTING: u32 = 4;
/// By then it testifies at all.
const TESTIFYING: u32 = 6;

#[derive(Default)]
pub(crate) struct Court {
    cases: BTreeMap<Epoch, Case>,
    /// A restart that is durable, and that the next step begins with.
    restart: Option<Ruling>,
    /// Proofs that will not undo the chain, and should go into its log.
    to_slash: Vec<Evidence>,
}

/// The other parts that the court consults.
pub(crate) struct Bench<'a, S> {
    pub chain: &'a Chain<S>,
    pub keyring: &'a Keyring,
    pub peers: &'a Peers,
}

impl Court {
    pub fn restore<S: StakeFunction>(bench: &Bench<S>, io: &mut Io) -> Result<Self, Error> {
        let mut court = Self::default();
        for key in io.disk.store().keys_of(Table::Cases)? {
            if let Some(Record::Opened(opening)) = io.disk.store().read(key)?.intact()
                && let Some(epoch) = bench.chain.committee(Epoch(key.number), &io.disk)?
                && (bench.chain.params.eaac.is_none()
                    || bench.chain.recoverable(epoch.number()).is_some())
            {
                court.open(epoch, opening, bench, io)?;
            }
        }
        for epoch in bench.chain.previous().into_iter().chain([&bench.chain.epoch]) {
            let ruling = archive::ruling(io.disk.store(), epoch.number())?
                .filter(|ruling| ruling.verify(epoch).is_ok());
            ruling.map_or(Ok(()), |ruling| court.follow(ruling, io))?;
        }
        Ok(court)
    }

    /// Whether this process must sign and finalize nothing.
    pub fn halts(&self) -> bool {
        self.restart.is_some() || self.cases.values().any(Case::halts)
    }

    /// Takes up a valid proof that `epoch` forked.
    pub fn hold<S: StakeFunction>(
        &mut self,
        proof: Fork,
        epoch: EpochCommittee,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let (chain, at, proof) = (bench.chain, io.clock.now, Box::new(proof));
        if self.cases.contains_key(&epoch.number()) {
            self.to_slash.extend(self.names_others(&proof, chain).then_some(Evidence::Fork(proof)));
            return Ok(());
        }
        let opening = match chain.params.eaac {
            None => Opening { proof, at, timely: true, halts: true, testifies: false },
            Some(_) if chain.recoverable(epoch.number()).is_none() => {
                self.to_slash.push(Evidence::Fork(proof));
                return Ok(());
            }
            Some(delta_prime) => {
                let closed = epoch.number() < chain.epoch.number();
                let by = |deltas| {
                    !closed
                        || at <= chain.entered.saturating_add(delta_prime.saturating_mul(deltas))
                };
                Opening {
                    proof,
                    at,
                    timely: by(TIMELY),
                    halts: by(HALTING),
                    testifies: by(TESTIFYING),
                }
            }
        };
        io.disk.write(Case::key(epoch.number(), 0), &Record::Opened(opening.clone()))?;
        self.open(epoch, opening, bench, io)
    }

    /// Whether this is a further proof for an open case, against some whom a recovery might not slash.
    fn names_others<S: StakeFunction>(&self, proof: &Fork, chain: &Chain<S>) -> bool {
        let case = self.cases.get(&proof.epoch()).filter(|_| chain.params.eaac.is_some());
        case.map(|case| case.opening.proof.accused())
            .is_some_and(|named| proof.accused().iter().any(|member| !named.contains(member)))
    }

    fn open<S: StakeFunction>(
        &mut self,
        epoch: EpochCommittee,
        opening: Opening,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let (number, evidence) = (epoch.number(), Evidence::Fork(opening.proof.clone()));
        let seats = bench.keyring.seats(&epoch);
        let mut case =
            Case::new(epoch.clone(), opening, seats, bench.chain.params.eaac.unwrap_or_default());
        case.replay(&io.disk)?;
        if case.halts() {
            io.output.warnings.push(Warning::Halted(number));
            io.output.accusations.push(Accusation { evidence, epoch });
        } else {
            self.to_slash.push(evidence);
        }
        self.cases.insert(number, case);
        Ok(())
    }

    /// Takes in a notice about an epoch that this process knows. Returns false if it is forged.
    pub fn hear<S: StakeFunction>(
        &mut self,
        notice: Notice,
        epoch: EpochCommittee,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<bool, Error> {
        let number = epoch.number();
        let further =
            matches!(&notice, Notice::Proof(proof) if self.names_others(proof, bench.chain));
        if further || !self.cases.contains_key(&number) {
            let proof = match &notice {
                Notice::Proof(proof) => proof,
                Notice::Testimony(testimony) => &testimony.proof,
                // It comes again, after the proof.
                Notice::Assent(..) => return Ok(bench.chain.recoverable(number).is_none()),
            };
            if proof.verify(&epoch).is_err() {
                return Ok(false);
            }
            self.hold(proof.clone(), epoch, bench, io)?;
        }
        self.cases.get_mut(&number).map_or(Ok(true), |case| case.hear(notice, io))
    }

    pub fn acknowledge(&mut self, digest: Digest, from: ValidatorId) {
        self.cases.values_mut().for_each(|case| case.acknowledge(digest, from));
    }

    /// Takes in a ruling. Returns false if it is forged.
    pub fn hear_ruling<S: StakeFunction>(
        &mut self,
        ruling: Ruling,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<bool, Error> {
        let number = ruling.verdict.epoch;
        let known =
            self.restart.is_some() || self.cases.get(&number).is_some_and(|case| case.dismissed);
        let Some(epoch) = bench.chain.recoverable(number).filter(|_| !known) else {
            return Ok(true);
        };
        if ruling.verify(epoch).is_err() {
            return Ok(false);
        }
        if ruling.verdict.restart.is_none() {
            self.hold(ruling.verdict.proofs[0].clone(), epoch.clone(), bench, io)?;
        }
        archive::write_ruling(&mut io.disk, &ruling)?;
        io.post.broadcast(bench.peers.to_all(), &Frame::Ruling(Box::new(ruling.clone())));
        self.follow(ruling, io).map(|()| true)
    }

    fn follow(&mut self, ruling: Ruling, io: &mut Io) -> Result<(), Error> {
        if ruling.verdict.restart.is_some() {
            self.restart.get_or_insert(ruling);
            return Ok(());
        }
        self.to_slash
            .extend(ruling.verdict.proofs.into_iter().map(|proof| Evidence::Fork(Box::new(proof))));
        self.dismiss(ruling.verdict.epoch, io)
    }

    /// Takes in a proof that the chain has moved on. Returns false if it is forged.
    pub fn hear_moved_on(&mut self, moved: &MovedOn, io: &mut Io) -> Result<bool, Error> {
        let number = moved.closing.checkpoint().epoch;
        let Some(case) = self.cases.get(&number).filter(|case| case.halts()) else {
            return Ok(true);
        };
        if moved.is_genuine(&case.epoch) {
            self.dismiss(number, io).map(|()| true)
        } else {
            Ok(false)
        }
    }

    fn dismiss(&mut self, epoch: Epoch, io: &mut Io) -> Result<(), Error> {
        let Some(case) = self.cases.get_mut(&epoch).filter(|case| !case.dismissed) else {
            return Ok(());
        };
        self.to_slash.push(Evidence::Fork(case.opening.proof.clone()));
        io.output.warnings.extend(case.halts().then_some(Warning::Dismissed(epoch)));
        case.record(Record::Dismissed, &mut io.disk)
    }

    /// The case to give a verdict on next, and when. None is given while an earlier epoch could still be
    /// recovered.
    fn next_judgement<S: StakeFunction>(&self, chain: &Chain<S>) -> Option<(Epoch, Duration)> {
        let clear = |epoch: Epoch| {
            self.restart.is_none() && !self.cases.range(..epoch).any(|(_, case)| case.halts())
        };
        let halting =
            chain.params.eaac?.saturating_mul(HALTING).saturating_add(Duration::from_nanos(1));
        let due =
            self.cases.iter().filter(|(epoch, _)| clear(**epoch)).filter_map(|(epoch, case)| {
                let earliest = if *epoch == chain.epoch.number() {
                    chain.entered.saturating_add(halting)
                } else {
                    Duration::ZERO
                };
                Some((*epoch, case.judgement_due()?.max(earliest)))
            });
        due.min_by_key(|(_, due)| *due)
    }

    pub fn deadline<S: StakeFunction>(&self, chain: &Chain<S>) -> Option<Duration> {
        let urgent = self.restart.is_some() || !self.to_slash.is_empty();
        if urgent { Some(Duration::ZERO) } else { self.next_judgement(chain).map(|(_, due)| due) }
    }

    /// Gives the verdicts that are due, follows those that have a majority, and sends what is new.
    pub fn advance<S: StakeFunction>(
        &mut self,
        bench: &Bench<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        while let Some((epoch, _)) =
            self.next_judgement(bench.chain).filter(|(_, due)| *due <= io.clock.now)
            && let Some(case) = self.cases.get_mut(&epoch)
        {
            let (mut verdict, restarts) = case.judge();
            if restarts {
                verdict.restart =
                    Some(bench.chain.restart(&case.epoch, &verdict.accused(), &io.disk)?);
            }
            case.record(Record::Judged(Box::new(verdict)), &mut io.disk)?;
        }
        for ruling in self.cases.values().filter_map(Case::ruling).collect::<Vec<_>>() {
            self.hear_ruling(ruling, bench, io)?;
        }
        self.cases.values_mut().for_each(|case| case.flush(bench.peers, io));
        Ok(())
    }

    pub fn tick(&mut self, peers: &Peers, io: &mut Io) {
        self.cases.values_mut().for_each(|case| case.tick(peers, io));
    }

    pub fn take_restart(&mut self) -> Option<Ruling> {
        self.restart.take()
    }

    pub fn take_evidence(&mut self) -> Vec<Evidence> {
        std::mem::take(&mut self.to_slash)
    }

    /// Closes the cases of epochs that can no longer be recovered, once the chain has moved to a new one.
    pub fn close<S: StakeFunction>(&mut self, chain: &Chain<S>, io: &mut Io) -> Result<(), Error> {
        let closed = self.cases.extract_if(.., |epoch, _| chain.recoverable(*epoch).is_none());
        closed
            .map(|(epoch, _)| epoch.0)
            .try_for_each(|number| io.disk.remove(Key::span(Table::Cases, number..=number)))
    }
}
