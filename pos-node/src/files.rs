//! Helpers for the small files in a node's folder, such as keys and `peers.json`.
//!
//! A file is written under a temporary name, synced and then renamed, so a crash never leaves half of
//! one. Errors name the file, since an operator has to act on them.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use crate::error::Error;

/// The mode of a file that only its owner may read.
pub(crate) const SECRET: u32 = 0o600;
/// The mode of a file that anyone may read.
pub(crate) const PUBLIC: u32 = 0o644;
const MAX_TEXT_BYTES: u64 = 256 << 20;

/// For `map_err`: puts the path in front of an error's message.
pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |cause| io::Error::new(cause.kind(), format!("{}: {cause}", path.display()))
}

/// The error for a file that can be read, but whose contents are wrong. Its kind tells
/// [`Error::store`] that the disk is not at fault.
pub(crate) fn unusable(path: &Path, reason: impl ToString) -> io::Error {
    at(path)(io::Error::new(io::ErrorKind::InvalidData, reason.to_string()))
}

/// Writes a file durably, in place of any that is there.
pub(crate) fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let temporary = path.with_added_extension("tmp");
    let write = || {
        let mut file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(mode)
            .open(&temporary)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&temporary, path)
    };
    write().map_err(at(path))?;
    sync_parent(path)
}

/// Writes a file durably, and fails if it exists already.
pub(crate) fn create(path: &Path, bytes: &[u8], mode: u32) -> Result<(), Error> {
    if path.exists() {
        return Err(Error::file(path, "exists already, and is not overwritten"));
    }
    replace(path, bytes, mode).map_err(|cause| Error::file(path, cause.kind()))
}

/// Overwrites a secret and removes it, durably.
pub(crate) fn wipe(path: &Path) -> io::Result<()> {
    let wipe = || {
        fs::set_permissions(path, fs::Permissions::from_mode(SECRET))?;
        let mut file = OpenOptions::new().write(true).open(path)?;
        io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
        file.sync_data()?;
        fs::remove_file(path)
    };
    wipe().map_err(at(path))?;
    sync_parent(path)
}

/// Removes the file if it is all zeros, which means that a crash interrupted [`wipe`].
pub(crate) fn finish_wiping(path: &Path) -> io::Result<()> {
    let bytes = fs::read(path).map(zeroize::Zeroizing::new);
    let wiped = bytes.is_ok_and(|bytes| !bytes.is_empty() && bytes.iter().all(|byte| *byte == 0));
    if wiped { wipe(path) } else { Ok(()) }
}

pub(crate) fn create_folder(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path).map_err(at(path))?;
    sync_parent(path)
}

/// Syncs the folder that holds `path`, which makes the creation or removal of `path` durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(at(folder))
}

/// The text of a UTF-8 file, without any byte-order mark.
pub(crate) fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| Error::file(path, cause))? as u64 > MAX_TEXT_BYTES {
        return Err(Error::file(path, "is over the limit of 256 MiB"));
    }
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let mut text = text.ok_or_else(|| Error::file(path, "is not UTF-8 text; save it as that"))?;
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    Ok(text)
}

pub(crate) fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)?;
    Ok(bytes)
}

/// Reads only the `version` field of a JSON object, so it works on formats that are not known yet.
pub(crate) fn version_of_json(text: &str) -> Option<u32> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: u32,
    }
    serde_json::from_str(text).ok().map(|Versioned { version }| version)
}

/// The message that refuses a file of an unknown version.
pub(crate) fn unknown_version(version: impl std::fmt::Display) -> String {
    format!("format version {version} is unknown; use the binary that wrote it")
}
