//! The error for a run that cannot start or cannot be written out. A run that fails a check is not an error: it
//! returns a `Report` that says so.

use std::path::PathBuf;

use epoch_compiler::GenesisError;
use stake_file::internal::printable_lines;

/// Why a run cannot start, or cannot be written out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum InputError {
    /// A setting has a value that cannot be used.
    #[error("--{flag}: {reason}")]
    Setting {
        /// The setting, as its flag is named.
        flag: &'static str,
        /// What is wrong with it.
        reason: String,
    },
    /// A file cannot be read, understood or written.
    #[error("{}: {reason}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// The settings make no chain.
    #[error(transparent)]
    Genesis(#[from] GenesisError),
}

impl InputError {
    #[doc(hidden)]
    pub fn setting(flag: &'static str, reason: impl ToString) -> Self {
        Self::Setting { flag, reason: reason.to_string() }
    }

    #[doc(hidden)]
    pub fn file(path: impl Into<PathBuf>, reason: impl ToString) -> Self {
        // A parser may quote the file.
        Self::File { path: path.into(), reason: printable_lines(&reason.to_string()) }
    }
}

impl From<stake_file::Error> for InputError {
    fn from(error: stake_file::Error) -> Self {
        match error {
            stake_file::Error::File { path, reason } => Self::File { path, reason },
            other => Self::setting("stake", other),
        }
    }
}
