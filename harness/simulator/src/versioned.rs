//! The version that each of the harness's files states.

use serde::Deserialize;

/// Any file, read for its version alone. That comes first, so that a later format is refused for its version
/// and not for its fields.
#[derive(Deserialize)]
pub(crate) struct Versioned {
    version: Option<u32>,
}

impl Versioned {
    /// Refuses any version but the `known` one. Whether a file may state none is up to its format.
    pub fn check(self, known: u32) -> Result<(), UnknownVersion> {
        match self.version {
            Some(version) if version != known => Err(UnknownVersion(version)),
            _ => Ok(()),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("format version {0} is unknown")]
pub(crate) struct UnknownVersion(u32);
