//! Reading the certified log from a store, with no validator.

use certify::{Certificate, Epoch, Evidence, Members, Relaunch, Sequence, Transition};
use log_core::{ConsistencyProof, Digest, Frontier, Head, InclusionProof, Position};

use super::{Beginning, Key, Records, Table, archive, leaves::Leaves};
use crate::{Error, Finalized, sizes::encoded_size};

/// The certified log in a store, as of one checkpoint. Another thread can read it while the validator runs,
/// but what it reads across a [recovery](crate::Recovery) may be of either branch.
#[derive(Clone, Copy)]
pub struct Archive<'a> {
    pub(crate) store: &'a dyn Records,
    pub(crate) last: Sequence,
}

impl<'a> Archive<'a> {
    /// The log up to `last`, which a synced step must have reached.
    pub fn new(store: &'a dyn Records, last: Sequence) -> Self {
        Self { store, last }
    }

    /// The first checkpoint whose entries are here. It is 1, unless the process has pruned or has joined
    /// from a snapshot.
    pub fn first(&self) -> Result<Sequence, Error> {
        Ok(Beginning::read(self.store)?.first())
    }

    /// What checkpoint `sequence` added to the log, if the log reaches that far.
    pub fn finalized(&self, sequence: Sequence) -> Result<Option<Finalized>, Error> {
        if !(Sequence(1)..=self.last).contains(&sequence) {
            return Ok(None);
        }
        // Asked afterwards, since pruning may go on meanwhile.
        let finalized = archive::finalized(self.store, sequence);
        self.check_kept(sequence).and(finalized).map(Some)
    }

    /// The certificate of the checkpoint that added the entry at `position`, if the log reaches that far.
    pub fn locate(&self, position: Position) -> Result<Option<Certificate>, Error> {
        // The answer is after `before`, whose certificate is kept, and no later than `found`.
        let mut before = Sequence(self.first()?.0 - 1);
        let reaching = |sequence: Sequence| match archive::certificate(self.store, sequence)? {
            Some(certificate) => {
                Ok(Some(certificate).filter(|it| it.checkpoint().head.len > position.0))
            }
            None if sequence == Sequence(0) => Ok(None),
            None => self.check_kept(sequence).and(Err(Error::Damaged(archive::key(sequence)))),
        };
        if reaching(before)?.is_some() {
            return Err(Error::Pruned(before.next()));
        }
        let Some(mut found) = reaching(self.last)? else { return Ok(None) };
        while before.next() < found.checkpoint().sequence {
            let middle = Sequence(before.0.midpoint(found.checkpoint().sequence.0));
            match reaching(middle)? {
                Some(certificate) => found = certificate,
                None => before = middle,
            }
        }
        Ok(Some(found))
    }

    /// The first certificate whose log reaches `position`, with the proof that this log holds the entry there.
    pub fn prove(
        &self,
        position: Position,
    ) -> Result<Option<(Certificate, InclusionProof)>, Error> {
        let Some(certificate) = self.locate(position)? else { return Ok(None) };
        let leaves = Leaves::require(self.store, certificate.checkpoint().head.len);
        let leaves = self.check_kept(certificate.checkpoint().sequence).and(leaves)?;
        let proof = leaves.before.prove_inclusion(&leaves.ids().collect::<Vec<_>>(), position);
        Ok(proof.map(|proof| (certificate, proof)))
    }

    /// Proves that the log of `later` entries, which ends at a checkpoint, extends its first `earlier`. Adds roughly how
    /// much it has read to `bytes_read`.
    pub(crate) fn prove_consistency(
        &self,
        earlier: u64,
        later: u64,
        bytes_read: &mut usize,
    ) -> Result<Option<ConsistencyProof>, Error> {
        let Some(subtrees) = ConsistencyProof::subtrees(earlier, later) else { return Ok(None) };
        let certificates_per_search = self.last.0.max(1).ilog2() as usize + 2;
        let mut path = vec![Digest::default(); subtrees.len()];
        // Many subtrees can end in one run of leaves. In this order each run is read only once.
        let mut subtrees: Vec<_> = subtrees.into_iter().zip(&mut path).collect();
        subtrees.sort_by_key(|(subtree, _)| subtree.end);
        let (mut before, mut ids) = (Frontier::new(), Vec::new());
        for (subtree, root) in subtrees {
            // A subtree of the earlier log is also in the frontier that is stored with the next entry, so all of the
            // earlier log may have been pruned.
            let position = (subtree.end - 1).max(earlier);
            if position >= before.len() + ids.len() as u64 {
                let Some(certificate) = self.locate(Position(position))? else { return Ok(None) };
                let leaves = Leaves::require(self.store, certificate.checkpoint().head.len)?;
                *bytes_read +=
                    certificates_per_search * encoded_size(&certificate) + encoded_size(&leaves);
                ids = leaves.ids().collect();
                before = leaves.before;
            }
            let Some(found) = before.subtree_root(&ids, subtree) else { return Ok(None) };
            *root = found;
        }
        Ok(Some(ConsistencyProof { path }))
    }

    /// The relaunches that the log has crossed, oldest first.
    pub fn relaunches(&self) -> Result<Vec<Relaunch>, Error> {
        let mut relaunches = archive::relaunches(self.store)?;
        relaunches.retain(|relaunch| relaunch.sequence <= self.last);
        Ok(relaunches)
    }

    /// How `epoch` ended, if it has. An epoch that a [relaunch](Self::relaunches) ended has no transition.
    pub fn transition(&self, epoch: Epoch) -> Result<Option<Transition>, Error> {
        if let Some(ruling) =
            archive::ruling(self.store, epoch)?.filter(|it| it.verdict.restart.is_some())
        {
            return Ok(Some(Transition::Recovery(ruling)));
        }
        let closing = archive::closing(self.store, epoch)?;
        let Some(certificate) = closing.filter(|it| it.checkpoint().sequence <= self.last) else {
            return Ok(None);
        };
        let succession = archive::succession(self.store, certificate.checkpoint().sequence)?;
        Ok(succession.map(|succession| Transition::Closing { certificate, succession }))
    }

    /// The members of an epoch that has opened.
    pub fn members(&self, epoch: Epoch) -> Result<Option<Members>, Error> {
        let opening = archive::members(self.store, epoch)?;
        Ok(opening.filter(|(_, opened)| *opened <= self.last).map(|(members, _)| members))
    }

    /// The log on which an epoch opened. A recovery of that epoch goes back to it.
    pub fn opening(&self, epoch: Epoch) -> Result<Option<Head>, Error> {
        match archive::opened(self.store, epoch)? {
            None => Ok(None),
            Some(Sequence(0)) => Ok(Some(Head::empty())),
            Some(opened) => {
                Ok(archive::certificate(self.store, opened)?.map(|it| it.checkpoint().head))
            }
        }
    }

    /// The proofs of guilt that the process has held or has found in the log, by epoch from `first` on.
    pub fn evidence(
        &self,
        first: Epoch,
    ) -> Result<impl Iterator<Item = Result<Evidence, Error>> + use<'a>, Error> {
        let (store, keys) =
            (self.store, self.store.keys(Key::span(Table::Evidence, first.0..=u64::MAX))?);
        Ok(keys.into_iter().filter_map(move |key| archive::evidence(store, key).transpose()))
    }

    fn check_kept(&self, sequence: Sequence) -> Result<(), Error> {
        let first = self.first()?;
        if sequence < first { Err(Error::Pruned(first)) } else { Ok(()) }
    }
}
