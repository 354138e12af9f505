//! The version that each of the harness's files states.

use serde::Deserialize;

/// Any file, read for its version alone. That comes first, so that a later format is refused for its version
/// and not for its fields.
#[derive(Deserialize)]
pub(crate) struct Versioned {
    version: Option<u32>,
}

impl Versioned {
    /// Refuses any version but those from 1 to `latest`. Whether a file may state none is up to its format.
    pub fn check(self, latest: u32) -> Result<(), UnknownVersion> {
        match self.version {
            Some(version) if !(1..=latest).contains(&version) => Err(UnknownVersion(version)),
            _ => Ok(()),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("format version {0} is unknown")]
pub(crate) struct UnknownVersion(u32);
