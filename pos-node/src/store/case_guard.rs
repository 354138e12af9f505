//! Notices when the data folder has lost what this node said about a fork.
//!
//! A *case* is a node's records about one forked epoch. A member may testify and assent only once in each case, and
//! only [`Table::Cases`] remembers that it has. So each write to that table also updates a *guard*, which holds a
//! digest of the table. The guard is a record of the signer's table, and so is copied to `signer.record` before
//! anything is sent. If the cases do not match the guard at a start, the node signs nothing about their epochs. The
//! guard is left as it is, so the node can sign again once the right data folder is put back.
//!
//! The record is a version byte, a postcard [`Guard`], and the CRC-32 of both (big-endian).

use std::collections::BTreeMap;
use std::{io, ops::RangeInclusive, sync::Arc};

use certify::Epoch;
use epoch_compiler::{Key, Records, Table};
use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize};

use super::REPAIR;
use crate::files;

const VERSION: u8 = 1;

/// Where the guard is stored. It cannot collide with the validator's own records, which have low numbers.
pub(super) const KEY: Key = Key { table: Table::Signer, number: u64::MAX, part: Digest([0; 32]) };

#[derive(Serialize, Deserialize)]
struct Guard {
    /// The cases of earlier epochs are closed or lost, so the node must sign nothing about those epochs.
    first: Epoch,
    /// The last epoch that has had a case.
    last: Epoch,
    /// A digest of the records of the cases from `first` to `last`.
    digest: Digest,
}

/// The records of the cases in which this node may still sign.
pub(super) struct CaseGuard {
    first: Epoch,
    /// The digest of each record, from the epoch `first` on.
    records: BTreeMap<Key, Digest>,
}

impl Default for CaseGuard {
    fn default() -> Self {
        Self { first: Epoch(1), records: BTreeMap::new() }
    }
}

impl CaseGuard {
    /// Checks the cases in `store` against its guard. Also returns the last epoch whose case is lost, if any is.
    pub fn load(store: &dyn Records) -> io::Result<(Self, Option<Epoch>)> {
        let mut cases = Self::default();
        for key in store.keys(Key::span(Table::Cases, 0..=u64::MAX))? {
            if let Some(value) = store.get(&key)? {
                cases.put(key, &value);
            }
        }
        let Some(guard) = store.get(&KEY)? else { return Ok((cases, None)) };
        let guard = Guard::decode(&guard)?;
        cases.start_at(guard.first);
        if cases.digest(guard.last) == guard.digest {
            return Ok((cases, None));
        }
        cases.start_at(Epoch(guard.last.0.saturating_add(1)));
        Ok((cases, Some(guard.last)))
    }

    /// The first epoch that the node may sign in, or about.
    pub fn sign_from(&self) -> Epoch {
        self.first
    }

    pub fn has_open_case(&self) -> bool {
        !self.records.is_empty()
    }

    /// Notes a write to the cases. Returns whether the guard has changed.
    pub fn put(&mut self, key: Key, value: &[u8]) -> bool {
        let guarded = key.number >= self.first.0;
        if guarded {
            self.records.insert(key, Hasher::new("case record").bytes(value).finish());
        }
        guarded
    }

    /// Notes a removal from the cases. Returns whether the guard has changed.
    pub fn remove(&mut self, range: &RangeInclusive<Key>) -> bool {
        let removed = self.records.extract_if(.., |key, _| range.contains(key));
        let Some(epoch) = removed.map(|(key, _)| key.number).max() else { return false };
        // A case is removed once the chain has left its epoch behind. A restored backup could take the node
        // back to that epoch with no memory of the case, so it must never sign about the epoch again.
        if !self.records.keys().any(|key| key.number == epoch) {
            self.start_at(Epoch(epoch.saturating_add(1)));
        }
        true
    }

    /// The value to store under [`KEY`].
    pub fn encode(&self) -> io::Result<Arc<[u8]>> {
        let last = Epoch(self.records.last_key_value().map_or(0, |(key, _)| key.number));
        let guard = Guard { first: self.first, last, digest: self.digest(last) };
        let mut bytes = postcard::to_extend(&guard, vec![VERSION]).map_err(io::Error::other)?;
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        Ok(bytes.into())
    }

    fn start_at(&mut self, first: Epoch) {
        self.first = first;
        self.records.retain(|key, _| key.number >= first.0);
    }

    fn digest(&self, last: Epoch) -> Digest {
        let mut hasher = Hasher::new("cases");
        for (key, digest) in self.records.iter().take_while(|(key, _)| key.number <= last.0) {
            hasher.bytes(&key.to_bytes()).digest(digest);
        }
        hasher.finish()
    }
}

impl Guard {
    fn decode(bytes: &[u8]) -> io::Result<Self> {
        let unusable =
            |reason| io::Error::new(io::ErrorKind::InvalidData, format!("{KEY}: {reason}"));
        let intact = bytes
            .split_last_chunk()
            .filter(|(body, crc)| crc32fast::hash(body).to_be_bytes() == **crc);
        let guard = match intact {
            Some(([VERSION, value @ ..], _)) => postcard::from_bytes(value).ok(),
            Some(([version, ..], _)) => return Err(unusable(files::unknown_version(version))),
            _ => None,
        };
        guard.ok_or_else(|| unusable(format!("is damaged; {REPAIR}")))
    }
}
