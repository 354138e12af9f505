//! Saving the instance in mid-epoch, so that a reboot replays only the journal since then.
//!
//! A save holds all that a replay of the journal up to it would have rebuilt. The writes come in this order, so that any
//! prefix of them leaves either the old save with its journal, or the new one:
//!
//! 1. the batches that the save names, and the older unacknowledged messages;
//! 2. the save, under a key of its own;
//! 3. the removal of the journal's records and of the old save;
//! 4. the removal of the messages and batches that nothing needs any more.

use std::{collections::BTreeMap, time::Duration};

use certify::{EpochCommittee, Sequence};
use log_core::{Batch, Digest, Hasher};
use quit_enhance::Saved;
use serde::{Deserialize, Serialize};
use stake::PermissionedId;

use super::{Plan, instance::Instance, journal::Journal, keys, parked::Parked};
use crate::batches::{BatchStore, SavedPool};
use crate::chain::{Chain, SavedDraft};
use crate::net::streams::SavedStreams;
use crate::storage::{SaveFormat, SaveSchedule};
use crate::{Damage, Error, StakeFunction, io::Io};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Save {
    age: Duration,
    /// The digest of the protocol's outputs so far.
    outputs: Digest,
    /// For each local id, the checkpoint of its last decision.
    decided: BTreeMap<PermissionedId, Sequence>,
    /// The log's last checkpoint. The decisions up to it are in no draft, so they cannot be drafted again.
    certified: Sequence,
    engine: Saved,
    streams: SavedStreams,
    parked: Parked,
    unfinished: Unfinished,
    /// As it is stored, the fields above have an empty batch in place of each of these.
    batches: Vec<Digest>,
}

/// What was on its way through the protocol into the log, as the pool and the chain knew it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Unfinished {
    pub pool: SavedPool,
    pub drafts: Vec<SavedDraft>,
}

impl Save {
    fn visit(&mut self, visit: &mut dyn FnMut(&mut Batch)) {
        self.engine.visit(visit);
        self.unfinished.pool.visit(visit);
        self.unfinished.drafts.iter_mut().for_each(|draft| draft.visit(visit));
    }
}

fn format(epoch: &EpochCommittee) -> SaveFormat {
    SaveFormat { version: VERSION, epoch: epoch.id() }
}

/// The running digest of the outputs after a save. A hasher's state cannot be stored, so a new one starts at each save.
fn outputs_after(save: &Save) -> Hasher {
    let mut hasher = Hasher::new("outputs after a save");
    hasher.digest(&save.outputs);
    hasher
}

impl Instance {
    /// Restores the protocol from its last save, or starts it afresh if there is none. The journal is left at the first
    /// record that must be replayed.
    pub fn open<S: StakeFunction>(
        plan: &Plan,
        chain: &Chain<S>,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<Result<(Self, Unfinished), Damage>, Error> {
        let mut journal = match Journal::open(chain.epoch.number(), &io.disk)? {
            Ok(journal) => journal,
            Err(damage) => return Ok(Err(damage)),
        };
        let read = |key| format(&chain.epoch).read(key, io.disk.store());
        let opened = match journal.find_save(&io.disk, read)? {
            Err(damage) => Err(damage),
            Ok(Some(save)) => Self::restore(save, journal, plan, chain, batches, io)?,
            Ok(None) => {
                let (setups, checks) = keys::setups(chain, &plan.roster, &plan.seats);
                let engine = plan.protocol.start(setups);
                Ok((
                    Self::new(engine, checks, journal, plan, chain, io.clock.now),
                    Unfinished::default(),
                ))
            }
        };
        if let Ok((instance, _)) = &opened {
            instance.streams.remove_unsaved(&mut io.disk)?;
        }
        Ok(opened)
    }

    fn restore<S: StakeFunction>(
        (mut save, size): (Save, usize),
        journal: Journal,
        plan: &Plan,
        chain: &Chain<S>,
        batches: &mut BatchStore,
        io: &Io,
    ) -> Result<Result<(Self, Unfinished), Damage>, Error> {
        if chain.sequence() < save.certified {
            return Ok(Err(Damage::ShortLog { found: chain.sequence(), expected: save.certified }));
        }
        let mut kept = batches.of_epoch(chain.epoch.number());
        let mut named = match kept.read_for_restore(&save.batches, &io.disk)? {
            Ok(named) => named.into_iter(),
            Err(damage) => return Ok(Err(damage)),
        };
        save.visit(&mut |hole| *hole = named.next().unwrap_or_default());
        let (setups, checks) = keys::setups(chain, &plan.roster, &plan.seats);
        let Some(engine) = plan.protocol.restore(setups, &save.engine) else {
            return Ok(Err(Damage::NotRestored));
        };
        let mut instance = Self::new(engine, checks, journal, plan, chain, io.clock.now);
        instance.outputs = outputs_after(&save);
        instance.earlier_age = save.age;
        instance.decided = save.decided;
        instance.streams.resume(save.streams);
        instance.parked = save.parked;
        instance.schedule = SaveSchedule::after(size);
        Ok(Ok((instance, save.unfinished)))
    }

    /// Saves the instance and cuts the journal, if a replay would now take at least `interval` of work and the protocol
    /// can save. Every decision must have been drafted.
    pub fn save_if_due<S: StakeFunction>(
        &mut self,
        interval: u64,
        chain: &Chain<S>,
        batches: &mut BatchStore,
        io: &mut Io,
    ) -> Result<(), Error> {
        self.schedule.work += self.view(batches).take_traffic() as u64;
        let is_due = self.schedule.is_due(interval) && self.events.is_empty();
        let Some(key) = self.journal.key_for_save().filter(|_| is_due) else { return Ok(()) };
        self.schedule.work = 0;
        let Some(engine) = self.engine.save() else { return Ok(()) };
        let mut save = Save {
            age: self.age(io.clock.now),
            outputs: self.outputs(),
            decided: self.decided.clone(),
            certified: chain.sequence(),
            engine,
            streams: self.streams.save(&mut io.disk)?,
            parked: self.parked.save(),
            unfinished: Unfinished { pool: batches.save_pool(), drafts: chain.save_drafts() },
            batches: Vec::new(),
        };
        let (mut kept, mut named) = (self.view(batches), Vec::new());
        save.visit(&mut |batch| named.push(std::mem::take(batch)));
        save.batches = named.iter().map(Batch::digest).collect();
        kept.keep_for_save(&named, &mut io.disk)?;

        self.schedule = SaveSchedule::after(format(&self.epoch).write(key, &save, &mut io.disk)?);
        self.outputs = outputs_after(&save);

        self.journal.cut(&mut io.disk)?;
        self.streams.remove_acknowledged(&mut io.disk)?;
        self.parked.remove_delivered(&mut io.disk)?;
        let in_messages = self.streams.named_batches().filter(|_| self.parked.is_empty());
        kept.note_save(&save.batches, in_messages, &mut io.disk)
    }
}
