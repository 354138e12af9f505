//! The file `signer.record`: a copy, outside the data folder, of the record of how far the node has signed.
//!
//! The record itself is in the write-ahead log, so whatever loses the end of that log loses the record too. This
//! copy shows that the data is damaged, older than it was, or gone. It is one sector: a line that names its
//! version, a postcard value, zeros, and the CRC-32 of all that.
//!
//! The file is written after each frame of the log is durable. Before a vote for a new checkpoint or a word about a fork leaves
//! the node, it is synced too. The two syncs cannot run at the same time: a power cut could then leave the copy ahead of intact
//! data, and the node would sit out the epoch for nothing.
//!
//! Under a pipeline, the inner protocol's messages do not wait for the second sync, which follows within a tick. So if the power
//! fails *and* the data then loses only frames since the last vote and tick, the loss does not show here. The protocol may
//! then contradict its last messages, which nobody can be slashed for.

use std::path::{Path, PathBuf};
use std::{collections::BTreeMap, io};

use certify::{Epoch, ValidatorId};
use epoch_compiler::ChainId;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::files::{self, Access, File, at};

const NAME: &[u8] = b"pos-signer-";
const VERSION: &[u8] = b"1\n";
const SIZE: usize = 512;

/// The file's contents from when the keys are made until the node first runs. It is the only proof that the keys
/// have never signed. It names the id, because a backup of other, used keys may later be copied into the folder.
pub(super) fn unused(id: &ValidatorId) -> Vec<u8> {
    format!("pos-signer-1 unused {id}\n").into()
}

/// Whether the file says that the keys of `id` have never signed.
pub(super) fn is_unused(path: &Path, id: &ValidatorId) -> Result<bool, Error> {
    Ok(read(path)? == Some(unused(id)))
}

/// It reads one byte more than a sound file has, so that a longer one counts as damaged.
fn read(path: &Path) -> Result<Option<Vec<u8>>, Error> {
    files::read_if_present(path, SIZE as u64 + 1).map_err(Error::Disk)
}

/// The values of the signer's table, by their numbers.
pub(super) type Slots = BTreeMap<u64, Vec<u8>>;

/// Whose signatures a folder keeps track of.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Owner {
    pub id: ValidatorId,
    pub chain: ChainId,
}

/// The file's contents once the node has run.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Signed {
    pub owner: Owner,
    /// The serial number of the last durable frame of the write-ahead log. It can be too low after a power cut,
    /// since the file is not synced for every frame.
    pub serial: u64,
    /// What an operator last gave to `sign-from`.
    pub sign_from: Epoch,
    pub slots: Slots,
}

/// The open file. It is overwritten in place, which is atomic because it is one sector.
pub(super) struct SignerFile {
    file: Box<dyn File>,
    path: PathBuf,
    signed: Signed,
    /// The `slots` that a power cut would leave in the file.
    synced_slots: Slots,
}

impl Signed {
    /// Returns `None` if the file is missing or damaged.
    pub fn read(path: &Path) -> Result<Option<Self>, Error> {
        let Some(bytes) = read(path)? else { return Ok(None) };
        // A later version may have another checksum, so the version is checked first.
        let rest = bytes.strip_prefix(NAME).unwrap_or_default();
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let version = String::from_utf8_lossy(&rest[..digits]);
        if !["", "1"].contains(&&*version) {
            return Err(Error::file(path, files::unknown_version(version)));
        }
        let intact = bytes
            .split_last_chunk()
            .filter(|(body, crc)| crc32fast::hash(body).to_be_bytes() == **crc);
        let value = intact.and_then(|(body, _)| body.strip_prefix(NAME)?.strip_prefix(VERSION));
        Ok(value.and_then(|value| postcard::from_bytes(value).ok()))
    }

    fn encode(&self) -> io::Result<Vec<u8>> {
        let mut bytes =
            postcard::to_extend(self, [NAME, VERSION].concat()).map_err(io::Error::other)?;
        if bytes.len() > SIZE - 4 {
            return Err(io::Error::other("the signer's record does not fit one sector"));
        }
        bytes.resize(SIZE - 4, 0);
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        Ok(bytes)
    }
}

impl SignerFile {
    pub fn create(path: &Path, signed: Signed) -> io::Result<Self> {
        files::replace(path, &signed.encode()?, files::SECRET)?;
        let file = files::system().open(path, Access::Update).map_err(at(path))?;
        Ok(Self { file, path: path.into(), synced_slots: signed.slots.clone(), signed })
    }

    /// Notes that the frame `serial` is durable, and leaves the signer's table as `slots`. It does not wait for the disk.
    pub fn advance(&mut self, serial: u64, slots: Slots) -> io::Result<()> {
        if (serial, &slots) == (self.signed.serial, &self.signed.slots) {
            return Ok(());
        }
        self.signed.serial = serial;
        self.signed.slots = slots;
        self.file.write_all_at(&self.signed.encode()?, 0).map_err(at(&self.path))
    }

    /// If not, nothing has been signed that a power cut would take from the file.
    pub fn has_unsynced_slots(&self) -> bool {
        self.signed.slots != self.synced_slots
    }

    #[track_caller]
    pub fn fsync(&mut self) -> io::Result<()> {
        self.file.fsync().map_err(at(&self.path))?;
        self.synced_slots.clone_from(&self.signed.slots);
        Ok(())
    }
}
