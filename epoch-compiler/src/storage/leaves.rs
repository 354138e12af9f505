//! Leaves: the ids of the log's entries, stored apart from their payloads.
//!
//! The filter's window is rebuilt from them, inclusion proofs are made from them, and a snapshot includes the last W.

mod merged;

use log_core::{Digest, Frontier, Kind};
use serde::{Deserialize, Serialize};

use super::{Disk, Key, Records, Table};
use crate::Error;
pub(crate) use merged::Merger;

/// The ids and kinds of consecutive entries of the log. A stored run has at least one entry.
#[derive(Serialize, Deserialize)]
pub(crate) struct Leaves {
    /// The frontier of the log before these entries.
    pub before: Frontier,
    /// The position just after the last transaction before these entries, or zero if there is none.
    pub horizon: u64,
    /// The indices of the system entries within this run, in rising order.
    systems: Vec<u32>,
    #[serde(with = "log_core::bytes")]
    ids: Vec<u8>,
}

pub(crate) fn key(end: u64) -> Key {
    Key::at(Table::Leaves, end, 0)
}

impl Leaves {
    pub fn new(
        before: Frontier,
        horizon: u64,
        entries: impl Iterator<Item = (Kind, Digest)>,
    ) -> Self {
        let (mut systems, mut ids) = (Vec::new(), Vec::new());
        for ((kind, id), place) in entries.zip(0..) {
            systems.extend((kind == Kind::System).then_some(place));
            ids.extend_from_slice(&id.0);
        }
        Self { before, horizon, systems, ids }
    }

    /// The run that ends at this position, if it is there.
    pub fn read(store: &dyn Records, end: u64) -> Result<Option<Self>, Error> {
        Self::read_at(store, key(end))
    }

    fn read_at(store: &dyn Records, key: Key) -> Result<Option<Self>, Error> {
        let fits = |leaves: &Self| leaves.is_well_formed() && leaves.end() == key.number;
        Ok(store.read_if(key, fits)?.intact())
    }

    pub fn require(store: &dyn Records, end: u64) -> Result<Self, Error> {
        Self::read(store, end)?.ok_or(Error::Damaged(key(end)))
    }

    /// Stores the run under the position at which it ends. Does nothing if it has no entries.
    pub fn write(&self, disk: &mut Disk) -> Result<(), Error> {
        if self.len() == 0 { Ok(()) } else { disk.write(key(self.end()), self) }
    }

    /// Whether this could be a run of some log: it is not empty, and has no stray bytes or indices.
    pub fn is_well_formed(&self) -> bool {
        self.len() > 0
            && self.ids.len().is_multiple_of(size_of::<Digest>())
            && self.horizon <= self.start()
            && self.systems.is_sorted_by(|a, b| a < b)
            && self.systems.last().is_none_or(|last| (*last as usize) < self.len())
    }

    /// The same entries in runs of at most `max`, oldest first.
    pub fn split(&self, max: usize) -> Vec<Self> {
        let (mut before, mut horizon) = (self.before.clone(), self.horizon);
        let mut runs = Vec::new();
        for run in self.entries().collect::<Vec<_>>().chunks(max) {
            runs.push(Self::new(before.clone(), horizon, run.iter().copied()));
            if let Some(last) = run.iter().rposition(|(kind, _)| *kind == Kind::Client) {
                horizon = before.len() + last as u64 + 1;
            }
            before.extend(run.iter().map(|(_, id)| *id));
        }
        runs
    }

    pub fn len(&self) -> usize {
        self.ids.len() / size_of::<Digest>()
    }

    pub fn start(&self) -> u64 {
        self.before.len()
    }

    fn end(&self) -> u64 {
        self.start() + self.len() as u64
    }

    pub fn ids(&self) -> impl Iterator<Item = Digest> {
        self.ids.as_chunks().0.iter().copied().map(Digest)
    }

    pub fn entries(&self) -> impl Iterator<Item = (Kind, Digest)> {
        let mut systems = self.systems.iter().peekable();
        self.ids().zip(0..).map(move |(id, place)| {
            (systems.next_if_eq(&&place).map_or(Kind::Client, |_| Kind::System), id)
        })
    }
}
