//! Why a command fails.

use std::{io, net::SocketAddr, path::PathBuf};

use epoch_compiler::GenesisError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("--{flag}: {reason}")]
    Flag { flag: &'static str, reason: String },
    #[error("{}: {reason}", path.display())]
    File { path: PathBuf, reason: String },
    #[error("the genesis cannot be run: {0}")]
    Genesis(#[from] GenesisError),
    #[error("cannot listen on {address}: {reason}")]
    Listen { address: SocketAddr, reason: String },
    #[error(
        "the disk failed: {0}. Nothing that was acknowledged is lost; mend the cause and start the node again"
    )]
    Disk(io::Error),
    /// The data folder can be read, and what it holds cannot be used.
    #[error("{0}")]
    Data(io::Error),
    #[error(transparent)]
    Validator(epoch_compiler::Error),
    #[error("{url}: {reason}")]
    Api { url: String, reason: String },
    /// What was asked for is not so, or cannot be done.
    #[error("{0}")]
    Refused(String),
    /// It may have happened, or may yet be undone.
    #[error("{0}")]
    Unsettled(String),
    #[error("the system failed: {0}")]
    System(io::Error),
}

impl Error {
    pub fn flag(flag: &'static str, reason: impl ToString) -> Self {
        Self::Flag { flag, reason: reason.to_string() }
    }

    pub fn file(path: impl Into<PathBuf>, reason: impl ToString) -> Self {
        Self::File { path: path.into(), reason: reason.to_string() }
    }

    pub fn store(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::InvalidData => Self::Data(cause),
            _ => Self::Disk(cause),
        }
    }

    pub fn exit_code(&self) -> u8 {
        use epoch_compiler::Error::{Damaged, OtherChain, Version};
        match self {
            Self::Flag { .. } | Self::File { .. } | Self::Genesis(_) | Self::Data(_) => 2,
            Self::Validator(Damaged(_) | OtherChain | Version { .. }) => 2,
            Self::Unsettled(_) => 3,
            _ => 1,
        }
    }
}

impl From<epoch_compiler::Error> for Error {
    fn from(error: epoch_compiler::Error) -> Self {
        match error {
            epoch_compiler::Error::Store(cause) => Self::store(cause),
            epoch_compiler::Error::Genesis(cause) => Self::Genesis(cause),
            other => Self::Validator(other),
        }
    }
}
