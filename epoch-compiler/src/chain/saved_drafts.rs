//! The drafts, as they are saved with the inner protocol. The journal that could decide them again is cut by then.

use certify::Sequence;
use log_core::{Batch, Digest};
use serde::{Deserialize, Serialize};

use super::{Chain, kinds_and_ids, system::SystemEntry};
use crate::{Error, StakeFunction};

#[derive(Serialize, Deserialize)]
pub(crate) struct SavedDraft {
    sequence: Sequence,
    /// What passed the filter.
    batches: Vec<Batch>,
    sources: Option<Vec<Digest>>,
}

impl SavedDraft {
    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.batches.iter_mut().for_each(visit);
    }
}

impl<S: StakeFunction> Chain<S> {
    pub fn save_drafts(&self) -> Vec<SavedDraft> {
        let saved = self.drafts.iter().map(|draft| SavedDraft {
            sequence: draft.checkpoint.sequence,
            batches: draft.batches.clone(),
            sources: draft.sources.clone(),
        });
        saved.collect()
    }

    /// Drafts again those of the saved drafts that the log has not reached. If the log has since taken another course,
    /// their trail is not the one in the signer's record, and the process signs none of them.
    pub fn resume_drafts(&mut self, saved: Vec<SavedDraft>) -> Result<(), Error> {
        for SavedDraft { sequence, batches, sources } in saved {
            let mut tip = self.drafts.back().map_or(&self.certified, |draft| &draft.tip).clone();
            if sequence != tip.sequence.next() || self.completed(&tip) {
                continue;
            }
            for entry in batches.iter().filter_map(SystemEntry::read) {
                self.enact(&mut tip, &entry);
            }
            tip.frontier.extend(batches.iter().flat_map(Batch::ids).copied());
            kinds_and_ids(&batches).for_each(|(kind, id)| self.window.push(kind, id));
            let draft = self.finish_draft(tip, batches, sources)?;
            self.drafts.push_back(draft);
        }
        Ok(())
    }
}
