//! Paused messages that have been moved out of memory.
//!
//! The protocol may pause any message, and the host cannot tell beforehand. So a light member could pin a largest message
//! in memory for a whole epoch. Once paused messages take too much room, those of a member that is over its share are
//! *parked* on disk, and its streams wait. When the protocol resumes that sender they are delivered again, at the
//! member's expense. To the protocol this looks like a slow link.
//!
//! Parking and unparking are journalled, so a replay writes the records since the last save again. The earlier ones are part
//! of that save, so they stay on disk after they have been delivered, until a save finds nothing parked.

use std::collections::{BTreeMap, VecDeque};

use certify::Epoch;
use serde::{Deserialize, Serialize};
use stake::{MemberIndex, PermissionedId};

use crate::storage::{Disk, Spilled};
use crate::{Error, Key, wire::Envelope};

/// The paused messages from one id of a peer to one local id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Lane {
    pub from: PermissionedId,
    pub to: PermissionedId,
}

#[derive(Clone, Serialize, Deserialize)]
struct Message {
    serial: u64,
    /// The size of its envelope and of each different batch that it names.
    size: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Parked {
    epoch: Epoch,
    members: BTreeMap<MemberIndex, BTreeMap<Lane, VecDeque<Message>>>,
    next_serial: u64,
    /// What `next_serial` was at the last save.
    first_unsaved: u64,
}

impl Parked {
    pub fn new(epoch: Epoch) -> Self {
        Self { epoch, members: BTreeMap::new(), next_serial: 0, first_unsaved: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn save(&mut self) -> Self {
        self.first_unsaved = self.next_serial;
        self.clone()
    }

    /// Removes every record if nothing is parked. Call it only right after a save has been written.
    pub fn remove_delivered(&self, disk: &mut Disk) -> Result<(), Error> {
        if self.is_empty() && self.next_serial > 0 {
            disk.remove(self.key(0)..=self.key(u64::MAX))?;
        }
        Ok(())
    }

    /// The members that have parked messages.
    pub fn members(&self) -> impl Iterator<Item = MemberIndex> {
        self.members.keys().copied()
    }

    /// Each of this member's lanes, with the most that delivering its first message can cost.
    pub fn lanes(&self, member: MemberIndex) -> impl Iterator<Item = (Lane, usize)> {
        let lanes = self.members.get(&member).into_iter().flatten();
        lanes.filter_map(|(lane, messages)| Some((*lane, messages.front()?.size)))
    }

    /// Parks a message in front of the others of its lane.
    pub fn push_front(
        &mut self,
        member: MemberIndex,
        lane: Lane,
        envelope: &Envelope,
        size: usize,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        let serial = self.next_serial;
        self.next_serial += 1;
        let messages = self.members.entry(member).or_default().entry(lane).or_default();
        messages.push_front(Message { serial, size });
        disk.write(self.key(serial), envelope)
    }

    /// Takes the first message of a lane. `None` if it has none, or if that one is part of a save and is damaged.
    pub fn pop_front(
        &mut self,
        member: MemberIndex,
        lane: Lane,
        disk: &mut Disk,
    ) -> Result<Option<Envelope>, Error> {
        let Some(lanes) = self.members.get_mut(&member) else { return Ok(None) };
        let Some(message) = lanes.get_mut(&lane).and_then(VecDeque::pop_front) else {
            return Ok(None);
        };
        lanes.retain(|_, messages| !messages.is_empty());
        if lanes.is_empty() {
            self.members.remove(&member);
        }
        let key = self.key(message.serial);
        let envelope = disk.store().read(key)?.intact();
        if message.serial < self.first_unsaved {
            return Ok(envelope);
        }
        let envelope = envelope.ok_or(Error::Damaged(key))?;
        disk.remove(key..=key).map(|()| Some(envelope))
    }

    fn key(&self, serial: u64) -> Key {
        Spilled::Parked(serial).key(self.epoch)
    }
}
