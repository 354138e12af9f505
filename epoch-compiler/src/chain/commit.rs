//! Appending a certified draft to the log, and moving into a new epoch.

use std::ops::Deref;

use certify::{Certificate, EpochCommittee};
use log_core::{Digest, Position};

use super::snapshot::Snapshot;
use super::succession::{Handover, Next, oldest_liable};
use super::{Chain, Draft, Opened, Segment, Tip, apply, kinds_and_ids, save, system::SystemEntry};
use crate::storage::{Disk, archive, leaves::Leaves};
use crate::{Error, Finalized, StakeFunction, Warning, sizes::Strip};

/// A segment that has just been appended to the log and written to disk.
pub(crate) struct Committed {
    pub finalized: Finalized,
    /// The decided batches that it was made from, before the filter. `None` if it came from a peer.
    pub sources: Option<Vec<Digest>>,
    /// If it closes an epoch, what an operator should know about the next.
    pub warnings: Vec<Warning>,
}

/// The chain, while its window still remembers more than the last W entries. The pool needs those older entries to tell
/// which transactions of an expired batch are final. Dropping this shrinks the window, and until then the borrow keeps
/// the chain from being used for anything else.
#[must_use = "the pool must be brought up to date before the window shrinks"]
pub(crate) struct WideWindow<'a, S: StakeFunction>(pub(super) &'a mut Chain<S>);

impl<S: StakeFunction> Deref for WideWindow<'_, S> {
    type Target = Chain<S>;

    fn deref(&self) -> &Chain<S> {
        self.0
    }
}

impl<S: StakeFunction> Drop for WideWindow<'_, S> {
    fn drop(&mut self) {
        self.0.shrink_window();
    }
}

impl<S: StakeFunction> Chain<S> {
    /// Appends the first draft, which `certificate` makes final, to the log in memory and on disk.
    pub fn commit(
        &mut self,
        certificate: Certificate,
        disk: &mut Disk,
    ) -> Result<(Committed, WideWindow<'_, S>), Error> {
        assert_eq!(self.first_draft().as_ref(), Some(certificate.checkpoint()));
        let (start, before) = (self.len(), self.certified.frontier.clone());
        let horizon = self.window.runs().horizon(start);
        let (draft, handover) = self.append_first_draft();
        let (succession, warnings) = match handover {
            Some(Handover { succession, warnings }) => (Some(succession), warnings),
            None => (None, Vec::new()),
        };
        let leaves = Leaves::new(before, horizon, kinds_and_ids(&draft.batches));
        let segment = Segment { certificate, batches: draft.batches };
        archive::write_trail(disk, segment.sequence(), &draft.tip.trail)?;
        archive::write(disk, &segment, succession.as_ref(), &leaves)?;
        self.merger.add(leaves, disk)?;
        for entry in segment.batches.iter().filter_map(SystemEntry::read) {
            if let SystemEntry::Evidence(evidence) = entry {
                archive::write_evidence(disk, &evidence.stripped())?;
            }
        }
        let finalized = Finalized { start: Position(start), segment, succession };
        Ok((Committed { finalized, sources: draft.sources, warnings }, WideWindow(self)))
    }

    /// Makes the first draft part of the certified log, in memory. If it closes the epoch, enters the next.
    pub(super) fn append_first_draft(&mut self) -> (Draft<S>, Option<Handover>) {
        let mut draft = self.drafts.pop_front().expect("the caller has made a draft");
        let Some(Next { handover, state, register }) = draft.next.take() else {
            self.certified = draft.tip.clone();
            apply(&mut self.state, &draft.batches);
            self.schedule.work += save::work_of(&draft.batches);
            return (draft, None);
        };
        let next = self.epoch.next_unverified(&draft.checkpoint, &handover.succession);
        let next = next.expect("a closing draft commits to its own succession");
        let (sequence, frontier) = (draft.tip.sequence, draft.tip.frontier.clone());
        let opening = Snapshot { sequence, frontier, register, entered: self.entered, state };
        self.leave_epoch_for(next, opening);
        (draft, Some(handover))
    }

    /// Moves from the current epoch to `next`, and keeps the committees whose offences can still be slashed.
    pub(super) fn leave_epoch_for(&mut self, next: EpochCommittee, opening: Snapshot<S>) {
        self.past.retain(|past| past.number() >= oldest_liable(&opening.state, next.number()));
        self.past.push_back(self.epoch.clone());
        self.begin_epoch(next, opening);
    }

    /// Puts the chain at the start of `epoch`, in memory. A closing, a recovery, a relaunch, a reboot and a join
    /// all come through here.
    pub(super) fn begin_epoch(&mut self, epoch: EpochCommittee, opening: Snapshot<S>) {
        assert!(self.drafts.is_empty(), "nothing is drafted past the end of an epoch");
        let Snapshot { sequence, frontier, register, entered, state } = opening;
        self.certified = Tip::opening(&epoch, sequence, frontier, register);
        self.opened = Opened { sequence, head: self.certified.head };
        self.epoch = epoch;
        self.state = state;
        self.entered = entered;
        self.schedule.work = 0;
    }

    /// Forgets all but the last W certified entries.
    pub(super) fn shrink_window(&mut self) {
        self.window.forget_before(self.floor(self.len()));
        self.window.hand_over(self.len());
    }
}
