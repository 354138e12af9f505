//! A copy of the signer's record, outside the data folder.
//!
//! The record itself is in the write-ahead log, so that one sync covers a step. But then whatever loses the end
//! of that log loses both. This copy is written after each sync and before anything is sent, and tells that the
//! data is damaged, older than it was, or gone. It is one sector: a line that names its version, a postcard
//! value, zeros, and the CRC-32 of all that.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{collections::BTreeMap, io};

use certify::{Epoch, ValidatorId};
use epoch_compiler::ChainId;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::files::{self, at};

const NAME: &[u8] = b"pos-signer-";
const VERSION: &[u8] = b"1\n";
const SIZE: usize = 512;

/// The whole file, from when the keys are made until the node first runs. Keys without it may have signed. It names
/// them, since a backup of others may be copied over them.
pub(super) fn unused(id: &ValidatorId) -> Vec<u8> {
    format!("pos-signer-1 unused {id}\n").into()
}

/// Whose signatures a folder keeps track of.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub id: ValidatorId,
    pub chain: ChainId,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Signed {
    pub owner: Owner,
    /// The last frame of the write-ahead log that was durable.
    pub serial: u64,
    /// What an operator last gave to `sign-from`.
    pub sign_from: Epoch,
    /// The values of the signer's table, by their numbers.
    pub slots: BTreeMap<u64, Vec<u8>>,
}

pub(super) struct SignerFile {
    file: File,
    path: PathBuf,
    pub signed: Signed,
}

impl Signed {
    /// `None` if the file is missing or damaged.
    pub fn read(path: &Path) -> Result<Option<Self>, Error> {
        let bytes = match fs::read(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(at(path)).map_err(Error::Disk)?,
        };
        // A later version may have another checksum, so the version comes first.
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
        let file = OpenOptions::new().write(true).open(path).map_err(at(path))?;
        Ok(Self { file, path: path.into(), signed })
    }

    /// It survives the process at once, and the machine once the system writes it back or it is synced.
    pub fn write(&mut self) -> io::Result<()> {
        self.file.write_all_at(&self.signed.encode()?, 0).map_err(at(&self.path))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data().map_err(at(&self.path))
    }
}
