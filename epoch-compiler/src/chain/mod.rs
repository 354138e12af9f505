//! The log of one process, and what follows from it: the epoch, its committee and the stake.
//!
//! The certified log is followed by *drafts*: what this process's protocol has decided and no quorum
//! has signed yet. Drafts reach neither the stake function's state nor the output.

mod filter;
mod history;
mod join;
mod lookup;
pub(crate) mod pieces;
mod register;
mod restore;
mod runs;
mod segment;
mod snapshot;
mod succession;
pub(crate) mod system;
mod window;

use std::{collections::VecDeque, ops::RangeInclusive, sync::Arc, time::Duration};

use certify::{Checkpoint, EpochCommittee, Round, Sequence};
use log_core::{Batch, Digest, Frontier, Hasher, Head, Kind, Position};
use stake::{MemberIndex, Tally};

use crate::storage::{Beginning, leaves::Leaves};
use crate::{ChainId, Error, Genesis, Params, StakeFunction};
pub use join::{Join, JoinError};
use register::Register;
pub use segment::Segment;
pub(crate) use segment::size_of_batches;
pub(crate) use succession::Handover;
use succession::{Next, oldest_liable};
use system::SystemEntry;
use window::Window;

pub(crate) struct Chain<S> {
    pub id: ChainId,
    pub params: Params,
    pub epoch: EpochCommittee,
    /// The checkpoint that closed the last epoch, and its head.
    pub opened: (Sequence, Head),
    /// Where the stored log begins.
    pub beginning: Beginning,
    /// When this process entered the epoch.
    pub entered: Duration,
    /// The epochs whose offences can still be slashed, and at least the one before this.
    past: VecDeque<EpochCommittee>,
    /// After the certified log.
    pub state: S,
    certified: Tip,
    drafts: VecDeque<Draft<S>>,
    /// Covers the last W certified entries, and the drafts.
    window: Window,
}

/// The end of a log.
#[derive(Clone)]
struct Tip {
    sequence: Sequence,
    frontier: Frontier,
    /// That of the frontier, once the tip is a draft's.
    head: Head,
    /// A digest of every checkpoint of this epoch up to here.
    trail: Digest,
    /// The paper's `finishers`.
    finishers: Tally<MemberIndex>,
    register: Arc<Register>,
}

/// A segment without its certificate.
pub(crate) struct Draft<S> {
    pub checkpoint: Checkpoint,
    pub batches: Vec<Batch>,
    /// The decided batches that it accounts for, as they were before the filter. `None` if the draft
    /// came from a peer.
    pub sources: Option<Vec<Digest>>,
    tip: Tip,
    /// If it closes the epoch, what comes next.
    next: Option<Next<S>>,
}

impl<S> Draft<S> {
    /// The [`trail`] that ends in it.
    pub fn trail(&self) -> Digest {
        self.tip.trail
    }
}

/// What a [`Segment`] from a peer or from disk turned out to be.
pub(crate) enum Adopted {
    /// Its entries do not lead to its checkpoint.
    No,
    /// It is now the first draft.
    Yes,
    /// It is now the only draft, in place of this one that conflicts with it.
    Instead(Checkpoint),
}

impl<S: StakeFunction> Chain<S> {
    fn new(genesis: &Genesis<S>, epoch: EpochCommittee, seed: u64) -> Self {
        let finishers = epoch.committee().tally();
        Self {
            id: ChainId(epoch.id().0),
            params: genesis.params.clone(),
            epoch,
            opened: (Sequence(0), Head::empty()),
            beginning: Beginning::GENESIS,
            entered: Duration::ZERO,
            past: VecDeque::new(),
            state: genesis.state.clone(),
            certified: Tip {
                sequence: Sequence(0),
                frontier: Frontier::new(),
                head: Head::empty(),
                trail: Digest::default(),
                finishers,
                register: Arc::default(),
            },
            drafts: VecDeque::new(),
            window: Window::new(seed),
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
    pub fn expect(&self, ids: impl Iterator<Item = Digest>) {
        self.window.expect(ids);
    }

    /// Whether the filter will drop this batch, wherever it is decided from now on.
    pub fn has_expired(&self, batch: &Batch) -> bool {
        batch.kind() == Kind::Client
            && batch.anchor() < self.window.runs().horizon(self.floor(self.len()))
    }

    /// The ids of the first draft, with the log before them.
    pub fn next_leaves(&self) -> Leaves {
        let entries =
            self.drafts.front().into_iter().flat_map(|draft| kinds_and_ids(&draft.batches));
        Leaves::new(
            self.certified.frontier.clone(),
            self.window.runs().horizon(self.len()),
            entries,
        )
    }

    /// The first position that the filter remembers, in a log of length `len`.
    fn floor(&self, len: u64) -> u64 {
        len.saturating_sub(self.params.window.get())
    }

    /// Drafts the decision for checkpoint `sequence`, unless that is already drafted or certified, or
    /// the epoch has been cut. The log is cut at the very FINISH that completes a quorum.
    pub fn decide(&mut self, sequence: Sequence, decided: &[Batch]) -> Result<(), Error> {
        let mut tip = self.drafts.back().map_or(&self.certified, |draft| &draft.tip).clone();
        if sequence != tip.sequence.next() || self.completed(&tip) {
            return Ok(());
        }
        let (mut batches, mut sources) = (Vec::new(), Vec::new());
        for batch in decided {
            sources.push(batch.digest());
            batches.extend(self.append(&mut tip, batch));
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
            return Ok(Adopted::Yes);
        }
        let mut tip = self.certified.clone();
        tip.frontier.extend(segment.ids());
        let batches = segment.batches.clone();
        if tip.frontier.head() != certified.head {
            return Ok(Adopted::No);
        }
        for entry in batches.iter().filter_map(SystemEntry::read) {
            self.enact(&mut tip, &entry);
        }
        self.drop_drafts();
        for batch in &batches {
            self.window.expect(batch.ids().iter().copied());
            batch.ids().iter().for_each(|id| self.window.push(batch.kind(), *id));
        }
        let draft = self.finish_draft(tip, batches, None)?;
        if draft.checkpoint != *certified {
            return Err(Error::Diverged(certified.sequence));
        }

        self.drafts.push_back(draft);
        Ok(own.map_or(Adopted::Yes, Adopted::Instead))
    }

    pub fn drop_drafts(&mut self) {
        if !self.drafts.is_empty() {
            self.drafts.clear();
            self.window.truncate(self.len());
        }
    }

    /// Appends the first draft, which has been certified, to the log. The window keeps what it had
    /// until [`forget`](Self::forget).
    pub fn commit(&mut self) -> Option<(Draft<S>, Option<Handover>)> {
        let mut draft = self.drafts.pop_front()?;
        self.certified = draft.tip.clone();
        let Some(Next { handover, state, register }) = draft.next.take() else {
            apply(&mut self.state, &draft.batches);
            return Some((draft, None));
        };
        let next = self.epoch.next_unverified(&draft.checkpoint, &handover.succession)?;
        self.past.retain(|past| past.number() >= oldest_liable(&state, next.number()));
        self.past.push_back(std::mem::replace(&mut self.epoch, next));
        (self.state, self.certified.register) = (state, register);
        self.opened = (draft.checkpoint.sequence, draft.checkpoint.head);
        self.certified.finishers = self.epoch.committee().tally();
        self.certified.trail = Digest::default();
        Some((draft, Some(handover)))
    }

    /// Shrinks the window to the last W certified entries.
    pub fn forget(&mut self) {
        self.window.forget_before(self.floor(self.len()));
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

    /// What follows the epoch, if `last` comes after the drafts and closes it at `tip`.
    fn close(&self, tip: &Tip, last: &[Batch]) -> Result<Next<S>, Error> {
        let mut state = self.state.clone();
        self.drafts.iter().for_each(|draft| apply(&mut state, &draft.batches));
        apply(&mut state, last);
        let mut register = (*tip.register).clone();
        register.window = self.window.runs().digest(self.floor(tip.head.len));
        self.succeed(&self.epoch, self.epoch.number(), state, register)
    }
}

/// Extends the digest of an epoch's checkpoints, which starts as zeros. A head names a log but not where it
/// was cut into checkpoints, and a validator must not sign two ways of cutting it either.
pub(crate) fn trail(before: Digest, checkpoint: &Checkpoint, epoch: &EpochCommittee) -> Digest {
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
