//! The log of one process, and what follows from it: the epoch, its committee and the stake.
//!
//! The certified log is followed by *drafts*: what this process's protocol has decided and no quorum
//! has signed yet. Drafts are never output, and do not change the stake function's state. To draft a closing, which
//! must name the next committee, the drafts are applied to a copy of that state.

mod commit;
mod eligibility;
mod filter;
mod history;
mod lookup;
mod register;
pub(crate) mod relaunches;
mod replay;
mod restore;
mod rewind;
mod runs;
mod save;
mod saved_drafts;
mod segment;
pub(crate) mod snapshot;
mod succession;
pub(crate) mod system;
mod window;

use std::{collections::VecDeque, ops::RangeInclusive, sync::Arc, time::Duration};

use certify::{Checkpoint, EpochCommittee, Round, Sequence};
use log_core::{Batch, Digest, Frontier, Hasher, Head, Kind, Position};
use stake::{MemberIndex, Tally};

use crate::batches::Validity;
use crate::storage::{Beginning, Disk, SaveSchedule, archive, leaves::Merger};
use crate::{ChainId, Error, Genesis, Params, StakeFunction, wire::Header};
pub(crate) use commit::{Committed, WideWindow};
pub(crate) use eligibility::shared_key;
use register::Register;
use relaunches::Relaunches;
pub(crate) use saved_drafts::SavedDraft;
pub use segment::Segment;
pub(crate) use segment::size_of_batches;
pub use snapshot::{Join, JoinError};
use succession::Next;
use system::SystemEntry;
pub(crate) use window::SharedIds;
use window::Window;

pub(crate) struct Chain<S> {
    pub id: ChainId,
    pub params: Params,
    pub epoch: EpochCommittee,
    pub opened: Opened,
    pub relaunches: Relaunches,
    /// Where the stored log begins.
    pub beginning: Beginning,
    /// When this process entered the epoch.
    pub entered: Duration,
    /// The epochs whose offences can still be slashed, and at least the one before this.
    past: VecDeque<EpochCommittee>,
    /// The stake function's state, with every certified transaction applied and no draft.
    pub state: S,
    certified: Tip,
    drafts: VecDeque<Draft<S>>,
    /// The ids of the last W certified entries and of the drafts' entries, by which the filter finds repeats.
    window: Window,
    /// When the certified chain is next [saved](save).
    schedule: SaveSchedule,
    merger: Merger,
}

/// The log on which the current epoch opened.
#[derive(Clone, Copy)]
pub(crate) struct Opened {
    pub sequence: Sequence,
    pub head: Head,
}

/// The end of a log.
#[derive(Clone)]
struct Tip {
    sequence: Sequence,
    frontier: Frontier,
    /// Cached `frontier.head()`. It is stale while batches are appended, and `finish_draft` refreshes it.
    head: Head,
    /// A digest of every checkpoint of this epoch up to here.
    trail: Digest,
    /// The members whose FINISH is in this epoch's log up to here: the paper's `finishers`.
    finishers: Tally<MemberIndex>,
    register: Arc<Register>,
}

impl Tip {
    /// The tip at the start of `epoch`.
    fn opening(
        epoch: &EpochCommittee,
        sequence: Sequence,
        frontier: Frontier,
        register: Arc<Register>,
    ) -> Self {
        let (head, finishers) = (frontier.head(), epoch.committee().tally());
        Self { sequence, frontier, head, trail: Digest::default(), finishers, register }
    }
}

/// A segment without its certificate.
struct Draft<S> {
    checkpoint: Checkpoint,
    batches: Vec<Batch>,
    /// The decided batches that it accounts for, as they were before the filter. `None` if the draft
    /// came from a peer.
    sources: Option<Vec<Digest>>,
    tip: Tip,
    /// If the draft closes the epoch, the committee and state that the next epoch opens with.
    next: Option<Next<S>>,
}

/// What a [`Segment`] from a peer or from disk turned out to be.
pub(crate) enum Adopted {
    /// The segment's entries do not lead to the certified head, and nothing has changed.
    WrongEntries,
    /// The segment is now the first draft.
    Drafted,
    /// The segment is now the only draft. It conflicts with this checkpoint, which was the first draft until now.
    Replaced(Checkpoint),
}

impl<S: StakeFunction> Chain<S> {
    fn new(genesis: &Genesis<S>, epoch: EpochCommittee, seed: u64) -> Self {
        Self {
            id: ChainId(epoch.id().0),
            params: genesis.params.clone(),
            certified: Tip::opening(&epoch, Sequence(0), Frontier::new(), Arc::default()),
            epoch,
            opened: Opened { sequence: Sequence(0), head: Head::empty() },
            relaunches: Relaunches::new(genesis.rules()),
            beginning: Beginning::GENESIS,
            entered: Duration::ZERO,
            past: VecDeque::new(),
            state: genesis.state.clone(),
            drafts: VecDeque::new(),
            window: Window::new(seed),
            schedule: SaveSchedule::default(),
            merger: Merger::default(),
        }
    }

    pub fn sequence(&self) -> Sequence {
        self.certified.sequence
    }

    /// The checkpoints whose entries are stored.
    pub fn kept(&self) -> RangeInclusive<Sequence> {
        self.beginning.first()..=self.sequence()
    }

    pub fn len(&self) -> u64 {
        self.certified.frontier.len()
    }

    pub fn head(&self) -> Head {
        self.certified.head
    }

    /// The checkpoint of each draft, oldest first.
    pub fn drafts(&self) -> impl DoubleEndedIterator<Item = &Checkpoint> + ExactSizeIterator {
        self.drafts.iter().map(|draft| &draft.checkpoint)
    }

    pub fn first_draft(&self) -> Option<Checkpoint> {
        self.drafts().next().copied()
    }

    /// The batches of the first draft.
    pub fn first_draft_batches(&self) -> &[Batch] {
        self.drafts.front().map_or(&[], |draft| &draft.batches)
    }

    /// The last draft, with the [`trail`] that ends in it.
    pub fn last_draft(&self) -> Option<(Checkpoint, Digest)> {
        self.drafts.back().map(|draft| (draft.checkpoint, draft.tip.trail))
    }

    pub fn drafts_size(&self) -> usize {
        self.drafts.iter().map(|draft| size_of_batches(&draft.batches)).sum()
    }

    /// Where the entry with this id is, if it is among the latest certified ones.
    pub fn position(&self, id: &Digest) -> Option<Position> {
        self.window.position(id).filter(|position| *position < self.len()).map(Position)
    }

    /// Makes it faster to ask for the positions of these ids next.
    pub fn prefetch(&self, ids: impl Iterator<Item = Digest>) {
        self.window.prefetch(ids);
    }

    /// Whether the filter will drop this batch, wherever it is decided from now on.
    pub fn has_expired(&self, batch: &Batch) -> bool {
        batch.kind() == Kind::Client
            && batch.anchor() < self.window.runs().horizon(self.floor(self.len()))
    }

    /// The transactions of `batch` that are not in the window, as a batch that is anchored at the end of the log.
    pub fn reseal(&self, batch: &Batch) -> Batch {
        batch.filter(self.len(), |id, _| self.position(id).is_none())
    }

    /// The [`trail`] that ends in this checkpoint of the log or of the drafts.
    pub fn trail_at(&self, sequence: Sequence, disk: &Disk) -> Result<Option<Digest>, Error> {
        if sequence <= self.sequence() {
            return archive::trail(disk.store(), sequence);
        }
        let draft = self.drafts.iter().find(|draft| draft.checkpoint.sequence == sequence);
        Ok(draft.map(|draft| draft.tip.trail))
    }

    /// What every packet from this process starts with.
    pub fn header(&self) -> Header {
        let (recoveries, tip) = (self.generation(), Header::tip_of(&self.head()));
        Header { recoveries, tip, ..Header::new(&self.id, self.sequence()) }
    }

    /// The first position that the filter remembers, in a log of length `len`.
    fn floor(&self, len: u64) -> u64 {
        len.saturating_sub(self.params.window.get())
    }

    /// Drafts the decision for checkpoint `sequence`, unless that is already drafted or certified, or
    /// the epoch has been cut. The log is cut at the very FINISH that completes a quorum. `validity` gives what is
    /// known about the transactions of a batch, so that they are not checked twice.
    pub fn decide(
        &mut self,
        sequence: Sequence,
        decided: &[Batch],
        validity: impl Fn(&Batch) -> Option<Arc<Validity>>,
    ) -> Result<(), Error> {
        let mut tip = self.drafts.back().map_or(&self.certified, |draft| &draft.tip).clone();
        if sequence != tip.sequence.next() || self.completed(&tip) {
            return Ok(());
        }
        let (mut batches, mut sources) = (Vec::new(), Vec::new());
        for batch in decided {
            sources.push(batch.digest());
            batches.extend(self.append(&mut tip, batch, validity(batch)));
            if self.completed(&tip) {
                break;
            }
        }
        let draft = self.finish_draft(tip, batches, Some(sources))?;
        self.drafts.push_back(draft);
        Ok(())
    }

    /// Makes `segment`, whose certificate is valid and is the next, the first draft.
    pub fn adopt(&mut self, segment: &Segment) -> Result<Adopted, Error> {
        let certified = segment.certificate.checkpoint();
        let own = self.first_draft();
        if own.as_ref() == Some(certified) {
            return Ok(Adopted::Drafted);
        }
        let mut tip = self.certified.clone();
        tip.frontier.extend(segment.ids());
        let batches = segment.batches.clone();
        if tip.frontier.head() != certified.head {
            return Ok(Adopted::WrongEntries);
        }
        for entry in batches.iter().filter_map(SystemEntry::read) {
            self.enact(&mut tip, &entry);
        }
        self.drop_drafts();
        for batch in &batches {
            self.window.prefetch(batch.ids().iter().copied());
            batch.ids().iter().for_each(|id| self.window.push(batch.kind(), *id));
        }
        let draft = self.finish_draft(tip, batches, None)?;
        if draft.checkpoint != *certified {
            return Err(Error::Diverged(certified.sequence));
        }

        self.drafts.push_back(draft);
        Ok(own.map_or(Adopted::Drafted, Adopted::Replaced))
    }

    pub fn drop_drafts(&mut self) {
        if !self.drafts.is_empty() {
            self.drafts.clear();
            self.window.truncate(self.len());
        }
    }

    /// The paper's `completed`, at a quorum of FINISH entries.
    fn completed(&self, tip: &Tip) -> bool {
        tip.finishers.weight() >= self.epoch.committee().thresholds().quorum()
    }

    /// The draft that follows the others, with `batches` appended to reach `tip`.
    fn finish_draft(
        &self,
        mut tip: Tip,
        batches: Vec<Batch>,
        sources: Option<Vec<Digest>>,
    ) -> Result<Draft<S>, Error> {
        (tip.sequence, tip.head) = (tip.sequence.next(), tip.frontier.head());
        let next = self.completed(&tip).then(|| self.close(&tip, &batches)).transpose()?;
        let checkpoint = Checkpoint {
            epoch: self.epoch.number(),
            sequence: tip.sequence,
            head: tip.head,
            closing: next.as_ref().map(|next| next.handover.succession.digest()),
        };
        tip.trail = trail(tip.trail, &checkpoint, &self.epoch);
        Ok(Draft { checkpoint, batches, sources, tip, next })
    }

    /// The committee and state of the next epoch, if the drafts and then the batches `last` close this one at `tip`.
    fn close(&self, tip: &Tip, last: &[Batch]) -> Result<Next<S>, Error> {
        let mut state = self.state.clone();
        self.drafts.iter().for_each(|draft| apply(&mut state, &draft.batches));
        apply(&mut state, last);
        let mut register = (*tip.register).clone();
        register.window = self.window.runs().digest(self.floor(tip.head.len));
        self.succeed(&self.epoch, self.epoch.number(), state, register, self.eligibility())
    }
}

/// Extends the digest of an epoch's checkpoints, which starts as zeros. A head names a log but not where it
/// was cut into checkpoints, and a validator must not sign two ways of cutting it either.
fn trail(before: Digest, checkpoint: &Checkpoint, epoch: &EpochCommittee) -> Digest {
    Hasher::new("trail")
        .digest(&before)
        .bytes(&checkpoint.signed_bytes(Round::Vote, epoch))
        .finish()
}

fn kinds_and_ids(batches: &[Batch]) -> impl Iterator<Item = (Kind, Digest)> {
    batches.iter().flat_map(|batch| batch.ids().iter().map(|id| (batch.kind(), *id)))
}

fn apply(state: &mut impl StakeFunction, batches: &[Batch]) {
    let transactions = batches.iter().filter(|batch| batch.kind() == Kind::Client);
    transactions.flat_map(Batch::entries).for_each(|entry| state.apply(entry.payload));
}
