//! What a process holds beyond the checkpoint of a relaunch, and would lose by it.

use std::fmt;

use certify::{Certificate, Checkpoint, Epoch, Relaunch, Ruling, Sequence};
use log_core::{Batch, Kind};

use crate::active::LastSigned;
use crate::storage::{Disk, archive};
use crate::{Error, Finalized, Key, StakeFunction, Table, chain::Chain};

/// No more than this can be decided and not yet certified.
const MAX_UNCERTIFIED_BYTES: usize = 64 << 20;

/// What a relaunch drops. Keep a copy: other processes may have reported these entries as final.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Dropped {
    /// The certified log after the checkpoint.
    pub finalized: Vec<Finalized>,
    /// Under EAAC, quorums of votes that were not confirmed here.
    pub unconfirmed: Vec<Certificate>,
    /// Under EAAC, the rulings that restarted the chain after the checkpoint.
    pub rulings: Vec<Ruling>,
    /// The last checkpoint that this process has voted for, unless the log that stays has it.
    pub vote: Option<Checkpoint>,
    /// An epoch that this process has signed in, and that its log has not reached.
    pub unreached: Option<Epoch>,
    /// Whether the signer's record is damaged, so that there may be a vote that it does not show.
    pub unknown_vote: bool,
    /// If there may be a vote, the transactions that the inner protocol had seen and that are not final. Those behind the
    /// vote are among them.
    pub uncertified: Vec<Batch>,
    /// The relaunches that this one replaces, and whose exclusions or rules it does not keep.
    pub relaunches: Vec<Relaunch>,
}

impl Dropped {
    /// What the store holds between `kept`, the chain at the checkpoint, and `whole`, the chain at the end of the log.
    pub(crate) fn between<S: StakeFunction>(
        kept: &Chain<S>,
        whole: &Chain<S>,
        signed: LastSigned,
        disk: &Disk,
    ) -> Result<Self, Error> {
        let (store, mut dropped) = (disk.store(), Self::default());
        for sequence in kept.sequence().next().0..=whole.sequence().0 {
            dropped.finalized.push(archive::finalized(store, Sequence(sequence))?);
        }
        for key in store.keys(Key::span(Table::Unconfirmed, kept.sequence().next().0..=u64::MAX))? {
            dropped.unconfirmed.extend(store.read(key)?.intact());
        }
        let first = kept.first_undone_ruling(disk)?;
        for key in store.keys(Key::span(Table::Rulings, first.0..=u64::MAX))? {
            let ruling = archive::ruling(store, Epoch(key.number))?;
            dropped.rulings.extend(ruling.filter(|ruling| ruling.verdict.restart.is_some()));
        }
        // The votes of an epoch that has ended in a recovery or a relaunch were dropped then.
        let current = whole.epoch.number();
        if let Some((vote, trail)) = signed.drafted.filter(|_| signed.epoch >= Some(current))
            && kept.trail_at(vote.sequence, disk)? != Some(trail)
        {
            dropped.vote = Some(vote);
        }
        dropped.unreached = signed.epoch.filter(|epoch| *epoch > current);
        dropped.unknown_vote = signed.damaged > 0;
        if dropped.has_vote() {
            dropped.uncertified = uncertified(current, whole, disk)?;
        }
        Ok(dropped)
    }

    /// Whether a vote may be dropped.
    pub(crate) fn has_vote(&self) -> bool {
        self.vote.is_some() || self.unknown_vote || !self.unconfirmed.is_empty()
    }

    /// Whether nothing is dropped.
    pub fn is_empty(&self) -> bool {
        self.finalized.is_empty()
            && !self.has_vote()
            && self.rulings.is_empty()
            && self.relaunches.is_empty()
            && self.unreached.is_none()
    }

    /// The batches that return to the pool, in their order.
    pub(crate) fn into_batches(self) -> Vec<Batch> {
        let certified = self.finalized.into_iter().flat_map(|finalized| finalized.segment.batches);
        certified.chain(self.uncertified).collect()
    }
}

/// The transactions in the journals from `epoch` on that are not in the log. A batch that has expired is left out, since the
/// window cannot tell which of its transactions are final.
fn uncertified<S: StakeFunction>(
    epoch: Epoch,
    whole: &Chain<S>,
    disk: &Disk,
) -> Result<Vec<Batch>, Error> {
    let (mut batches, mut size) = (Vec::new(), 0);
    for key in disk.store().keys(Key::span(Table::JournalBatches, epoch.0..=u64::MAX))? {
        let Some(batch) = disk.store().read_batch(key, &key.part)? else { continue };
        if batch.kind() == Kind::Client && !whole.has_expired(&batch) {
            let pending = batch.filter(batch.anchor(), |id, entry| {
                whole.position(id).is_none() && S::check(&whole.id, entry.payload).is_ok()
            });
            if !pending.is_empty() && size < MAX_UNCERTIFIED_BYTES {
                size += pending.size();
                batches.push(pending);
            }
        }
    }
    batches.sort_by_key(Batch::anchor);
    Ok(batches)
}

impl fmt::Display for Dropped {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut parts = Vec::new();
        if let Some((first, last)) = self.finalized.first().zip(self.finalized.last()) {
            let [first, last] = [first, last].map(|finalized| finalized.segment.sequence());
            parts.push(format!("the certified checkpoints {first} to {last}"));
        }
        if let Some(votes) = self.unconfirmed.last() {
            parts
                .push(format!("a quorum's votes up to checkpoint {}", votes.checkpoint().sequence));
        }
        for ruling in &self.rulings {
            parts.push(format!("the recovery of epoch {}", ruling.verdict.epoch));
        }
        if let Some(vote) = self.vote {
            parts.push(format!(
                "its own vote for checkpoint {}, which may be final elsewhere",
                vote.sequence
            ));
        }
        if self.unknown_vote {
            parts.push("any vote that its damaged signer's record does not show".into());
        }
        for relaunch in &self.relaunches {
            parts.push(format!("exclusions or rules of relaunch {}", relaunch.id().0));
        }
        if let Some(epoch) = self.unreached {
            parts
                .push(format!("what it signed up to epoch {epoch}, which its log has not reached"));
        }
        f.write_str(&if parts.is_empty() { "nothing".into() } else { parts.join(", and ") })
    }
}
