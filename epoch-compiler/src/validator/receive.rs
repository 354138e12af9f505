//! Handing each frame from a peer to the part that deals with it.

use certify::{Epoch, Evidence, Round, ValidatorId};
use log_core::{Batch, Digest};

use super::{Role, Validator};
use crate::net::{peers::Work, post::Link, serve::FULL_COUNT};
use crate::{Error, Packet, StakeFunction, Warning};
use crate::{io::Io, pool::Source, wire::Frame};

/// What looking up one digest for a peer is charged, in bytes served.
pub(super) const LOOKUP_COST: usize = 256;
/// What checking one signature that a peer got wrong is charged.
pub(super) const SIGNATURE_COST: usize = 64 << 10;

impl<S: StakeFunction> Validator<S> {
    pub(super) fn receive(&mut self, packet: &Packet, io: &mut Io) -> Result<(), Error> {
        let link = Link { local: packet.to, remote: packet.from };
        let Some((header, frames)) = packet.read() else { return Ok(()) };
        if !self.chain.id.0.0.starts_with(&header.chain) || !self.peers.admits(link) {
            return Ok(());
        }
        self.peers.hear(link.remote, header, io.clock).inspect(|guest| self.early.forget(guest));
        if self.peers.get_mut(&link.remote).is_some_and(|peer| peer.following.is_some()) {
            self.server.remind();
        }
        // Each answer to a request is a packet of its own, so one packet gets one.
        let mut asked = false;
        let frames = frames.filter(|frame| {
            !matches!(frame, Frame::Request(_)) || !std::mem::replace(&mut asked, true)
        });
        let mut segments = Vec::new();
        for frame in frames {
            if segments.len() == FULL_COUNT as usize || !matches!(frame, Frame::Segment(_)) {
                self.receive_segments(link, std::mem::take(&mut segments), io)?;
            }
            match frame {
                Frame::Segment(segment) => segments.push(segment),
                other => self.handle(link, other, io)?,
            }
        }
        self.receive_segments(link, segments, io)
    }

    pub(super) fn handle(&mut self, link: Link, frame: Frame, io: &mut Io) -> Result<(), Error> {
        match frame {
            Frame::Message { epoch, .. } | Frame::Ack(epoch, _) => {
                self.handle_in(epoch, link, frame, io)?
            }
            Frame::Vote(vote) | Frame::Confirm(vote) => {
                self.handle_in(vote.checkpoint.epoch, link, frame, io)?
            }
            Frame::Fetch(digests) => self.serve_batches(link, &digests, Frame::Fetched, io)?,
            Frame::Want(digests) => self.serve_batches(link, &digests, Frame::Wanted, io)?,
            Frame::Fetched(batch) => self.supply(&batch, io)?,
            Frame::Batch(batch) => self.receive_batch(link.remote, batch, false, io)?,
            Frame::Wanted(batch) => self.receive_batch(link.remote, batch, true, io)?,
            Frame::Offer(mut digests) => {
                digests.retain(|digest| self.pool.lacks(digest));
                io.post.send_digests(link, Frame::Want, &digests);
            }
            Frame::Probe => io.post.touch(link),
            Frame::Request(first) => {
                self.server.answer(link, first, self.chain.kept(), &mut self.peers, io)?
            }
            Frame::Follow | Frame::Unfollow => {
                if let Some(peer) = self.peers.get_mut(&link.remote) {
                    peer.following = (frame == Frame::Follow).then(|| (link.local, peer.claimed()));
                    self.server.remind();
                }
            }

            Frame::Segment(segment) => self.receive_segments(link, vec![segment], io)?,
            Frame::Pruned(first) => {
                let refused =
                    first > self.chain.sequence().next() && self.sync.refuse(&link.remote);
                io.output
                    .warnings
                    .extend(refused.then_some(Warning::Pruned { peer: link.remote, first }));
            }
            about_forks => self.handle_fork_frame(link, about_forks, io)?,
        }
        Ok(())
    }

    /// Handles a frame that belongs to one epoch. One that is early waits for it.
    fn handle_in(
        &mut self,
        epoch: Epoch,
        link: Link,
        frame: Frame,
        io: &mut Io,
    ) -> Result<(), Error> {
        let current = self.chain.epoch.number();
        if epoch > current || (epoch == current && matches!(self.role, Role::Entering)) {
            self.early.keep(link, epoch, frame);
        } else if let Role::Validating(simulation, certifier) = &mut self.role
            && epoch == current
        {
            match frame {
                Frame::Message { after, number, envelope, .. } => {
                    simulation.streams.receive(link, (after, number), &envelope, &self.pool, io)?;
                }
                Frame::Ack(_, number) => simulation.streams.acknowledge(link, number, io),
                Frame::Vote(vote) | Frame::Confirm(vote) => {
                    let round =
                        if let Frame::Vote(_) = frame { Round::Vote } else { Round::Confirm };
                    if let Some(guilt) = certifier.receive(round, &link.remote, vote) {
                        self.accuse(Evidence::Guilt(guilt), io)?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn supply(&mut self, batch: &Batch, io: &mut Io) -> Result<(), Error> {
        match &mut self.role {
            Role::Validating(simulation, _) => simulation.streams.supply(batch, io),
            _ => Ok(()),
        }
    }

    fn receive_batch(
        &mut self,
        from: ValidatorId,
        batch: Batch,
        relayed: bool,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.supply(&batch, io)?;
        let source = if self.peers.members().contains(&from) {
            Source::Member(from)
        } else {
            Source::Guest(from)
        };
        // Only what a member holds in this very epoch is owed to the protocol.
        let current = self.peers.claimed(&from) >= self.chain.opened.0;
        let owed = relayed
            && current
            && matches!((&self.role, source), (Role::Validating(..), Source::Member(_)));
        self.pool.add(batch, source, owed, &self.chain, io.clock);
        Ok(())
    }

    fn serve_batches(
        &mut self,
        link: Link,
        digests: &[Digest],
        answer: fn(Batch) -> Frame,
        io: &mut Io,
    ) -> Result<(), Error> {
        for digest in digests.iter().take(Frame::MAX_DIGESTS) {
            if !self.peers.allows(&link.remote, Work::Serving, io.clock) {
                break;
            }
            let batch = match (self.pool.get(digest), &mut self.role) {
                (None, Role::Validating(simulation, _)) => {
                    simulation.streams.stash.get(digest, &io.disk)?
                }
                (pending, _) => pending.cloned(),
            };
            self.peers.charge(
                &link.remote,
                Work::Serving,
                LOOKUP_COST + batch.as_ref().map_or(0, Batch::size),
                io.clock,
            );
            batch.into_iter().for_each(|batch| io.post.send(link, &answer(batch)));
        }
        Ok(())
    }
}
