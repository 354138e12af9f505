//! The queues of messages from paused senders, one *lane* for each sender.
//!
//! [`Context::pause`](crate::Context::pause) starts a lane, and [`Quit`](crate::Quit) delivers from it once the
//! protocol resumes that sender.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::PermissionedId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lanes<M> {
    /// The lane of each sender that is paused or has messages waiting. A lane is empty only after it has been unloaded.
    lanes: BTreeMap<PermissionedId, Lane<M>>,
    resumed: BTreeSet<PermissionedId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Lane<M> {
    messages: VecDeque<(M, usize)>,
    size: usize,
}

impl<M> Lanes<M> {
    pub fn new() -> Self {
        Self { lanes: BTreeMap::new(), resumed: BTreeSet::new() }
    }

    pub fn pause(&mut self, from: PermissionedId, message: M, size: usize) {
        let lane = self.lanes.entry(from).or_insert(Lane { messages: VecDeque::new(), size: 0 });
        lane.messages.push_front((message, size));
        lane.size += size;
        self.resumed.remove(&from);
    }

    pub fn resume(&mut self, from: PermissionedId) {
        if self.lanes.contains_key(&from) {
            self.resumed.insert(from);
        }
    }

    pub fn resume_all(&mut self) {
        self.resumed.extend(self.lanes.keys());
    }

    /// Returns the message for delivery if nothing from its sender is waiting, and otherwise queues it.
    pub fn admit(&mut self, from: PermissionedId, message: M, size: usize) -> Option<M> {
        let Some(lane) = self.lanes.get_mut(&from) else { return Some(message) };
        lane.messages.push_back((message, size));
        lane.size += size;
        None
    }

    /// The next message of a resumed sender, with its size.
    pub fn next(&mut self) -> Option<(PermissionedId, M, usize)> {
        loop {
            let from = *self.resumed.first()?;
            let lane = self.lanes.get_mut(&from)?;
            let next = lane.messages.pop_front();
            if lane.messages.is_empty() {
                self.lanes.remove(&from);
                self.resumed.remove(&from);
            } else {
                lane.size -= next.as_ref().map_or(0, |(_, size)| *size);
            }
            if let Some((message, size)) = next {
                return Some((from, message, size));
            }
        }
    }

    /// Takes the messages out of the lanes of these senders, which stay paused.
    pub fn unload(&mut self, senders: RangeInclusive<PermissionedId>) -> Vec<(PermissionedId, M)> {
        let mut unloaded = Vec::new();
        for (from, lane) in self.lanes.range_mut(senders) {
            lane.size = 0;
            let messages = std::mem::take(&mut lane.messages);
            unloaded.extend(messages.into_iter().map(|(message, _)| (*from, message)));
        }
        unloaded
    }

    pub fn messages_mut(&mut self) -> impl Iterator<Item = &mut M> {
        self.lanes.values_mut().flat_map(|lane| &mut lane.messages).map(|(message, _)| message)
    }

    pub fn sizes(
        &self,
        senders: RangeInclusive<PermissionedId>,
    ) -> impl Iterator<Item = (PermissionedId, usize)> {
        self.lanes.range(senders).map(|(from, lane)| (*from, lane.size))
    }
}
