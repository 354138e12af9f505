//! What this process hears from its peers about forks, what that costs them, and what it tells them in return.

use certify::{Certificate, Epoch, Round};

use super::scout::{self, Found, Scout};
use super::{ForkContext, Forks, Heard, compare};
use crate::net::{packets::Link, peers::Work, prices};
use crate::sizes::encoded_size;
use crate::storage::archive;
use crate::wire::{Ending, Frame, Header, MovedOn, Notice, ruling_digest};
use crate::{Error, Records, StakeFunction, chain::Chain, io::Io};

impl Forks {
    /// Handles a frame about forks, if its sender's budget allows, and charges for it.
    pub fn receive<S: StakeFunction>(
        &mut self,
        link: Link,
        frame: Frame,
        context: &mut ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let work = work_of(&frame, context.chain);
        if let Frame::Noted(digest) = &frame {
            self.recovery.acknowledge(digest, &link.remote, io);
        } else if context.peers.allows(&link.remote, work, io.clock) {
            let cost = self.hear(link, frame, context, io)?;
            context.peers.charge(&link.remote, work, cost, io.clock);
        }
        Ok(())
    }

    /// Returns what the frame cost, in bytes served.
    fn hear<S: StakeFunction>(
        &mut self,
        link: Link,
        frame: Frame,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<usize, Error> {
        let members = context.chain.epoch.committee().size();
        let cost = |heard, each| {
            members * if heard == Heard::Forged { prices::FORGED_SIGNATURE } else { each }
        };
        Ok(match frame {
            Frame::Certified(certificate) => {
                cost(self.receive_certificate(link, &certificate, context, io)?, prices::LOOKUP)
            }
            Frame::Compare { certificate, .. } => {
                let heard = self.receive_certificate(link, &certificate, context, io)?;
                cost(heard, prices::VALID_SIGNATURE) + examine(link, context, io)?
            }
            Frame::Trails(trails) => self.comparisons.receive(link, trails, context.chain, io)?,
            Frame::Notice(notice) => {
                // A case takes a bounded number of notices, and the rest are refused unchecked. So a member's genuine
                // notices can be free, and are never dropped.
                let is_free = context.chain.recoverable(notice.epoch()).is_some()
                    && !context.peers.is_guest(&link.remote);
                let heard = self.receive_notice(link, notice, context, io)?;
                cost(heard, if is_free { 0 } else { prices::VALID_SIGNATURE })
            }
            Frame::Inquire(epoch) => prices::LOOKUP + answer_inquiry(link, epoch, io)?,
            Frame::Ruling(ruling) => {
                let digest = ruling_digest(&ruling);
                let heard = self.recovery.hear_ruling(*ruling, context, io)?;
                if heard == Heard::Taken {
                    io.packets.send(link, &Frame::Noted(digest));
                }
                cost(heard, prices::VALID_SIGNATURE)
            }
            Frame::MovedOn(moved) => {
                cost(self.recovery.hear_moved_on(&moved, io)?, prices::VALID_SIGNATURE)
            }
            Frame::AskTransition { epoch, len } => {
                prices::LOOKUP + scout::answer(link, epoch, len, context.chain, io)?
            }
            Frame::Transition(transition, extension) if self.recovery.halts() => {
                match self.scout.receive(link, &transition, &extension, context.chain, io) {
                    Found::Nothing => prices::LOOKUP,
                    Found::Forged => members * prices::FORGED_SIGNATURE,
                    Found::Opened(epoch) => {
                        self.recovery.outrun(epoch, io)?;
                        members * prices::VALID_SIGNATURE
                    }
                }
            }
            _ => 0,
        })
    }

    /// Holds a peer's certificate against this log, and against the certificates that are not final yet.
    fn receive_certificate<S: StakeFunction>(
        &mut self,
        link: Link,
        certificate: &Certificate,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let checkpoint = certificate.checkpoint();
        let is_ahead = checkpoint.sequence > context.chain.sequence()
            && checkpoint.epoch >= context.chain.epoch.number();
        let heard = if is_ahead {
            self.keep_votes(certificate, context, io)?
        } else {
            self.confront(certificate, context, io)?
        };
        if heard == Heard::Forged {
            // A correct peer on another branch signs under another epoch id.
            self.comparisons.doubt(&link.remote, io);
        }
        Ok(heard)
    }

    /// Takes in a certificate that is ahead of the log. One that is final comes again with its entries.
    fn keep_votes<S: StakeFunction>(
        &mut self,
        certificate: &Certificate,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let checkpoint = certificate.checkpoint();
        if self.unconfirmed.of(checkpoint).is_some()
            || checkpoint.epoch != context.chain.epoch.number()
            || certificate.round() == context.chain.epoch.final_round()
            || context.chain.params.eaac.is_none()
        {
            return Ok(Heard::Taken);
        }
        if certificate.verify_in(Round::Vote, &context.chain.epoch).is_err() {
            return Ok(Heard::Forged);
        }
        self.store_votes(certificate.clone(), context, io)?;
        Ok(Heard::Taken)
    }

    /// Takes up the fork that a certificate proves with this log, if it does.
    fn confront<S: StakeFunction>(
        &mut self,
        theirs: &Certificate,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let Some(fork) = compare::fork_with_log(theirs, io.disk.store())? else {
            return Ok(Heard::Taken);
        };
        let Some(epoch) = context.chain.committee(fork.epoch(), &io.disk)? else {
            return Ok(Heard::Taken);
        };
        self.recovery.hear(Notice::Proof(Box::new(fork)), &epoch, context, io)
    }

    fn receive_notice<S: StakeFunction>(
        &mut self,
        link: Link,
        notice: Notice,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let (digest, number) = (notice.digest(), notice.epoch());
        let heard = match context.chain.committee(number, &io.disk)? {
            Some(epoch) => self.recovery.hear(notice, &epoch, context, io)?,
            None if number > context.chain.epoch.number() => Heard::TooEarly,
            // The epoch was abandoned, so the notice no longer matters.
            None => Heard::Taken,
        };
        if heard == Heard::Taken {
            io.packets.send(link, &Frame::Noted(digest));
        }
        Ok(heard)
    }

    /// Repeats what has had no answer, and looks at the peers that were `probed` or are slow to show their trails.
    pub fn tick<S: StakeFunction>(
        &mut self,
        mut probed: Vec<Link>,
        context: &mut ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.recovery.tick(context.peers, io);
        if self.recovery.halts() {
            self.scout.tick(context.chain, context.peers, io);
        } else {
            self.scout = Scout::IDLE;
        }
        probed.extend(self.comparisons.tick(context.chain, context.peers, io)?);
        probed.sort_unstable();
        probed.dedup();
        for link in probed {
            if context.peers.allows(&link.remote, Work::Comparing, io.clock) {
                let cost = examine(link, context, io)?;
                context.peers.charge(&link.remote, Work::Comparing, cost, io.clock);
            }
        }
        Ok(())
    }

    /// Called when an epoch has just closed. Whoever is halted by a late proof about the one before must hear of that at
    /// once, to enter the next within Δ′ of the others. It has sent this process that proof.
    pub(super) fn announce_moving_on<S: StakeFunction>(
        &self,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let forked = Epoch(context.chain.epoch.number().0.saturating_sub(2));
        if context.chain.params.eaac.is_some()
            && self.recovery.has_case(forked)
            && let Some(moved_on @ Frame::MovedOn(_)) = outcome(forked, io.disk.store())?
        {
            io.packets.broadcast(context.peers.to_all(), &moved_on);
        }
        Ok(())
    }
}

fn work_of<S: StakeFunction>(frame: &Frame, chain: &Chain<S>) -> Work {
    match frame {
        Frame::Notice(notice) if notice.epoch() == chain.epoch.number() => Work::ThisEpochNotices,
        Frame::Notice(notice) if chain.recoverable(notice.epoch()).is_some() => {
            Work::LastEpochNotices
        }
        Frame::Certified(certificate) if certificate.round() != chain.epoch.final_round() => {
            Work::Relays
        }
        Frame::AskTransition { .. } => Work::Serving,
        _ => Work::Comparing,
    }
}

/// Looks at the last header of a peer that is not ahead: it may have missed a recovery, or be on another branch. This
/// needs nothing of the peer that the first release lacks. Returns the bytes sent.
fn examine<S: StakeFunction>(
    link: Link,
    context: &ForkContext<S>,
    io: &mut Io,
) -> Result<usize, Error> {
    let own = context.chain.header();
    let place = |header: &Header| (header.recoveries, header.sequence);
    let theirs = context.peers.header(&link.remote);
    let Some(theirs) = theirs.filter(|it| *it != own && place(it) <= place(&own)) else {
        return Ok(0);
    };
    if let Some(missed) = context.chain.register().recoveries.get(theirs.recoveries as usize) {
        return answer_inquiry(link, *missed, io);
    }
    match archive::certificate(io.disk.store(), theirs.sequence)?.map(|it| *it.checkpoint()) {
        Some(ours) if Header::tip_of(&ours.head) != theirs.tip => {
            compare::show_history(link, ours.sequence, ours.epoch, context.chain, io)
        }
        _ => Ok(0),
    }
}

/// Tells a peer how the fork of `epoch` ended, if it has. Returns the bytes sent.
fn answer_inquiry(link: Link, epoch: Epoch, io: &mut Io) -> Result<usize, Error> {
    let Some(answer) = outcome(epoch, io.disk.store())? else { return Ok(0) };
    io.packets.send(link, &answer);
    Ok(encoded_size(&answer))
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
