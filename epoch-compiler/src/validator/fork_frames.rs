//! What this process hears from its peers about forks, what that costs them, and what it tells them in return.

use certify::{Certificate, Epoch, Round};

use super::Validator;
use super::receive::{LOOKUP_COST, SIGNATURE_COST};
use crate::court::scout::{self, Found, Scout};
use crate::court::{Heard, compare, notice::ruling_digest};
use crate::net::{peers::Work, post::Link};
use crate::sizes::encoded_size;
use crate::storage::archive;
use crate::wire::{Ending, Frame, Header, MovedOn, Notice};
use crate::{Error, Records, StakeFunction, io::Io};

/// What checking one valid signature is charged, in bytes served.
const VALID_SIGNATURE_COST: usize = SIGNATURE_COST / 16;

impl<S: StakeFunction> Validator<S> {
    /// Handles a frame about forks, if its sender's budget allows, and charges for it.
    pub(super) fn handle_fork_frame(
        &mut self,
        link: Link,
        frame: Frame,
        io: &mut Io,
    ) -> Result<(), Error> {
        let work = self.work_of(&frame);
        if let Frame::Noted(digest) = &frame {
            self.court.acknowledge(digest, &link.remote, io);
        } else if self.peers.allows(&link.remote, work, io.clock) {
            let cost = self.hear_fork_frame(link, frame, io)?;
            self.peers.charge(&link.remote, work, cost, io.clock);
        }
        Ok(())
    }

    fn work_of(&self, frame: &Frame) -> Work {
        match frame {
            Frame::Notice(notice) if notice.epoch() == self.chain.epoch.number() => {
                Work::ThisEpochNotices
            }
            Frame::Notice(notice) if self.chain.recoverable(notice.epoch()).is_some() => {
                Work::LastEpochNotices
            }
            Frame::Certified(certificate)
                if certificate.round() != self.chain.epoch.final_round() =>
            {
                Work::Relays
            }
            Frame::AskTransition { .. } => Work::Serving,
            _ => Work::Comparing,
        }
    }

    /// Returns what the frame cost, in bytes served.
    fn hear_fork_frame(&mut self, link: Link, frame: Frame, io: &mut Io) -> Result<usize, Error> {
        let members = self.chain.epoch.committee().size();
        let cost =
            |heard, each| members * if heard == Heard::Forged { SIGNATURE_COST } else { each };
        Ok(match frame {
            Frame::Certified(certificate) => {
                cost(self.receive_certificate(link, &certificate, io)?, LOOKUP_COST)
            }
            Frame::Compare { certificate, .. } => {
                let heard = self.receive_certificate(link, &certificate, io)?;
                cost(heard, VALID_SIGNATURE_COST) + self.examine(link, io)?
            }
            Frame::Trails(trails) => self.comparisons.receive(link, trails, &self.chain, io)?,
            Frame::Notice(notice) => {
                // A case takes a bounded number of notices, and the rest are refused unchecked. So a member's genuine
                // notices can be free, and are never dropped.
                let is_free = self.chain.recoverable(notice.epoch()).is_some()
                    && !self.peers.is_guest(&link.remote);
                let heard = self.receive_notice(link, notice, io)?;
                cost(heard, if is_free { 0 } else { VALID_SIGNATURE_COST })
            }
            Frame::Inquire(epoch) => LOOKUP_COST + self.answer_inquiry(link, epoch, io)?,
            Frame::Ruling(ruling) => {
                let digest = ruling_digest(&ruling);
                let (court, bench) = self.court();
                let heard = court.hear_ruling(*ruling, &bench, io)?;
                if heard == Heard::Taken {
                    io.post.send(link, &Frame::Noted(digest));
                }
                cost(heard, VALID_SIGNATURE_COST)
            }
            Frame::MovedOn(moved) => {
                cost(self.court.hear_moved_on(&moved, io)?, VALID_SIGNATURE_COST)
            }
            Frame::AskTransition { epoch, len } => {
                LOOKUP_COST + scout::answer(link, epoch, len, &self.chain, io)?
            }
            Frame::Transition(transition, extension) if self.court.halts() => {
                match self.scout.receive(link, &transition, &extension, &self.chain, io) {
                    Found::Nothing => LOOKUP_COST,
                    Found::Forged => members * SIGNATURE_COST,
                    Found::Opened(epoch) => {
                        self.court.outrun(epoch, io)?;
                        members * VALID_SIGNATURE_COST
                    }
                }
            }
            _ => 0,
        })
    }

    /// Holds a peer's certificate against this log, and against the certificates that are not final yet.
    fn receive_certificate(
        &mut self,
        link: Link,
        certificate: &Certificate,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let checkpoint = certificate.checkpoint();
        let is_ahead = checkpoint.sequence > self.chain.sequence()
            && checkpoint.epoch >= self.chain.epoch.number();
        let heard = if is_ahead {
            self.keep_votes(certificate, io)?
        } else {
            self.confront(certificate, io)?
        };
        if heard == Heard::Forged {
            // A correct peer on another branch signs under another epoch id.
            self.comparisons.doubt(&link.remote, io);
        }
        Ok(heard)
    }

    /// Takes in a certificate that is ahead of the log. One that is final comes again with its entries.
    fn keep_votes(&mut self, certificate: &Certificate, io: &mut Io) -> Result<Heard, Error> {
        let checkpoint = certificate.checkpoint();
        let known =
            self.seen.get(checkpoint.sequence).is_some_and(|seen| seen.checkpoint() == checkpoint);
        if known
            || checkpoint.epoch != self.chain.epoch.number()
            || certificate.round() == self.chain.epoch.final_round()
            || self.chain.params.eaac.is_none()
        {
            return Ok(Heard::Taken);
        }
        if certificate.verify_in(Round::Vote, &self.chain.epoch).is_err() {
            return Ok(Heard::Forged);
        }
        match self.seen.fork_with(certificate) {
            Some(fork) => self.hold(fork, io)?,
            None => self.seen.keep(certificate, self.chain.sequence(), &mut io.disk)?,
        }
        Ok(Heard::Taken)
    }

    /// Takes up the fork that a certificate proves with this log, if it does.
    fn confront(&mut self, theirs: &Certificate, io: &mut Io) -> Result<Heard, Error> {
        let Some(fork) = compare::fork_with_log(theirs, io.disk.store())? else {
            return Ok(Heard::Taken);
        };
        let Some(epoch) = self.chain.committee(fork.epoch(), &io.disk)? else {
            return Ok(Heard::Taken);
        };
        let (court, bench) = self.court();
        court.hear(Notice::Proof(Box::new(fork)), &epoch, &bench, io)
    }

    fn receive_notice(&mut self, link: Link, notice: Notice, io: &mut Io) -> Result<Heard, Error> {
        let (digest, number) = (notice.digest(), notice.epoch());
        let heard = match self.chain.committee(number, &io.disk)? {
            Some(epoch) => {
                let (court, bench) = self.court();
                court.hear(notice, &epoch, &bench, io)?
            }
            None if number > self.chain.epoch.number() => Heard::TooEarly,
            // The epoch was abandoned, so the notice no longer matters.
            None => Heard::Taken,
        };
        if heard == Heard::Taken {
            io.post.send(link, &Frame::Noted(digest));
        }
        Ok(heard)
    }

    /// Repeats what has had no answer, and looks at the peers that were `probed` or are slow to show their trails.
    pub(super) fn tick_forks(&mut self, mut probed: Vec<Link>, io: &mut Io) -> Result<(), Error> {
        self.court.tick(&self.peers, io);
        if self.court.halts() {
            self.scout.tick(&self.chain, &self.peers, io);
        } else {
            self.scout = Scout::IDLE;
        }
        probed.extend(self.comparisons.tick(&self.chain, &self.peers, io)?);
        probed.sort_unstable();
        probed.dedup();
        for link in probed {
            if self.peers.allows(&link.remote, Work::Comparing, io.clock) {
                let cost = self.examine(link, io)?;
                self.peers.charge(&link.remote, Work::Comparing, cost, io.clock);
            }
        }
        Ok(())
    }

    /// Looks at the last header of a peer that is not ahead: it may have missed a recovery, or be on another branch. This
    /// needs nothing of the peer that the first release lacks. Returns the bytes sent.
    fn examine(&self, link: Link, io: &mut Io) -> Result<usize, Error> {
        let own = self.header();
        let place = |header: &Header| (header.recoveries, header.sequence);
        let theirs = self.peers.header(&link.remote);
        let Some(theirs) = theirs.filter(|it| *it != own && place(it) <= place(&own)) else {
            return Ok(0);
        };
        if let Some(missed) = self.chain.register().recoveries.get(theirs.recoveries as usize) {
            return self.answer_inquiry(link, *missed, io);
        }
        match archive::certificate(io.disk.store(), theirs.sequence)?.map(|it| *it.checkpoint()) {
            Some(ours) if Header::tip_of(&ours.head) != theirs.tip => {
                compare::show_history(link, ours.sequence, ours.epoch, &self.chain, io)
            }
            _ => Ok(0),
        }
    }

    /// Tells a peer how the fork of `epoch` ended, if it has. Returns the bytes sent.
    fn answer_inquiry(&self, link: Link, epoch: Epoch, io: &mut Io) -> Result<usize, Error> {
        let Some(answer) = outcome(epoch, io.disk.store())? else { return Ok(0) };
        io.post.send(link, &answer);
        Ok(encoded_size(&answer))
    }

    /// Called when an epoch has just closed. Whoever is halted by a late proof about the one before must hear of that at
    /// once, to enter the next within Δ′ of the others. It has sent this process that proof.
    pub(super) fn announce_moving_on(&self, io: &mut Io) -> Result<(), Error> {
        let forked = Epoch(self.chain.epoch.number().0.saturating_sub(2));
        if self.chain.params.eaac.is_some()
            && self.court.has_case(forked)
            && let Some(moved_on @ Frame::MovedOn(_)) = outcome(forked, io.disk.store())?
        {
            io.post.broadcast(self.peers.to_all(), &moved_on);
        }
        Ok(())
    }
}

/// The ruling on `epoch`, or else the proof that the next has ended.
fn outcome(epoch: Epoch, store: &dyn Records) -> Result<Option<Frame>, Error> {
    if let Some(ruling) = archive::ruling(store, epoch)? {
        return Ok(Some(Frame::Ruling(Box::new(ruling))));
    }
    let ending = match archive::closing(store, epoch.next())? {
        Some(closing) => Some(Ending::Closed(Box::new(closing))),
        None => archive::ruling(store, epoch.next())?.map(|it| Ending::Ruled(Box::new(it))),
    };
    let Some((ending, closing)) = ending.zip(archive::closing(store, epoch)?) else {
        return Ok(None);
    };
    let succession = archive::succession(store, closing.checkpoint().sequence)?;
    Ok(succession
        .map(|succession| Frame::MovedOn(Box::new(MovedOn { closing, succession, ending }))))
}
