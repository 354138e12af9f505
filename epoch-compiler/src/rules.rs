//! The versions of a chain's rules. A chain keeps the version of its genesis until a relaunch changes it.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use stake::Stake;

use crate::{GenesisError, Params, timing};

const MILLION: u32 = 1_000_000;

/// The rules that decide what a chain certifies. As text they are their version, `1` or `2`.
///
/// Version 1 is the default, and is the only one that the first release can run. Choose version 2 for a new chain:
///
/// - A seat takes a [least share](Self::least_seat) of the stake.
/// - Stake that needs too many permissioned ids is scaled or truncated, where version 1 keeps the last committee.
/// - A slashed validator leaves the committee, and a newcomer with another validator's signing key gets no seat.
/// - The length of a recovery from a fork does not depend on members with little weight.
/// - Δ′ must be at least 20Δ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChainRules {
    version: u32,
    least_seat_per_million: u32,
}

/// The text names no version of the [`ChainRules`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the version of the rules is 1 or 2")]
pub struct UnknownRules;

impl ChainRules {
    /// The rules of the first release.
    pub const V1: Self = Self { version: 1, least_seat_per_million: 0 };
    /// Version 2, in which a seat takes one ten-thousandth of the stake.
    pub const V2: Self = Self::v2(100);

    /// Version 2, in which a seat takes this many millionths of the stake.
    pub const fn v2(least_seat_per_million: u32) -> Self {
        Self { version: 2, least_seat_per_million }
    }

    /// 1 or 2.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// The least stake that gets a seat, when the validator and those that rank above it together hold `total`. Only
    /// the heaviest [`max_ids`](crate::ProtocolChoice::max_ids) count towards that.
    pub fn least_seat(&self, Stake(total): Stake) -> Stake {
        let share = u128::from(self.least_seat_per_million.min(MILLION));
        let million = u128::from(MILLION);
        Stake((total / million * share + (total % million * share).div_ceil(million)).max(1))
    }

    pub(crate) fn is_v1(&self) -> bool {
        *self == Self::V1
    }

    /// Checks that these rules are known, and that a chain with these parameters can have them.
    pub(crate) fn check(&self, params: &Params) -> Result<(), GenesisError> {
        if self.is_v1() {
            Ok(())
        } else if self.version != 2 {
            Err(GenesisError::Version(self.version))
        } else if !(1..=MILLION).contains(&self.least_seat_per_million) {
            Err(GenesisError::LeastSeat)
        } else if timing::check_delta_prime(params).is_some() {
            Err(GenesisError::Eaac("a Δ′ of at least 20Δ under version 2 of the rules"))
        } else {
            Ok(())
        }
    }
}

impl Default for ChainRules {
    fn default() -> Self {
        Self::V1
    }
}

impl FromStr for ChainRules {
    type Err = UnknownRules;

    fn from_str(text: &str) -> Result<Self, UnknownRules> {
        match text {
            "1" => Ok(Self::V1),
            "2" => Ok(Self::V2),
            _ => Err(UnknownRules),
        }
    }
}
