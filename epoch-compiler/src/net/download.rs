//! Sorting the segments in one packet into runs that can be appended to the log, and checking their certificates.
//!
//! The caller takes a [`Run`], appends as much of it as it can, and reports how much that was. A peer is credited for what
//! was appended and charged for the rest.

use std::collections::VecDeque;

use certify::{Certificate, EpochCommittee, Sequence, ValidatorId};

use super::{Net, budget::Work, packets::Link, peers::Payer, prices, wire::Frame};
use crate::{Segment, io::Io};

/// The segments that one peer has sent together, and then those that were waiting for them.
pub(crate) struct Download {
    from: ValidatorId,
    segments: VecDeque<Segment>,
    /// Whether the log may have reached segments that arrived out of order before these.
    may_have_filled_gap: bool,
    /// Whether the segments are by now those of a range that was read ahead, and no longer those of the packet.
    is_range: bool,
}

/// Consecutive segments of the current epoch, of which the first comes next in the log.
pub(crate) struct Run {
    /// `None` if they were buffered earlier, and so are nobody's answer.
    from: Option<(ValidatorId, Payer)>,
    segments: Vec<Segment>,
    certified: usize,
    is_range: bool,
}

impl Run {
    /// Checks all the certificates as one batch.
    fn checked(
        from: Option<(ValidatorId, Payer)>,
        segments: Vec<Segment>,
        epoch: &EpochCommittee,
    ) -> Self {
        let verdict = Certificate::verify_all(segments.iter().map(|it| &it.certificate), epoch);
        let certified = verdict.map_or_else(|(place, _)| place, |()| segments.len());
        Self { from, segments, certified, is_range: false }
    }

    /// The segments before the first whose certificate is invalid. Their entries have not been checked.
    pub fn certified(&self) -> &[Segment] {
        &self.segments[..self.certified]
    }
}

impl Net {
    /// Begins with the segments from one packet. A peer that sends them unasked is told to stop.
    pub fn download(&mut self, link: Link, mut segments: Vec<Segment>, io: &mut Io) -> Download {
        segments.retain(Segment::is_well_formed);
        if !segments.is_empty() && !self.catch_up.expects(&link.remote) {
            io.packets.send(link, &Frame::Unfollow);
        }
        self.catch_up.read_ahead.receive(&link.remote, &mut segments, io.clock);
        Download {
            from: link.remote,
            segments: segments.into(),
            may_have_filled_gap: false,
            is_range: false,
        }
    }

    /// The next run for a log that ends at checkpoint `last`, in `epoch`.
    pub fn next_run(
        &mut self,
        download: &mut Download,
        last: Sequence,
        epoch: &EpochCommittee,
        io: &Io,
    ) -> Option<Run> {
        if download.may_have_filled_gap
            && let Some(buffered) = self.catch_up.take_next(last)
        {
            return Some(Run::checked(None, vec![buffered], epoch));
        }
        download.may_have_filled_gap = false;
        while let Some(first) = self.next_segment(download, last) {
            let from = download.from;
            if first.sequence() > last.next() {
                self.catch_up.keep(&from, first, last);
            } else if first.sequence() == last.next() {
                let mut run = vec![first];
                while download.segments.front().is_some_and(|it| continues(&run[run.len() - 1], it))
                {
                    run.extend(download.segments.pop_front());
                }
                let work =
                    if self.catch_up.expects(&from) { Work::Answers } else { Work::Segments };
                let signatures = run.iter().flat_map(|it| it.certificate.signatures()).count();
                let payer = self.peers.admit(
                    &from,
                    work,
                    signatures * prices::VALID_SIGNATURE,
                    io.clock,
                )?;
                download.may_have_filled_gap = true;
                let run = Run::checked(Some((from, payer)), run, epoch);
                return Some(Run { is_range: download.is_range, ..run });
            }
        }
        None
    }

    /// The download's next segment. When it has none left, it goes on with any range that the log has reached.
    fn next_segment(&mut self, download: &mut Download, last: Sequence) -> Option<Segment> {
        if download.segments.is_empty() {
            let (from, segments) = self.catch_up.read_ahead.take_next(last)?;
            download.from = from;
            download.segments = segments.into();
            download.is_range = true;
        }
        download.segments.pop_front()
    }

    /// Notes that the first `appended` segments of `run` were genuine. Returns its sender, if any other was not.
    pub fn finish_run(&mut self, run: Run, appended: usize, io: &Io) -> Option<ValidatorId> {
        let (from, payer) = run.from?;
        let (genuine, refused) = run.segments.split_at(appended);
        for segment in genuine {
            self.catch_up.read_ahead.note_size(segment.size());
            if run.is_range {
                self.catch_up.credit_range(from, segment.size(), io.clock);
            } else {
                self.catch_up.credit(from, segment.size());
            }
        }
        if !refused.is_empty() {
            self.catch_up.read_ahead.distrust(&from, io.clock);
        }
        for segment in refused {
            let checking = segment.certificate.signatures().count() * prices::FORGED_SIGNATURE;
            self.peers.charge(payer, segment.size() + checking, io.clock);
        }
        (!refused.is_empty()).then_some(from)
    }
}

/// Whether `next` follows `last` under the same committee.
fn continues(last: &Segment, next: &Segment) -> bool {
    let [last, next] = [last, next].map(|segment| segment.certificate.checkpoint());
    !last.completed() && next.epoch == last.epoch && next.sequence == last.sequence.next()
}
