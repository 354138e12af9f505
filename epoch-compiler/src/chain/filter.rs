//! The one deterministic filter between what is decided and the log.

use log_core::{Batch, Kind};

use super::{Chain, Tip, system::Finish};
use crate::StakeFunction;

impl<S: StakeFunction> Chain<S> {
    /// Appends what passes of `batch` to the log that ends at `tip`, and returns it.
    pub(super) fn append(&mut self, tip: &mut Tip, batch: &Batch) -> Option<Batch> {
        let passed = match batch.kind() {
            Kind::Client => self.filter_transactions(tip, batch)?,
            Kind::System => self.filter_finish(tip, batch)?,
        };
        tip.frontier.extend(passed.ids().iter().copied());
        Some(passed)
    }

    /// Leaves out transactions that are invalid or are among the last W entries.
    ///
    /// A correct sealer found none of them in the log up to the batch's anchor, so if the window reaches
    /// back to the anchor, none that passes was ever there. A batch whose anchor is older is dropped
    /// whole, and its sealer seals again whatever is not final. That is why no delay can make a correct
    /// process bring a transaction back.
    ///
    /// An anchor past the end of the log passes. Dropping such a batch would let a faulty leader spend,
    /// in advance, the digest of one that a correct process is about to seal.
    fn filter_transactions(&mut self, tip: &Tip, batch: &Batch) -> Option<Batch> {
        let floor = self.floor(tip.frontier.len());
        if batch.anchor() < floor {
            return None;
        }
        let passed = batch.filter(batch.anchor(), |id, entry| {
            let fresh = self.window.position(id).is_none_or(|position| position < floor);
            let passes = fresh && S::check(&self.id, entry.payload).is_ok();
            if passes {
                self.window.push(*id);
            }
            passes
        });
        (!passed.is_empty()).then_some(passed)
    }

    /// Lets in each member's first signed FINISH for this epoch.
    fn filter_finish(&mut self, tip: &mut Tip, batch: &Batch) -> Option<Batch> {
        let finish = Finish::read(batch)?;
        let issuer =
            finish.issuer(&self.epoch).filter(|issuer| !tip.finishers.contains(*issuer))?;
        finish.is_signed(&self.epoch, issuer).then(|| {
            tip.finishers.add(self.epoch.committee(), issuer);
            batch.ids().iter().for_each(|id| self.window.push(*id));
            batch.clone()
        })
    }
}
