//! The file that a page is written to.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use super::{Page, opening};
use crate::InputError;

/// A path that was found writable before the run. The file is not changed until the page is ready.
pub(crate) struct PageFile(PathBuf);

impl PageFile {
    pub fn claim(path: &Path) -> Result<Self, InputError> {
        let file = Self(path.into());
        file.probe().map_err(|cause| file.refuse(cause))?;
        Ok(file)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn write(&self, page: Page) -> Result<(), InputError> {
        // The run itself may have put another file there.
        let written = self.probe().and_then(|()| fs::write(&self.0, page.render()));
        written.map_err(|cause| self.refuse(cause))
    }

    /// Only an earlier page or an empty file may be replaced.
    fn probe(&self) -> io::Result<()> {
        let found = match fs::metadata(&self.0) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                return File::create_new(&self.0).map(drop).and_then(|()| fs::remove_file(&self.0));
            }
            found => found?,
        };
        if !found.is_file() {
            return Err(io::Error::other("it is a directory or a device, not a file"));
        }
        let (opening, mut start) = (opening().into_string(), Vec::new());
        let file = File::options().read(true).write(true).open(&self.0)?;
        file.take(opening.len() as u64).read_to_end(&mut start)?;
        if start.is_empty() || start == opening.as_bytes() {
            Ok(())
        } else {
            Err(io::Error::other("it exists and is no report; remove it, or give another name"))
        }
    }

    fn refuse(&self, cause: io::Error) -> InputError {
        InputError::setting("report", format!("cannot write {}: {cause}", self.0.display()))
    }
}
