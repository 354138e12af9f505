//! The ways in which stake becomes permissioned ids, and their names.
//!
//! This module only names, parses and encodes a [`Mapping`]. [`map_stake`](crate::map_stake) applies it.

use alloc::string::String;
use core::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use crate::Resilience;

/// How stake becomes permissioned ids.
///
/// As text, and in text formats, it is `weighted`, `per-unit`, `tickets` (for a share of 1/4), or
/// `tickets` with another share, such as `tickets:1/5`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mapping {
    /// One id for each validator, with its stake as weight. For protocols that take weights.
    #[default]
    Weighted,
    /// One id of weight one for each unit of stake, as in the paper. For small totals.
    PerUnit,
    /// One id of weight one for each [ticket](crate::tickets). Tickets are assigned so that any validators with less
    /// than this share of the stake hold less than the resilience ρ of the tickets. The share must be under ρ. For
    /// unweighted protocols on real stake.
    Tickets(Resilience),
}

/// The text names no [`Mapping`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseMappingError {
    /// There is no mapping of this name.
    #[error("a mapping is weighted, per-unit, tickets, or tickets with a share, as in tickets:1/5")]
    Name,
    /// What follows `tickets:` is not a valid share.
    #[error("the share of stake must be a fraction over 0 and under 1/3, as in tickets:1/5")]
    Share,
}

impl fmt::Display for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Weighted => f.write_str("weighted"),
            Self::PerUnit => f.write_str("per-unit"),
            Self::Tickets(Resilience::QUARTER) => f.write_str("tickets"),
            Self::Tickets(share) => write!(f, "tickets:{share}"),
        }
    }
}

impl FromStr for Mapping {
    type Err = ParseMappingError;

    fn from_str(text: &str) -> Result<Self, ParseMappingError> {
        match text {
            "weighted" => Ok(Self::Weighted),
            "per-unit" => Ok(Self::PerUnit),
            "tickets" => Ok(Self::Tickets(Resilience::QUARTER)),
            _ => {
                let share = text.strip_prefix("tickets:").ok_or(ParseMappingError::Name)?;
                share.parse().map(Self::Tickets).map_err(|_| ParseMappingError::Share)
            }
        }
    }
}

/// A mapping as binary formats hold it.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Mapping")]
enum Binary {
    Weighted,
    PerUnit,
    Tickets(Resilience),
}

impl Serialize for Mapping {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() { out.collect_str(self) } else { Binary::serialize(self, out) }
    }
}

impl<'de> Deserialize<'de> for Mapping {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            String::deserialize(input)?.parse().map_err(D::Error::custom)
        } else {
            Binary::deserialize(input)
        }
    }
}
