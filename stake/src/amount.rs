//! Amounts of stake and of voting weight.
//!
//! [`Stake`] and [`Weight`] are separate types so that one cannot be used for the other. The helpers here do exact
//! arithmetic on them without overflow.

use alloc::string::String;
use core::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

macro_rules! amount {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        ///
        /// Text formats hold it as a decimal string, since their numbers are often floats.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u128);

        impl $name {
            /// The sum, unless it overflows.
            pub fn checked_add(self, other: Self) -> Option<Self> {
                self.0.checked_add(other.0).map(Self)
            }

            /// The difference, unless it is negative.
            pub fn checked_sub(self, other: Self) -> Option<Self> {
                self.0.checked_sub(other.0).map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                if out.is_human_readable() { out.collect_str(self) } else { self.0.serialize(out) }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                if input.is_human_readable() {
                    String::deserialize(input)?.parse().map(Self).map_err(D::Error::custom)
                } else {
                    u128::deserialize(input).map(Self)
                }
            }
        }
    };
}

amount! {
    /// Stake, in the chain's smallest unit.
    Stake
}

amount! {
    /// Voting weight in one committee. A mapping derives it from stake.
    Weight
}

/// `value * numerator / denominator` rounded down, and the remainder, for a fraction of at most
/// one. No step overflows.
pub(crate) fn fraction_of(value: u128, numerator: u64, denominator: u64) -> (u128, u128) {
    let (numerator, denominator) = (u128::from(numerator), u128::from(denominator));
    let small = value % denominator * numerator;
    (value / denominator * numerator + small / denominator, small % denominator)
}

/// `value * factor` in 192 bits, high part first, so that products compare as tuples.
pub(crate) fn product(value: u128, factor: u64) -> (u128, u64) {
    let low = u128::from(value as u64) * u128::from(factor);
    ((value >> 64) * u128::from(factor) + (low >> 64), low as u64)
}
