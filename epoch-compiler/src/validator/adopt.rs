//! Taking the certified log from a peer.

use certify::Certificate;

use super::{Validator, receive::SIGNATURE_COST};
use crate::net::{peers::Work, post::Link};
use crate::{Damage, Error, Segment, StakeFunction};
use crate::{chain::Adopted, io::Io, wire::Frame};

impl<S: StakeFunction> Validator<S> {
    /// Takes in the segments that stood together in one packet.
    pub(super) fn receive_segments(
        &mut self,
        link: Link,
        mut segments: Vec<Segment>,
        io: &mut Io,
    ) -> Result<(), Error> {
        let from = link.remote;
        segments.retain(Segment::is_well_formed);
        if !segments.is_empty() && !self.court.halts() && !self.sync.expects(&from) {
            io.post.send(link, &Frame::Unfollow);
        }
        let mut rest = segments.as_slice();
        while let Some(first) = rest.first().filter(|_| !self.court.halts()) {
            let next = self.chain.sequence().next();
            let mut count = 1;
            if first.sequence() > next {
                self.sync.keep(&from, first.clone(), self.chain.sequence());
            } else if first.sequence() == next && self.peers.allows(&from, Work::Serving, io.clock)
            {
                count = rest.chunk_by(continues_the_epoch).next().map_or(1, <[_]>::len);
                let (adopted, refused) =
                    rest[..count].split_at(self.adopt_run(&rest[..count], io)?);
                adopted.iter().for_each(|segment| self.sync.credit(from, segment.size()));
                for segment in refused {
                    self.comparisons.doubt(&from, io);
                    let signatures = segment.certificate.signatures().count();
                    self.peers.charge(
                        &from,
                        Work::Serving,
                        segment.size() + signatures * SIGNATURE_COST,
                        io.clock,
                    );
                }
                while let Some(segment) = self.sync.take_next(self.chain.sequence()) {
                    self.adopt_run(&[segment], io)?;
                }
            }
            rest = &rest[count..];
        }
        Ok(())
    }

    /// Adopts the next segments of this epoch, with their certificates checked as one batch. Returns how
    /// many came before the first that is not genuine.
    fn adopt_run(&mut self, run: &[Segment], io: &mut Io) -> Result<usize, Error> {
        let certificates = run.iter().map(|segment| &segment.certificate);
        let verdict = Certificate::verify_all(certificates, &self.chain.epoch);
        let certified = verdict.map_or_else(|(place, _)| place, |()| run.len());
        for (place, segment) in run[..certified].iter().enumerate() {
            if !self.adopt(segment, io)? {
                return Ok(place);
            }
        }
        Ok(certified)
    }

    /// The paper's "upon receiving a fully-certified log", for a segment whose certificate is valid.
    /// Returns whether its entries are the certified ones.
    fn adopt(&mut self, segment: &Segment, io: &mut Io) -> Result<bool, Error> {
        self.look_for_fork(&segment.certificate, io)?;
        if self.court.halts() {
            return Ok(true);
        }
        match self.chain.adopt(segment)? {
            Adopted::No => return Ok(false),
            Adopted::Yes => {}
            Adopted::Instead(own) => self.sit_out(Damage::Conflict(Box::new(own)), io),
        }
        self.finalize(segment.certificate.clone(), io).map(|()| true)
    }
}

/// Whether `next` follows `last` under the same committee.
fn continues_the_epoch(last: &Segment, next: &Segment) -> bool {
    !last.certificate.checkpoint().completed() && next.sequence() == last.sequence().next()
}
