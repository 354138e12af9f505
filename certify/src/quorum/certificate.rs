//! The proof that a quorum signed a statement.

use alloc::vec::Vec;
use core::iter::repeat_n;

use serde::{Deserialize, Serialize};
use stake::MemberIndex;

use super::key::Message;
use super::{Key, Signers, Statement, Voters, version::Version};
use crate::{CertificateError, PublicKey};

/// The signatures of a quorum on one statement. One that was decoded proves nothing until it is
/// [verified](Self::verify).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate<S: Statement, K: Key = PublicKey> {
    version: Version,
    statement: S,
    pub(crate) signers: Signers,
    #[serde(bound(
        serialize = "S::Detail: Serialize",
        deserialize = "S::Detail: Deserialize<'de>"
    ))]
    details: Details<S::Detail>,
    pub(crate) signatures: K::Combined,
}

/// The details of some signers, in their order. Each comes with the number of signers in a row that have it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Details<Detail>(Vec<(u32, Detail)>);

impl<Detail: Clone + Eq> Details<Detail> {
    pub fn new<'a>(details: impl Iterator<Item = &'a Detail>) -> Self
    where
        Detail: 'a,
    {
        let mut runs: Vec<(u32, Detail)> = Vec::new();
        for detail in details {
            match runs.last_mut() {
                Some((count, last)) if last == detail => *count += 1,
                _ => runs.push((1, detail.clone())),
            }
        }
        Self(runs)
    }

    /// Calls `check` with what each of the `signers` signs. A run's bytes are made only once.
    pub fn with_messages<T>(
        &self,
        statement: &impl Statement<Detail = Detail>,
        signers: impl Iterator<Item = MemberIndex>,
        check: impl FnOnce(&[Message]) -> T,
    ) -> T {
        let runs = self.0.iter().map(|(count, detail)| (*count, statement.signed_bytes(detail)));
        let runs: Vec<_> = runs.collect();
        let each = runs.iter().flat_map(|(count, bytes)| repeat_n(&bytes[..], *count as usize));
        check(&signers.zip(each).collect::<Vec<_>>())
    }
}

impl<S: Statement, K: Key> Certificate<S, K> {
    /// Makes and verifies a certificate from votes that were gathered elsewhere, such as those in a CometBFT commit.
    /// They may come in any order. An unknown or repeated voter is [`Malformed`](CertificateError::Malformed), and
    /// every signature must be valid, even if the rest would be a quorum. Of BLS signatures only the sum is checked, so
    /// success does not show that each is valid alone.
    pub fn new<'a, Id: Ord + 'a>(
        voters: &Voters<Id, K>,
        statement: S,
        votes: impl IntoIterator<Item = (&'a Id, S::Detail, K::Signature)>,
    ) -> Result<Self, CertificateError> {
        let indexed = votes.into_iter().map(|(id, detail, signature)| {
            Some((voters.committee().member(id)?, detail, signature))
        });
        let indexed: Vec<_> = indexed.collect::<Option<_>>().ok_or(CertificateError::Malformed)?;
        let votes = indexed.iter().map(|(voter, detail, signature)| (*voter, detail, *signature));
        let certificate = Self::pack(voters, statement, votes.collect());
        let certificate = certificate.ok_or(CertificateError::BadSignature)?;
        certificate.verify(voters)?;
        Ok(certificate)
    }

    /// Packs the votes of members, unchecked. `None` if a signature is too malformed for that.
    pub(super) fn pack<Id>(
        voters: &Voters<Id, K>,
        statement: S,
        mut votes: Vec<(MemberIndex, &S::Detail, K::Signature)>,
    ) -> Option<Self> {
        votes.sort_unstable_by_key(|(voter, ..)| *voter);
        let signatures: Vec<_> = votes.iter().map(|(.., signature)| *signature).collect();
        Some(Self {
            version: Version,
            statement,
            signers: Signers::new(voters.committee(), votes.iter().map(|(voter, ..)| *voter)),
            details: Details::new(votes.iter().map(|(_, detail, _)| *detail)),
            signatures: K::combine(&signatures)?,
        })
    }

    /// What is certified.
    pub fn statement(&self) -> &S {
        &self.statement
    }

    /// The id and the detail of each signer, in the order of their ids.
    pub fn signers<'a, Id>(
        &'a self,
        voters: &'a Voters<Id, K>,
    ) -> impl Iterator<Item = (&'a Id, &'a S::Detail)> {
        let ids = self.signers.iter().map_while(|signer| voters.committee().id(signer));
        ids.zip(self.details.0.iter().flat_map(|(count, it)| repeat_n(it, *count as usize)))
    }

    /// The signatures, in the order of the [`signers`](Self::signers), or their aggregate.
    pub fn signatures(&self) -> &K::Combined {
        &self.signatures
    }

    /// Checks that a quorum of these voters signed the statement, and returns it. Whether it is a statement about the
    /// chain and the height that you expect is for you to check.
    ///
    /// Time and memory can reach the size of the signed bytes times the number of voters, even for a forgery. So limit
    /// the size of a statement when you decode it, or let it hold a digest.
    pub fn verify<Id>(&self, voters: &Voters<Id, K>) -> Result<&S, CertificateError> {
        let counts = self.details.0.iter().map(|(count, _)| u64::from(*count));
        // Each run costs a copy of the signed bytes. Without empty runs there are no more runs than members, and
        // without split ones there is a single run if all voters sign the same bytes.
        let has_split_run = self.details.0.windows(2).any(|runs| runs[0].1 == runs[1].1);
        if has_split_run || counts.clone().any(|count| count == 0) {
            return Err(CertificateError::Malformed);
        }
        self.signers.check(voters.committee(), counts.fold(0, u64::saturating_add))?;
        let valid = self.details.with_messages(&self.statement, self.signers.iter(), |messages| {
            K::verify_combined(&voters.keys, messages, &self.signatures)
        });
        valid.then_some(&self.statement).ok_or(CertificateError::BadSignature)
    }
}
