//! Small files, written so that a crash leaves each whole or absent.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use crate::error::Error;

pub(crate) const SECRET: u32 = 0o600;
pub(crate) const PUBLIC: u32 = 0o644;
const MOST_TEXT: u64 = 256 << 20;

/// Names the file in an error.
pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |cause| io::Error::new(cause.kind(), format!("{}: {cause}", path.display()))
}

/// The error for a file that the disk gives as it is, and that cannot be used.
pub(crate) fn unusable(path: &Path, reason: impl ToString) -> io::Error {
    at(path)(io::Error::new(io::ErrorKind::InvalidData, reason.to_string()))
}

/// Writes a file durably, in place of any that is there.
pub(crate) fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let draft = path.with_added_extension("tmp");
    let write = || {
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(mode).open(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    write().map_err(at(path))?;
    sync_parent(path)
}

/// The same, for a file that must not exist yet.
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

/// Removes a file that a crash left overwritten and not removed.
pub(crate) fn finish_wiping(path: &Path) -> io::Result<()> {
    let bytes = fs::read(path).map(zeroize::Zeroizing::new);
    let wiped = bytes.is_ok_and(|bytes| !bytes.is_empty() && bytes.iter().all(|byte| *byte == 0));
    if wiped { wipe(path) } else { Ok(()) }
}

pub(crate) fn create_folder(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path).map_err(at(path))?;
    sync_parent(path)
}

/// Makes the existence of `path`, or its absence, durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(at(folder))
}

/// The text of a UTF-8 file, without any byte-order mark.
pub(crate) fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MOST_TEXT + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| Error::file(path, cause))? as u64 > MOST_TEXT {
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

/// The `version` of a JSON object, whatever else is in it.
pub(crate) fn version_of_json(text: &str) -> Option<u32> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: u32,
    }
    serde_json::from_str(text).ok().map(|Versioned { version }| version)
}

/// Why data of this version is refused.
pub(crate) fn unknown_version(version: impl std::fmt::Display) -> String {
    format!("format version {version} is unknown; use the binary that wrote it")
}
