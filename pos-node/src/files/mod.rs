//! The node's way to its files: the [`layer`] that every write goes through, and helpers for small
//! files such as keys and `peers.json`.
//!
//! A small file is written under a temporary name, synced and then renamed, so a crash never leaves
//! half of one. Errors name the file, since an operator has to act on them.

mod layer;
mod real;
#[cfg(test)]
pub(crate) mod simulated;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::error::Error;
pub(crate) use layer::{Access, File, system};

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
    at(path)(io::Error::new(ErrorKind::InvalidData, reason.to_string()))
}

pub(crate) fn exists(path: &Path) -> bool {
    system().metadata(path).is_ok()
}

/// The name that a file has until it is complete.
pub(crate) fn temporary(path: &Path) -> PathBuf {
    path.with_added_extension("tmp")
}

/// Writes a file durably, in place of any that is there.
pub(crate) fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let temporary = temporary(path);
    let write = || {
        let file = system().open(&temporary, Access::Overwrite { mode })?;
        file.write_all_at(bytes, 0)?;
        file.fsync()?;
        system().rename(&temporary, path)
    };
    write().map_err(at(path))?;
    fsync_parent(path)
}

/// Writes a file durably, and fails if it exists already.
pub(crate) fn create(path: &Path, bytes: &[u8], mode: u32) -> Result<(), Error> {
    if exists(path) {
        return Err(Error::file(path, "exists already, and is not overwritten"));
    }
    replace(path, bytes, mode).map_err(|cause| Error::file(path, cause.kind()))
}

/// Overwrites a secret and removes it, durably.
pub(crate) fn wipe(path: &Path) -> io::Result<()> {
    let wipe = || {
        system().set_mode(path, SECRET)?;
        let file = system().open(path, Access::Update)?;
        file.write_all_at(&vec![0; file.len()? as usize], 0)?;
        file.fsync()?;
        system().remove(path)
    };
    wipe().map_err(at(path))?;
    fsync_parent(path)
}

/// Removes the file if it is all zeros, which means that a crash interrupted [`wipe`].
pub(crate) fn finish_wiping(path: &Path) -> io::Result<()> {
    let bytes = system().read(path, MAX_TEXT_BYTES).map(zeroize::Zeroizing::new);
    let wiped = bytes.is_ok_and(|bytes| !bytes.is_empty() && bytes.iter().all(|byte| *byte == 0));
    if wiped { wipe(path) } else { Ok(()) }
}

/// Makes a folder and its missing parents, durably. The error does not name the folder.
pub(crate) fn create_folder(path: &Path) -> io::Result<()> {
    // An empty path stands for the current folder.
    let is_folder = || system().metadata(&path.join(".")).is_ok_and(|found| found.is_folder);
    let existed = is_folder();
    if !existed {
        if parent(path) != path {
            create_folder(parent(path))?;
        }
        // Another process may make the same folder meanwhile.
        system().create_folder(path).or_else(|cause| is_folder().then_some(()).ok_or(cause))?;
    }
    // A folder that exists is synced too, since whoever made it may not have done so. But its parent
    // may be one that this user cannot read, or lie on a file system that takes no writes.
    let refusals =
        [ErrorKind::PermissionDenied, ErrorKind::ReadOnlyFilesystem, ErrorKind::InvalidInput];
    match fsync_parent(path) {
        Err(cause) if existed && refusals.contains(&cause.kind()) => Ok(()),
        synced => synced,
    }
}

/// Syncs the folder that holds `path`, which makes the creation or removal of `path` durable.
#[track_caller]
pub(crate) fn fsync_parent(path: &Path) -> io::Result<()> {
    system().fsync_folder(parent(path)).map_err(at(parent(path)))
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Up to `limit` bytes from the start of a file, or `None` if there is no such file.
pub(crate) fn read_if_present(path: &Path, limit: u64) -> io::Result<Option<Vec<u8>>> {
    match system().read(path, limit) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some).map_err(at(path)),
    }
}

/// The text of a UTF-8 file, without any byte-order mark.
pub(crate) fn read_text(path: &Path) -> Result<String, Error> {
    let bytes =
        system().read(path, MAX_TEXT_BYTES + 1).map_err(|cause| Error::file(path, cause))?;
    if bytes.len() as u64 > MAX_TEXT_BYTES {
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
