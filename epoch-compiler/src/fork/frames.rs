//! What this process hears from its peers about forks, what that costs them, and what it tells them in return.

use certify::{Certificate, Checkpoint, Epoch, Round, Signature};

use super::scout::{self, Found, Scout};
use super::{ForkContext, Forks, Heard, compare};
use crate::net::{budget::Work, packets::Link, prices};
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
        let (work, expected) =
            (work_of(&frame, context.chain), self.expected_cost(&frame, context.chain));
        if let Frame::Noted(digest) = &frame {
            self.recovery.acknowledge(digest, &link.remote, io);
        } else if let Some(payer) = context.peers.admit(&link.remote, work, expected, io.clock) {
            let cost = self.hear(link, frame, context, io)?;
            context.peers.charge(payer, cost, io.clock);
        }
        Ok(())
    }

    /// Roughly what it may take to check or answer a frame.
    fn expected_cost<S: StakeFunction>(&self, frame: &Frame, chain: &Chain<S>) -> usize {
        match frame {
            // During a recovery a genuine notice must never wait for a reserve that other members can empty.
            Frame::Notice(notice) if self.recovery.has_case(notice.epoch()) => 0,
            Frame::Notice(_) | Frame::Certified(_) => {
                signatures_in(frame) * prices::VALID_SIGNATURE
            }
            Frame::Trails(trails) => (1 + trails.marks.len()) * prices::LOOKUP,
            _ => chain.epoch.committee().size() * prices::MEMBER,
        }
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
        let forgery = members * prices::LOOKUP + signatures_in(&frame) * prices::FORGED_SIGNATURE;
        let cost = |heard, each| if heard == Heard::Forged { forgery } else { members * each };
        Ok(match frame {
            Frame::Certified(certificate) => {
                cost(self.receive_certificate(link, &certificate, context, io)?, prices::LOOKUP)
            }
            Frame::Compare { certificate, .. } => {
                let heard = self.receive_certificate(link, &certificate, context, io)?;
                cost(heard, prices::VALID_SIGNATURE) + self.examine(link, context, io)?
            }
            Frame::Trails(trails) => {
                // Two branches that know of their fork would otherwise show each other their histories for ever.
                let shows_history = !self.recovery.halts_conclusively();
                self.comparisons.receive(link, trails, shows_history, context.chain, io)?
            }
            Frame::Notice(notice) => {
                // A case takes a bounded number of notices, and the rest are refused unchecked. So a member's genuine
                // notices can be free, and are never dropped.
                let is_free = context.chain.recoverable(notice.epoch()).is_some()
                    && !context.peers.is_guest(&link.remote);
                let heard = self.receive_notice(link, notice, context, io)?;
                cost(heard, if is_free { 0 } else { prices::VALID_SIGNATURE })
            }
            Frame::Inquire(epoch) => {
                members * prices::LOOKUP + answer_inquiry(link, epoch, context.chain, io)?
            }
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
                members * prices::LOOKUP + scout::answer(link, epoch, len, context.chain, io)?
            }
            Frame::Transition(transition, extension) if self.recovery.halts() => {
                match self.scout.receive(link, &transition, &extension, context.chain, io) {
                    Found::Nothing => prices::LOOKUP,
                    Found::Forged => forgery,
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

    /// Stores a certificate of votes that is ahead of the log. A final certificate is ignored here, because catching up
    /// will fetch it together with its entries.
    fn keep_votes<S: StakeFunction>(
        &mut self,
        certificate: &Certificate,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let checkpoint = certificate.checkpoint();
        let final_round = context.chain.epoch.final_round();
        let is_news = match self.unconfirmed.fork_with(certificate) {
            Some(fork) => self.recovery.wants(&fork, final_round),
            None => self.unconfirmed.would_keep(checkpoint, context.chain.sequence()),
        };
        if !is_news
            || checkpoint.epoch != context.chain.epoch.number()
            || certificate.round() == final_round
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
        self.recovery.hear(Notice::Proof(Box::new(fork)), context, io)
    }

    fn receive_notice<S: StakeFunction>(
        &mut self,
        link: Link,
        notice: Notice,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<Heard, Error> {
        let digest = notice.digest();
        let heard = self.recovery.hear(notice, context, io)?;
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
        let unshown = self.comparisons.tick(context.chain, context.peers, io)?;
        probed.retain(|link| !unshown.iter().any(|other| other.remote == link.remote));
        for link in probed.iter().chain(&unshown) {
            let expected = context.chain.epoch.committee().size() * prices::MEMBER;
            if let Some(payer) =
                context.peers.admit(&link.remote, Work::Comparing, expected, io.clock)
            {
                let cost = self.examine(*link, context, io)?;
                context.peers.charge(payer, cost, io.clock);
            } else if let Some(ours) =
                disputed(*link, context, io)?.filter(|_| unshown.contains(link))
            {
                // Other guests can use up a follower's budget. One certificate a retry still shows it the fork.
                compare::show_certificate(*link, ours.sequence, io)?;
            }
        }
        Ok(())
    }

    /// Looks at the last header of a peer that is not ahead: it may have missed a recovery, or be on another branch. This
    /// needs nothing of the peer that the first release lacks. Returns the cost, in bytes served.
    fn examine<S: StakeFunction>(
        &self,
        link: Link,
        context: &ForkContext<S>,
        io: &mut Io,
    ) -> Result<usize, Error> {
        let (chain, theirs) = (context.chain, context.peers.header(&link.remote));
        if let Some(missed) = theirs.and_then(|it| chain.missed_recovery(it.recoveries)) {
            return answer_inquiry(link, missed, chain, io);
        }
        match disputed(link, context, io)? {
            Some(ours) if !self.recovery.halts_conclusively() => {
                compare::show_history(link, ours.sequence, ours.epoch, chain, io)
            }
            _ => Ok(0),
        }
    }

    /// Tells every peer that epoch e + 1 has just closed, if this process holds a proof that epoch e forked. A peer that
    /// the proof has halted must hear of this at once, so that it enters epoch e + 2 within Δ′ of the others. Such a
    /// peer passes its proof on, so a process that holds none has nobody to tell.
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

/// How many signatures the frame has room for.
fn signatures_in(frame: &Frame) -> usize {
    encoded_size(frame) / size_of::<Signature>()
}

/// This log's checkpoint at the sequence in a peer's last header, if that header names another root.
fn disputed<S: StakeFunction>(
    link: Link,
    context: &ForkContext<S>,
    io: &Io,
) -> Result<Option<Checkpoint>, Error> {
    let own = context.chain.header();
    let is_comparable =
        |it: &Header| *it != own && it.recoveries == own.recoveries && it.sequence <= own.sequence;
    let Some(theirs) = context.peers.header(&link.remote).filter(is_comparable) else {
        return Ok(None);
    };
    let ours = archive::certificate(io.disk.store(), theirs.sequence)?.map(|it| *it.checkpoint());
    Ok(ours.filter(|ours| Header::tip_of(&ours.head) != theirs.tip))
}

/// Tells a peer how the fork of `epoch` ended, if it has. Returns the cost, in bytes served.
fn answer_inquiry<S: StakeFunction>(
    link: Link,
    epoch: Epoch,
    chain: &Chain<S>,
    io: &mut Io,
) -> Result<usize, Error> {
    let Some(answer) = outcome(epoch, io.disk.store())? else { return Ok(0) };
    io.packets.send(link, &answer);
    Ok(encoded_size(&answer) + chain.epoch.committee().size() * prices::MEMBER)
}

/// What tells a peer how a fork of `epoch` came out: the ruling on it, or else the proof that the epoch after it has
/// ended, which shows that the chain went on without a restart.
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
