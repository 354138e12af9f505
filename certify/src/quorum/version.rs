//! The version that begins the encoding of a certificate, and of a double vote.

use serde::{Deserialize, Serialize};

/// Encodes as the number 1, and decodes from nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub(super) struct Version;

#[derive(Debug, thiserror::Error)]
#[error("the format has version {0}, and this release reads only version 1")]
pub(super) struct UnknownVersion(u8);

impl From<Version> for u8 {
    fn from(_: Version) -> u8 {
        1
    }
}

impl TryFrom<u8> for Version {
    type Error = UnknownVersion;

    fn try_from(number: u8) -> Result<Self, UnknownVersion> {
        if number == u8::from(Self) { Ok(Self) } else { Err(UnknownVersion(number)) }
    }
}
