//! Why a command fails, and which exit code tells a script so.

use epoch_compiler::GenesisError;

use crate::error::Error;

#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    #[error(transparent)]
    Node(#[from] Error),
    #[error("--{flag}: {reason}")]
    Flag { flag: &'static str, reason: String },
    /// A node's HTTP API could not be reached, or answered with an error.
    #[error("{url}: {reason}")]
    Api { url: String, reason: String },
    /// The command cannot be carried out, or the claim that it checks is false.
    #[error("{0}")]
    Refused(String),
    /// The transaction may have taken effect, or may yet be undone.
    #[error("{0}")]
    OutcomeUnknown(String),
}

impl CommandError {
    pub fn flag(flag: &'static str, reason: impl ToString) -> Self {
        Self::Flag { flag, reason: reason.to_string() }
    }

    /// It is 2 where trying again cannot help, so that a supervisor knows not to restart the node.
    pub fn exit_code(&self) -> u8 {
        use epoch_compiler::Error::{Damaged, NoKey, OtherChain, UnknownRules, Version};
        match self {
            Self::Flag { .. }
            | Self::Node(
                Error::File { .. }
                | Error::Locked { .. }
                | Error::SignerRecord { .. }
                | Error::Genesis(_)
                | Error::Data(_)
                | Error::OffRelaunch { .. }
                | Error::Validator(
                    Damaged(_) | NoKey(_) | OtherChain | UnknownRules(_) | Version { .. },
                ),
            ) => 2,
            Self::OutcomeUnknown(_) => 3,
            _ => 1,
        }
    }
}

impl From<GenesisError> for CommandError {
    fn from(error: GenesisError) -> Self {
        Self::Node(error.into())
    }
}
