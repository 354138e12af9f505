//! The bitmap by which a certificate names its signers.

use alloc::{vec, vec::Vec};

use serde::{Deserialize, Serialize};
use stake::{Committee, MemberIndex};

use crate::CertificateError;

/// Member `i` is bit `i % 8` of byte `i / 8`, counted from the least significant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Signers(#[serde(with = "log_core::bytes")] Vec<u8>);

impl Signers {
    /// The bitmap of some members of `committee`.
    pub fn new<Id>(committee: &Committee<Id>, members: impl Iterator<Item = MemberIndex>) -> Self {
        let mut bytes = vec![0; committee.size().div_ceil(8)];
        members.for_each(|member| bytes[member.index() / 8] |= 1 << (member.0 % 8));
        Self(bytes)
    }

    /// The signers, in order.
    pub fn iter(&self) -> impl Iterator<Item = MemberIndex> {
        // Bytes of zeros are skipped whole, so that a huge empty bitmap costs little more than decoding it did.
        let bytes = self.0.iter().enumerate().filter(|(_, byte)| **byte != 0);
        let signers = bytes.flat_map(|(place, byte)| {
            (0..8).filter(move |bit| byte >> bit & 1 == 1).map(move |bit| place * 8 + bit)
        });
        signers.map(|index| MemberIndex(index as u32))
    }

    /// Checks that the bitmap names `count` members of `committee`, and that they are a quorum.
    pub fn check<Id>(&self, committee: &Committee<Id>, count: u64) -> Result<(), CertificateError> {
        let mut tally = committee.tally();
        if self.0.len() != committee.size().div_ceil(8)
            || count != self.0.iter().map(|byte| u64::from(byte.count_ones())).sum()
            || !self.iter().all(|signer| tally.add(committee, signer))
        {
            return Err(CertificateError::Malformed);
        }
        let (signed, quorum) = (tally.weight(), committee.thresholds().quorum());
        if signed < quorum {
            return Err(CertificateError::NoQuorum { signed, quorum });
        }
        Ok(())
    }
}
