//! Why a stake file is refused.

use std::path::PathBuf;

use crate::printable::printable_lines;

/// Why no list of stakes could be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The list of pages is empty.
    #[error("no file is given")]
    NoFile,
    /// A file cannot be read or understood.
    #[error("{}: {reason}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
}

impl Error {
    pub(crate) fn file(path: impl Into<PathBuf>, reason: impl ToString) -> Self {
        // A parser may quote the file, so the reason may hold control characters.
        Self::File { path: path.into(), reason: printable_lines(&reason.to_string()) }
    }
}
