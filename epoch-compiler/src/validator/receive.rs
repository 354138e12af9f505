//! Handing each frame from a peer to the part that deals with it.

use certify::{Epoch, Evidence};

use super::Validator;
use crate::chain::system::SystemEntry;
use crate::net::{packets::Link, serve::MAX_SEGMENTS_PER_ANSWER};
use crate::{Accusation, Error, Inbound, Segment, StakeFunction, io::Io, wire::Frame};

impl<S: StakeFunction> Validator<S> {
    pub(super) fn receive(&mut self, mut packet: Inbound, io: &mut Io) -> Result<(), Error> {
        let (link, Some(header)) = (packet.link, packet.header) else { return Ok(()) };
        let (decoded, mut frames) = packet.split();
        let mut decoded = decoded.into_iter();
        if !self.chain.id.0.0.starts_with(&header.chain) || !self.net.peers.admits(link) {
            return Ok(());
        }
        self.net.hear(link.remote, header, io);
        // An answer is far larger than its question, so only the first question of each kind in a packet is answered.
        let (mut has_requested, mut has_asked) = (false, false);
        let mut is_repeated = |frame: &Frame| match frame {
            Frame::Request(_) => std::mem::replace(&mut has_requested, true),
            Frame::AskStanding => std::mem::replace(&mut has_asked, true),
            _ => false,
        };
        // Consecutive segments are gathered, so that their certificates can be checked as one batch.
        let (mut segments, mut kept) = (Vec::new(), None);
        while let Some(frame) =
            decoded.next().or_else(|| self.net.decode_next(&link.remote, &mut frames, io))
        {
            if is_repeated(&frame) {
                continue;
            }
            let is_full = segments.len() as u64 == MAX_SEGMENTS_PER_ANSWER;
            if is_full || !matches!(frame, Frame::Segment(_) | Frame::Kept(_)) {
                self.receive_segments(link, std::mem::take(&mut segments), io)?;
            }
            match frame {
                Frame::Kept(proof) => kept = Some(proof),
                Frame::Segment(segment) => {
                    let checkpoint = segment.certificate.checkpoint();
                    if self.chain.relaunches.keep(checkpoint, kept.take().as_ref()) {
                        segments.push(segment);
                    }
                }
                other => self.route(link, other, io)?,
            }
        }
        self.receive_segments(link, segments, io)
    }

    pub(super) fn route(&mut self, link: Link, frame: Frame, io: &mut Io) -> Result<(), Error> {
        if let Frame::Batch(batch) | Frame::Wanted(batch) | Frame::Fetched(batch) = &frame
            && let Some(epoch) = self.state.listening()
        {
            epoch.supply(batch, &mut self.batches, &mut self.net.peers, io)?;
        }
        match frame {
            Frame::Message { epoch, .. } | Frame::Ack(epoch, _) => {
                self.route_to_epoch(epoch, link, frame, io)
            }
            Frame::Vote(vote) | Frame::Confirm(vote) => {
                self.route_to_epoch(vote.checkpoint.epoch, link, frame, io)
            }
            // It is only ever for a waiting message, and has been supplied above.
            Frame::Fetched(_) => Ok(()),
            Frame::Batch(_)
            | Frame::Offer(_)
            | Frame::Want(_)
            | Frame::Wanted(_)
            | Frame::Fetch(_) => {
                self.batches.receive(link, frame, &self.chain, &mut self.net.peers, io)
            }
            Frame::Segment(_) | Frame::Kept(_) => unreachable!("segments are gathered by packet"),
            Frame::Probe
            | Frame::Request(_)
            | Frame::RequestRange { .. }
            | Frame::Declined(_)
            | Frame::Follow
            | Frame::Unfollow
            | Frame::Pruned(_) => self.net.receive(link, frame, &self.chain.servable(), io),
            Frame::Certified(_)
            | Frame::Compare { .. }
            | Frame::Trails(_)
            | Frame::Notice(_)
            | Frame::Noted(_)
            | Frame::Inquire(_)
            | Frame::Ruling(_)
            | Frame::MovedOn(_)
            | Frame::AskTransition { .. }
            | Frame::Transition(..) => {
                self.with_forks(|forks, cx| forks.receive(link, frame, cx, io))
            }
            Frame::AskStanding => {
                self.tell_standing(link, io);
                Ok(())
            }
            Frame::Standing(standing) => {
                self.hear_standing(link, standing);
                Ok(())
            }
        }
    }

    /// A frame of an epoch that has not started is buffered until it does. One of a past epoch is dropped.
    fn route_to_epoch(
        &mut self,
        number: Epoch,
        link: Link,
        frame: Frame,
        io: &mut Io,
    ) -> Result<(), Error> {
        let current = self.chain.epoch.number();
        if number > current || (number == current && self.state.is_entering()) {
            self.net.future.keep(link, self.net.peers.share(&link.remote), number, frame);
        } else if number == current
            && let Some(epoch) = self.state.listening()
            && let Some(guilt) =
                epoch.receive(link, frame, &mut self.batches, &mut self.net.peers, io)?
        {
            self.accuse(Evidence::Guilt(guilt), io)?;
        }
        Ok(())
    }

    fn receive_segments(
        &mut self,
        link: Link,
        segments: Vec<Segment>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let may_be_discarded =
            !self.chain.relaunches.ahead.is_empty() && !self.net.peers.is_useful(&link.remote);
        if self.state.is_halted() || may_be_discarded {
            return Ok(());
        }
        let mut download = self.net.download(link, segments, io);
        while !self.state.is_halted()
            && let Some(run) =
                self.net.next_run(&mut download, self.chain.sequence(), &self.chain.epoch, io)
        {
            let mut genuine = 0;
            while let Some(segment) = run.certified().get(genuine)
                && self.adopt(segment, io)?
            {
                genuine += 1;
            }
            if let Some(suspect) = self.net.finish_run(run, genuine, io) {
                self.forks.doubt(&suspect, io);
            }
        }
        Ok(())
    }

    /// Reports valid evidence and puts it on its way into the log, unless it would slash nobody new.
    pub(super) fn accuse(&mut self, evidence: Evidence, io: &mut Io) -> Result<(), Error> {
        let batch = SystemEntry::Evidence(evidence.clone()).to_batch();
        if let Some(epoch) = self.chain.committee(evidence.epoch(), &io.disk)?
            && !self.chain.is_spent(&batch)
            && !self.batches.own().any(|own| self.chain.covers(own, &evidence))
        {
            io.output.accusations.push(Accusation { evidence, epoch });
            self.batches.publish(batch, &mut self.net.peers, io)?;
        }
        Ok(())
    }
}
