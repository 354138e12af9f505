//! Saves: records of a state in mid-epoch, from which a reboot goes on instead of replaying the whole epoch.
//!
//! The chain and the inner protocol's instance each write their own. This module says when one is due, and how it is stored.
//! Both depend on *work*, which is roughly what a replay costs, in bytes of batches that take as long to read and hash.

use certify::EpochId;
use log_core::{Digest, Hasher};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Disk, Key, Records};
use crate::Error;

/// The work between two saves of a small state. Replaying it takes about a tenth of a second.
pub(crate) const DEFAULT_SAVE_INTERVAL: u64 = 64 << 20;
/// The work of one input to the protocol or of one segment, apart from its bytes.
pub(crate) const WORK_PER_ITEM: u64 = 32 << 10;
/// The work between two saves is at least this many times the size of the first, so saving a large state stays a small
/// part of all work.
const WORK_PER_SAVED_BYTE: u64 = 8;

/// When the next save is due.
#[derive(Default)]
pub(crate) struct SaveSchedule {
    /// The work since the last save.
    pub work: u64,
    /// The size of the last save.
    size: usize,
}

impl SaveSchedule {
    /// The schedule right after a save of this `size`.
    pub fn after(size: usize) -> Self {
        Self { work: 0, size }
    }

    pub fn is_due(&self, interval: u64) -> bool {
        self.work >= interval.max(WORK_PER_SAVED_BYTE * self.size as u64)
    }
}

/// One kind of save, in one epoch.
pub(crate) struct SaveFormat {
    pub version: u32,
    pub epoch: EpochId,
}

/// No quorum has certified a save, so it carries a digest that ties it to its epoch and its key.
#[derive(Serialize, Deserialize)]
struct Sealed {
    version: u32,
    digest: Digest,
    #[serde(with = "log_core::bytes")]
    body: Vec<u8>,
}

impl SaveFormat {
    /// Writes a save, and returns its size.
    pub fn write(&self, key: Key, value: &impl Serialize, disk: &mut Disk) -> Result<usize, Error> {
        let body = postcard::to_stdvec(value).map_err(|_| Error::Unencodable)?;
        let sealed = Sealed { version: self.version, digest: self.digest(key, &body), body };
        disk.write(key, &sealed).map(|()| sealed.body.len())
    }

    /// The save under `key`, with its size. `None` if it is missing, damaged, or of another version or epoch.
    pub fn read<T: DeserializeOwned>(
        &self,
        key: Key,
        store: &dyn Records,
    ) -> Result<Option<(T, usize)>, Error> {
        let fits =
            |it: &Sealed| it.version == self.version && it.digest == self.digest(key, &it.body);
        let Some(Sealed { body, .. }) = store.read_if(key, fits)?.intact() else { return Ok(None) };
        Ok(postcard::from_bytes(&body).ok().map(|value| (value, body.len())))
    }

    fn digest(&self, key: Key, body: &[u8]) -> Digest {
        Hasher::new("save").digest(&self.epoch.0).bytes(&key.to_bytes()).bytes(body).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_state_is_saved_less_often() {
        let is_due = |size, work| SaveSchedule { work, size }.is_due(1000);
        assert_eq!([is_due(10, 999), is_due(10, 1000)], [false, true]);
        assert_eq!([is_due(500, 3999), is_due(500, 4000)], [false, true]);
    }
}
