//! The one deterministic filter between what is decided and the log.

use std::{hint::black_box, sync::Arc};

use certify::{Epoch, Evidence, ValidatorId};
use log_core::{Batch, Kind};

use super::{Chain, Tip, system::SystemEntry};
use crate::StakeFunction;

impl<S: StakeFunction> Chain<S> {
    /// Appends what passes of `batch` to the log that ends at `tip`, and returns it.
    pub(super) fn append(&mut self, tip: &mut Tip, batch: &Batch) -> Option<Batch> {
        let passed = match batch.kind() {
            Kind::Client => self.filter_transactions(tip, batch)?,
            Kind::System => self.filter_system_entry(tip, batch)?,
        };
        tip.frontier.extend(passed.ids().iter().copied());
        Some(passed)
    }

    /// Leaves out transactions that are invalid or are among the last W entries.
    ///
    /// A correct sealer found none of them in the log up to the batch's anchor, so if the window holds
    /// every transaction since, none that passes was ever there. Any other batch has expired: it is
    /// dropped whole, and its sealer seals again whatever is not final. That is why no delay can make a
    /// correct process bring a transaction back. System entries alone never expire a batch, or a chain
    /// could starve its clients with nothing but its own changes of epoch.
    ///
    /// An anchor past the end of the log passes. Dropping such a batch would let a faulty leader spend,
    /// in advance, the digest of one that a correct process is about to seal.
    fn filter_transactions(&mut self, tip: &Tip, batch: &Batch) -> Option<Batch> {
        let floor = self.floor(tip.frontier.len());
        if batch.anchor() < self.window.runs().horizon(floor) {
            return None;
        }
        self.window.prefetch(batch.ids().iter().copied());
        // The batch has left the cache since it came. This fetches the start of every entry at once.
        black_box(
            batch
                .entries()
                .filter_map(|entry| entry.payload.first())
                .fold(0, |sum, byte| sum ^ byte),
        );
        let passed = batch.filter(batch.anchor(), |id, entry| {
            let fresh = self.window.position(id).is_none_or(|position| position < floor);
            let passes = fresh && S::check(&self.id, entry.payload).is_ok();
            if passes {
                self.window.push(Kind::Client, *id);
            }
            passes
        });
        (!passed.is_empty()).then_some(passed)
    }

    /// Lets in a system entry that is genuine and would change something.
    fn filter_system_entry(&mut self, tip: &mut Tip, batch: &Batch) -> Option<Batch> {
        let entry = SystemEntry::read(batch)?;
        (self.is_news(tip, &entry) && entry.is_genuine(self.liable(entry.epoch())?)).then(|| {
            self.enact(tip, &entry);
            batch.ids().iter().for_each(|id| self.window.push(Kind::System, *id));
            batch.clone()
        })
    }

    /// Whether `entry` is a member's first FINISH or key change of this epoch, or names a new offender.
    fn is_news(&self, tip: &Tip, entry: &SystemEntry) -> bool {
        match entry {
            SystemEntry::Finish(issued) => {
                issued.member(&self.epoch).is_some_and(|member| !tip.finishers.contains(member))
            }
            SystemEntry::Evidence(evidence) => {
                self.offences(evidence).iter().any(|offence| !tip.register.is_convicted(offence))
            }
            SystemEntry::KeyChange(issued, counter, key) => {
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

    /// Applies an entry that is in the log.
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
            SystemEntry::KeyChange(issued, counter, key) => {
                Arc::make_mut(&mut tip.register).keys.insert(issued.validator, (*counter, **key));
            }
        }
    }

    fn offences(&self, evidence: &Evidence) -> Vec<(Epoch, ValidatorId)> {
        let Some(epoch) = self.liable(evidence.epoch()) else { return Vec::new() };
        let ids = evidence.accused().into_iter().filter_map(|member| epoch.committee().id(member));
        ids.map(|id| (epoch.number(), *id)).collect()
    }

    /// Whether this is a system entry that can change nothing, now or in a later epoch.
    pub fn is_spent(&self, batch: &Batch) -> bool {
        let useful = |entry: SystemEntry| {
            entry.epoch() > self.epoch.number() || self.is_news(&self.certified, &entry)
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
