//! The filter: the deterministic rule that says which entries of a decided batch go into the log.
//!
//! [`Chain::decide`] passes every decided batch through it, so all correct members draft the same checkpoint from the
//! same decision. It finds repeated transactions in the [`window`](super::window), and repeated system entries in the
//! tip's finishers and [`register`](super::register).

use std::sync::Arc;

use certify::{Epoch, Evidence, ValidatorId};
use log_core::{Batch, Digest, Kind};

use super::{Chain, Tip, system::SystemEntry};
use crate::{StakeFunction, batches::Validity};

impl<S: StakeFunction> Chain<S> {
    /// Appends the entries of `batch` that pass the filter to the log that ends at `tip`, and returns them. Its
    /// transactions are checked here unless their `validity` is given.
    pub(super) fn append(
        &mut self,
        tip: &mut Tip,
        batch: &Batch,
        validity: Option<Arc<Validity>>,
    ) -> Option<Batch> {
        let passed = match batch.kind() {
            Kind::Client => {
                let validity = validity.unwrap_or_else(|| Validity::unknown::<S>(batch, self.id));
                self.filter_transactions(tip, batch, &validity)?
            }
            Kind::System => self.filter_system_entry(tip, batch)?,
        };
        tip.frontier.extend(passed.ids().iter().copied());
        Some(passed)
    }

    /// Leaves out transactions that are invalid or are among the last W entries.
    ///
    /// A correct sealer has checked that none of the batch's transactions is in the log before the batch's anchor. If
    /// the window still holds every transaction after the anchor, the two checks together cover the whole log, so a
    /// transaction that passes is not a repeat. Otherwise the batch has expired: it is dropped whole, and its sealer
    /// puts the transactions that are not final into a new batch. So however long a batch is delayed, a correct process
    /// never causes a repeat.
    ///
    /// Only transactions that leave the window expire a batch. If system entries did too, the entries that end each
    /// epoch could be enough to keep all clients' transactions out of the log.
    ///
    /// A batch whose anchor is past the end of the log is not dropped. If it were, a faulty leader could get a batch
    /// decided before a correct process seals the identical one, whose digest would then count as already decided.
    fn filter_transactions(
        &mut self,
        tip: &Tip,
        batch: &Batch,
        validity: &Validity,
    ) -> Option<Batch> {
        let floor = self.floor(tip.frontier.len());
        if batch.anchor() < self.window.runs().horizon(floor) {
            return None;
        }
        self.window.prefetch(batch.ids().iter().copied());
        let passed = batch.filter(batch.anchor(), |id, _| {
            // A batch that holds nothing but repeats is never checked.
            let passes = self.is_fresh(id, floor) && !validity.invalid().contains(id);
            if passes {
                self.window.push(Kind::Client, *id);
            }
            passes
        });
        (!passed.is_empty()).then_some(passed)
    }

    /// Whether the transaction is not in the log from position `floor` on.
    fn is_fresh(&self, id: &Digest, floor: u64) -> bool {
        self.window.position(id).is_none_or(|position| position < floor)
    }

    /// Passes a system entry if it is validly signed and would change something.
    fn filter_system_entry(&mut self, tip: &mut Tip, batch: &Batch) -> Option<Batch> {
        let entry = SystemEntry::read(batch)?;
        (self.has_effect(tip, &entry) && entry.is_genuine(self.liable(entry.epoch())?)).then(|| {
            self.enact(tip, &entry);
            batch.ids().iter().for_each(|id| self.window.push(Kind::System, *id));
            batch.clone()
        })
    }

    /// Whether `entry` is a member's first FINISH or key change of this epoch, or names a new offender.
    fn has_effect(&self, tip: &Tip, entry: &SystemEntry) -> bool {
        match entry {
            SystemEntry::Finish(issued) => {
                issued.member(&self.epoch).is_some_and(|member| !tip.finishers.contains(member))
            }
            SystemEntry::Evidence(evidence) => {
                self.offences(evidence).iter().any(|offence| !tip.register.is_convicted(offence))
            }
            SystemEntry::KeyChange(..) if !self.rules().is_v1() => false,
            SystemEntry::ProvenKeyChange(..) if self.rules().is_v1() => false,
            SystemEntry::KeyChange(issued, counter, key)
            | SystemEntry::ProvenKeyChange(issued, counter, key, _) => {
                let listed =
                    issued.member(&self.epoch).and_then(|member| self.epoch.members().keys(member));
                let latest = tip.register.keys.get(&issued.validator).map(|(_, key)| key);
                self.params.key_erasure
                    && listed.is_some_and(|keys| {
                        keys.signing != **key && latest.is_none_or(|latest| *latest == keys.signing)
                    })
                    && *counter == tip.register.counter(&issued.validator) + 1
            }
        }
    }

    /// Applies the effect of a system entry, which is in the log, to `tip`.
    pub(super) fn enact(&self, tip: &mut Tip, entry: &SystemEntry) {
        match entry {
            SystemEntry::Finish(issued) => {
                issued
                    .member(&self.epoch)
                    .into_iter()
                    .for_each(|member| _ = tip.finishers.add(self.epoch.committee(), member));
            }
            SystemEntry::Evidence(evidence) => {
                self.offences(evidence)
                    .into_iter()
                    .for_each(|offence| Arc::make_mut(&mut tip.register).convict(offence));
            }
            SystemEntry::KeyChange(issued, counter, key)
            | SystemEntry::ProvenKeyChange(issued, counter, key, _) => {
                Arc::make_mut(&mut tip.register).keys.insert(issued.validator, (*counter, **key));
            }
        }
    }

    /// The offences that `evidence` alleges. There are none if its epoch can no longer be slashed.
    fn offences(&self, evidence: &Evidence) -> Vec<(Epoch, ValidatorId)> {
        let Some(epoch) = self.liable(evidence.epoch()) else { return Vec::new() };
        let ids = evidence.accused().into_iter().filter_map(|member| epoch.committee().id(member));
        ids.map(|id| (epoch.number(), *id)).collect()
    }

    /// Whether `batch` is empty, or is a system entry that can change nothing, now or in a later epoch.
    pub fn is_spent(&self, batch: &Batch) -> bool {
        let useful = |entry: SystemEntry| {
            entry.epoch() > self.epoch.number() || self.has_effect(&self.certified, &entry)
        };
        batch.is_empty()
            || (batch.kind() == Kind::System && !SystemEntry::read(batch).is_some_and(useful))
    }

    /// Whether `batch` holds evidence of every offence that `evidence` shows.
    pub fn covers(&self, batch: &Batch, evidence: &Evidence) -> bool {
        let Some(SystemEntry::Evidence(held)) = SystemEntry::read(batch) else { return false };
        let held = self.offences(&held);
        self.offences(evidence).iter().all(|offence| held.contains(offence))
    }
}
