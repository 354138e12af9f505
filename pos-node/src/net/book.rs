//! The address book: where each known peer was last seen, and when to dial those that are missing.
//!
//! The addresses are saved in `peers.json`, so that nodes which all restart at once find each other even
//! if their bootstrap nodes are gone. Nothing else depends on that file.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::{path::PathBuf, time::Duration};

use certify::ValidatorId;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{error::Error, files};

const VERSION: u32 = 1;
const FIRST_REDIAL_DELAY: Duration = Duration::from_millis(100);
const MAX_REDIAL_DELAY: Duration = Duration::from_secs(2);
pub(super) const MAX_ADDRESSES_PER_PEER: usize = 3;
/// A peer's change of address is saved after this long, so that a peer cannot keep the disk busy by changing it all the
/// time. Its first address is saved at once.
const SAVE_DELAY: Duration = Duration::from_secs(1);

/// The contents of `peers.json`.
#[derive(Default, Serialize, Deserialize)]
struct Saved {
    version: u32,
    peers: BTreeMap<ValidatorId, Vec<SocketAddr>>,
}

pub(super) struct AddressBook {
    path: PathBuf,
    saved: Saved,
    /// When to write the file, if `saved` differs from it.
    next_save: Option<Instant>,
    /// The known peers that are not connected.
    missing: BTreeMap<ValidatorId, Backoff>,
}

struct Backoff {
    next_try: Instant,
    tries: u32,
}

/// A missing peer that should be dialled now.
pub(super) struct Redial {
    pub id: ValidatorId,
    /// How often it has been tried since it went missing.
    pub tries: u32,
}

impl AddressBook {
    /// A file that is missing or damaged counts as empty. One of a later version is an error, so that
    /// it is not overwritten.
    pub fn open(path: PathBuf) -> Result<Self, Error> {
        let text = files::read_text(&path).unwrap_or_default();
        if let Some(version) = files::version_of_json(&text).filter(|version| *version != VERSION) {
            let remedy = "remove the file, or use the binary that wrote it";
            return Err(Error::file(
                path,
                format!("format version {version} is unknown; {remedy}"),
            ));
        }
        let mut saved =
            Saved { version: VERSION, ..serde_json::from_str(&text).unwrap_or_default() };
        saved.peers.values_mut().for_each(|addresses| addresses.truncate(MAX_ADDRESSES_PER_PEER));
        Ok(Self { path, saved, next_save: None, missing: BTreeMap::new() })
    }

    /// The addresses at which a peer has been seen, newest first.
    pub fn addresses(&self, id: &ValidatorId) -> &[SocketAddr] {
        self.saved.peers.get(id).map_or(&[], Vec::as_slice)
    }

    pub fn ips(&self) -> BTreeSet<IpAddr> {
        self.saved.peers.values().flatten().map(SocketAddr::ip).collect()
    }

    /// Notes the address of a peer that is connected. What others say of a peer is never saved.
    pub fn learn(&mut self, id: ValidatorId, address: SocketAddr) {
        let addresses = self.saved.peers.entry(id).or_default();
        if addresses.first() != Some(&address) {
            let delay = if addresses.is_empty() { Duration::ZERO } else { SAVE_DELAY };
            addresses.retain(|other| *other != address);
            addresses.insert(0, address);
            addresses.truncate(MAX_ADDRESSES_PER_PEER);
            self.save_within(delay);
        }
    }

    /// Forgets every peer that is not `wanted`. Returns the forgotten peers that had an address.
    pub fn keep_only(&mut self, wanted: impl Fn(&ValidatorId) -> bool) -> Vec<ValidatorId> {
        self.missing.retain(|id, _| wanted(id));
        let gone: Vec<_> =
            self.saved.peers.extract_if(.., |id, _| !wanted(id)).map(|(id, _)| id).collect();
        if !gone.is_empty() {
            self.save_within(Duration::ZERO);
        }
        gone
    }

    pub fn mark_missing(&mut self, id: ValidatorId) {
        let next_try = Instant::now() + jitter(FIRST_REDIAL_DELAY);
        self.missing.entry(id).or_insert(Backoff { next_try, tries: 0 });
    }

    pub fn mark_connected(&mut self, id: &ValidatorId) {
        self.missing.remove(id);
    }

    /// When a peer is next to be dialled, or the file to be saved.
    pub fn deadline(&self) -> Option<Instant> {
        self.missing.values().map(|backoff| backoff.next_try).chain(self.next_save).min()
    }

    /// Returns the peers to dial now, by rising id, and doubles the delay before each is tried again.
    pub fn take_due(&mut self) -> Vec<Redial> {
        let now = Instant::now();
        let mut due = Vec::new();
        for (id, backoff) in self.missing.iter_mut().filter(|(_, it)| it.next_try <= now) {
            due.push(Redial { id: *id, tries: backoff.tries });
            let delay = FIRST_REDIAL_DELAY * (2 << backoff.tries.min(8));
            backoff.next_try = now + jitter(delay.min(MAX_REDIAL_DELAY));
            backoff.tries = backoff.tries.saturating_add(1);
        }
        due
    }

    fn save_within(&mut self, delay: Duration) {
        let due = Instant::now() + delay;
        self.next_save = Some(self.next_save.map_or(due, |earlier| earlier.min(due)));
    }

    pub fn save_if_due(&mut self) {
        if self.next_save.take_if(|due| *due <= Instant::now()).is_some() {
            let text = serde_json::to_vec_pretty(&self.saved).expect("plain data encodes");
            files::replace(&self.path, &text, files::PUBLIC)
                .unwrap_or_else(|cause| tracing::warn!("{cause}"));
        }
    }
}

/// A random time from half of `wait` to all of it, so that two nodes do not keep dialling each other at once.
fn jitter(wait: Duration) -> Duration {
    wait / 512 * (257 + files::random().map_or(0, |[byte]| u32::from(byte)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_that_keeps_moving_has_few_addresses_and_causes_few_writes() {
        let folder = tempfile::tempdir().unwrap();
        let open = || AddressBook::open(folder.path().join("peers.json")).unwrap();
        let (mut book, id) = (open(), ValidatorId([1; 32]));
        let at = |port| SocketAddr::from(([127, 0, 0, 1], port));
        for port in 1..=100 {
            book.learn(id, at(port));
            book.save_if_due();
        }
        assert_eq!(open().addresses(&id), [at(1)]);
        tokio::time::sleep_until(book.deadline().unwrap()).await;
        book.save_if_due();
        assert_eq!(open().addresses(&id), [at(100), at(99), at(98)]);
    }
}
