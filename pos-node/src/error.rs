//! Why a node or its store cannot start, or cannot go on.
//!
//! A single request fails with a [`RequestError`](crate::RequestError) instead, and the command line
//! adds failures of its own.

use std::{io, net::SocketAddr, path::PathBuf};

use certify::{EpochId, Sequence, ValidatorId};
use epoch_compiler::GenesisError;

/// Why a node or a [`DiskStore`](crate::DiskStore) cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file is missing, malformed, of an unknown version, or of another chain.
    #[error("{}: {reason}", path.display())]
    #[non_exhaustive]
    File {
        /// The file or folder.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// Another node or store, in this process or another, has the folder open.
    #[error("{}: is locked: another node is running in it", folder.display())]
    #[non_exhaustive]
    Locked {
        /// The folder.
        folder: PathBuf,
    },
    /// Nothing tells what these keys have signed, so signing could get them slashed. An operator
    /// must run `sign-from`, which is [`DiskStore::set_sign_from`](crate::DiskStore::set_sign_from).
    #[error(
        "{}: {reason}, so nothing tells what this node has signed. Ask another node for the current epoch, and \
         run `sign-from` with --epoch set to two more, or to 1 if these keys have never run",
        path.display()
    )]
    #[non_exhaustive]
    SignerRecord {
        /// The file `signer.record`.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// A validator was to be opened for this id, on a store that records the signatures of another.
    #[error("the store does not record what {0} has signed")]
    OtherIdentity(ValidatorId),
    /// The genesis cannot be run.
    #[error("the genesis cannot be run: {0}")]
    Genesis(#[from] GenesisError),
    /// A new chain cannot be made with this node's protocols, for example because it has none.
    #[error("cannot make a chain: {0}")]
    NewChain(String),
    /// An address of the config cannot be bound.
    #[error("cannot listen on {address}: {reason}")]
    #[non_exhaustive]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the system said.
        reason: String,
    },
    /// A read, write or sync failed, for example on a full disk.
    #[error(
        "the disk failed: {0}. Nothing that was acknowledged is lost; mend the cause and start the node again"
    )]
    Disk(io::Error),
    /// The data folder can be read, but is damaged or of an unknown version.
    #[error("{0}")]
    Data(io::Error),
    /// The node's log has gone past the checkpoint of a relaunch in `relaunches.json`, or is on another branch.
    #[error(
        "relaunches.json has relaunch {} at checkpoint {sequence}, and this node's log does not lead there. Run \
         `relaunch --at {sequence}` with the flags that the other operators gave. If that gives another id, move data/ \
         away, copy their relaunches.json into the folder again, and start. Keep signer.record",
        id.0
    )]
    #[non_exhaustive]
    OffRelaunch {
        /// The relaunch.
        id: EpochId,
        /// Its checkpoint.
        sequence: Sequence,
    },
    /// The validator cannot open, or cannot go on.
    #[error(transparent)]
    Validator(epoch_compiler::Error),
    /// The stake function, the protocol or the node itself panicked on the validator's thread.
    #[error("the validator panicked")]
    Panicked,
    /// The system refused something else, such as a thread or random bytes.
    #[error("the system failed: {0}")]
    System(io::Error),
}

impl Error {
    pub(crate) fn file(path: impl Into<PathBuf>, reason: impl ToString) -> Self {
        Self::File { path: path.into(), reason: reason.to_string() }
    }

    /// Tells damaged data, which a retry will not mend, from a disk that failed.
    pub(crate) fn store(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::InvalidData => Self::Data(cause),
            _ => Self::Disk(cause),
        }
    }
}

impl From<epoch_compiler::Error> for Error {
    fn from(error: epoch_compiler::Error) -> Self {
        match error {
            epoch_compiler::Error::Store(cause) => Self::store(cause),
            epoch_compiler::Error::Genesis(cause) => Self::Genesis(cause),
            epoch_compiler::Error::OffRelaunch { id, sequence } => {
                Self::OffRelaunch { id, sequence }
            }
            other => Self::Validator(other),
        }
    }
}
