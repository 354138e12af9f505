//! How a case ends: giving this process's verdict, and following a ruling or the news that the chain has moved on.

use std::time::Duration;

use certify::{Epoch, EpochCommittee, Ruling};
use log_core::Digest;

use super::case::{ForkCase, Record, Status};
use super::{ForkContext, Heard};
use super::{expiry::Expiry, recovery::ForkRecovery};
use crate::sizes::{Strip, ruling_fits};
use crate::{Error, StakeFunction, Warning, chain::Chain, io::Io, storage::archive, wire::Frame};
use crate::{timing::HALTING, wire::MovedOn};

/// What a ruling does to the chain. Dismissals that name different culprits still leave it on one log.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    GoesOn,
    /// The chain restarts, as the verdict with this digest lays down.
    Restarts(Digest),
}

impl Outcome {
    fn of(Ruling { verdict, .. }: &Ruling) -> Self {
        if verdict.restart.is_some() { Self::Restarts(verdict.digest()) } else { Self::GoesOn }
    }
}

/// Whether this process can carry out a ruling. It cannot, and warns, if the ruling restarts the chain with another
/// committee or stake than its own stake function gives. Old keys can sign such a ruling, so it must not be stored.
fn can_follow<S: StakeFunction>(
    Ruling { verdict, .. }: &Ruling,
    forked: &EpochCommittee,
    chain: &Chain<S>,
    io: &mut Io,
) -> Result<bool, Error> {
    let Some(restart) = &verdict.restart else { return Ok(true) };
    let is_derived = chain.restart(forked, &verdict.accused(), &io.disk)? == *restart;
    if !is_derived {
        io.output.warnings.push(Warning::UnusableRuling(verdict.epoch));
    }
    Ok(is_derived)
}

impl ForkRecovery {
    /// Follows any ruling that was stored just before a crash.
    pub(super) fn restore_rulings<S: StakeFunction>(
        &mut self,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        for epoch in context.chain.previous().into_iter().chain([&context.chain.epoch]) {
            if let Some(ruling) = archive::ruling(io.disk.store(), epoch.number())?
                && ruling.verify(epoch).is_ok()
                && context.chain.recoverable(epoch.number()).is_some()
                && can_follow(&ruling, epoch, context.chain, io)?
            {
                self.follow(ruling, io)?;
            }
        }
        Ok(())
    }

    /// Takes in a ruling. One that contradicts how its epoch has ended here shows that an assumption has failed, and
    /// halts this process.
    pub fn hear_ruling<S: StakeFunction>(
        &mut self,
        ruling: Ruling,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let (chain, number) = (context.chain, ruling.verdict.epoch);
        if number > chain.epoch.number() || self.restart.is_some() {
            return Ok(Heard::TooEarly);
        }
        let leads_to_relaunch = ruling.verdict.restart.is_some()
            && chain.relaunches.lie_past_restart_of(number)
            && chain.recoverable(number).is_some();
        if chain.relaunches.settle(number) && !leads_to_relaunch {
            return Ok(Heard::Taken);
        }
        let case = self.cases.get(&number);
        let has_expired = chain.epoch.number() >= Expiry::of(number, chain).rulings;
        if case.is_some_and(ForkCase::has_rivals)
            || (has_expired && self.alarms.contains(&(number, true)))
        {
            return Ok(Heard::Taken);
        }
        let followed = archive::ruling(io.disk.store(), number)?;
        let is_recoverable = chain.recoverable(number).is_some();
        let has_gone_on = !is_recoverable || case.is_some_and(ForkCase::has_gone_on);
        let ended = followed.as_ref().map(Outcome::of).or(has_gone_on.then_some(Outcome::GoesOn));
        let is_rival = ended.is_some_and(|ended| ended != Outcome::of(&ruling));
        if !is_rival && (followed.is_some() || !is_recoverable) {
            return Ok(Heard::Taken);
        }
        let Some(epoch) = chain.committee(number, &io.disk)? else { return Ok(Heard::Taken) };
        let ruling = ruling.stripped();
        if !ruling_fits(&ruling) || ruling.verify(&epoch).is_err() {
            return Ok(Heard::Forged);
        }
        if is_rival && has_expired {
            self.alarms.insert((number, true));
            io.output.warnings.push(Warning::ExpiredFork(number));
            return Ok(Heard::Taken);
        }
        if !is_rival && !can_follow(&ruling, &epoch, chain, io)? {
            return Ok(Heard::Forged);
        }
        if is_rival || ruling.verdict.restart.is_none() {
            for proof in &ruling.verdict.proofs {
                self.take_up(proof.clone(), &epoch, context, io)?;
            }
        }
        if is_rival {
            self.record(
                number,
                Record::Rivals(followed.into_iter().chain([ruling]).collect()),
                io,
            )?;
        } else {
            archive::write_ruling(&mut io.disk, &ruling)?;
            io.packets.broadcast(context.peers.to_all(), &Frame::Ruling(Box::new(ruling.clone())));
            self.follow(ruling, io)?;
        }
        Ok(Heard::Taken)
    }

    fn follow(&mut self, ruling: Ruling, io: &mut Io) -> Result<(), Error> {
        if ruling.verdict.restart.is_some() {
            self.restart.get_or_insert(ruling);
            return Ok(());
        }
        self.to_slash.extend(ruling.verdict.proofs);
        self.dismiss(ruling.verdict.epoch, io)
    }

    /// Takes in a proof that the chain has moved on. It means nothing to a case with a conclusive proof.
    pub fn hear_moved_on(&mut self, moved: &MovedOn, io: &mut Io) -> Result<Heard, Error> {
        let number = moved.closing.checkpoint().epoch;
        let can_be_lifted =
            |case: &&ForkCase| case.status() == Status::Halted && case.conclusive.is_none();
        let Some(case) = self.cases.get(&number).filter(can_be_lifted) else {
            return Ok(Heard::Taken);
        };
        if !moved.is_genuine(&case.epoch) {
            return Ok(Heard::Forged);
        }
        self.dismiss(number, io).map(|()| Heard::Taken)
    }

    fn dismiss(&mut self, epoch: Epoch, io: &mut Io) -> Result<(), Error> {
        let is_news = self.cases.get(&epoch).is_some_and(|case| !case.has_gone_on());
        if is_news { self.record(epoch, Record::Dismissed, io) } else { Ok(()) }
    }

    /// The case to give a verdict on next, and when. None is given while an earlier epoch could still be
    /// recovered.
    pub(super) fn next_verdict<S: StakeFunction>(
        &self,
        chain: &Chain<S>,
    ) -> Option<(Epoch, Duration)> {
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
                Some((*epoch, case.agreement()?.verdict_due()?.max(earliest)))
            });
        due.min_by_key(|(_, due)| *due)
    }

    /// Gives the verdicts that are due, and follows those that have a majority.
    pub(super) fn give_verdicts<S: StakeFunction>(
        &mut self,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        while let Some((epoch, _)) =
            self.next_verdict(context.chain).filter(|(_, due)| *due <= io.clock.now)
            && let Some(case) = self.cases.get(&epoch)
            && let Some(agreement) = case.agreement()
        {
            let (mut verdict, restarts) = agreement.broadcasts.judge(&case.epoch);
            if restarts {
                verdict.restart =
                    Some(context.chain.restart(&case.epoch, &verdict.accused(), &io.disk)?);
            }
            self.to_slash.extend(agreement.broadcasts.left_out(&verdict));
            self.record(epoch, Record::Judged(Box::new(verdict)), io)?;
        }
        for ruling in self.cases.values_mut().filter_map(ForkCase::take_ruling).collect::<Vec<_>>()
        {
            self.hear_ruling(ruling, context, io)?;
        }
        Ok(())
    }
}
