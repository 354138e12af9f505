//! What the pool knows about the inner protocol, which is saved with it.

use log_core::{Batch, Digest};
use serde::{Deserialize, Serialize};

use super::{Feed, Pool};
use crate::timing::Clock;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SavedPool {
    /// The batches that the protocol has been given and has not decided, in order, each with whether it is this process's
    /// to propose. They must go on being offered to the other members.
    fed: Vec<(Batch, bool)>,
    /// The batches that it has decided lately, oldest first. A peer that lags may still offer one. If only this process
    /// took it, its protocol would wait for a decision that no other has a reason to make.
    decided: Vec<Digest>,
}

impl SavedPool {
    pub fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.fed.iter_mut().for_each(|(batch, _)| visit(batch));
    }
}

impl Pool {
    pub fn save(&self) -> SavedPool {
        let fed = self.entries.values().filter(|pending| pending.fed);
        SavedPool {
            fed: fed.map(|pending| (pending.batch.clone(), pending.yours)).collect(),
            decided: self.decided.iter().collect(),
        }
    }

    pub fn resume(&mut self, SavedPool { fed, decided }: SavedPool, clock: Clock) {
        decided.into_iter().for_each(|digest| self.mark_decided(digest));
        fed.into_iter().for_each(|(batch, yours)| self.mark_fed(Feed { batch, yours }, clock));
    }
}
