//! What a signature scheme must supply for quorums.

use alloc::vec::Vec;
use core::fmt::Debug;

use serde::{Serialize, de::DeserializeOwned};
use stake::{MemberIndex, Weight};

/// A signer, and the bytes that it is said to have signed.
pub(crate) type Message<'a> = (MemberIndex, &'a [u8]);

pub trait Sealed {}

/// A voter's public key: [`PublicKey`](crate::PublicKey) for Ed25519, or `bls::PublicKey` with the `bls` feature.
pub trait Key: Sealed + Clone + Debug + Eq {
    /// One voter's signature.
    type Signature: Copy + Debug + Eq + Serialize + DeserializeOwned;

    /// The signatures in a certificate: a list of them, or one aggregate.
    type Combined: Clone + Debug + Eq + Serialize + DeserializeOwned;

    /// The keys of all voters, ready for checking. Cheap to clone.
    #[doc(hidden)]
    type Table: Clone;

    /// Whether combined signatures are much quicker to verify than their parts. They may then be valid although two
    /// parts are not, since errors can cancel.
    #[doc(hidden)]
    const AGGREGATES: bool;

    /// Bytes that are equal only for equal keys.
    #[doc(hidden)]
    fn encoding(&self) -> &[u8];

    /// Takes each member's key and weight, in the order of their indices.
    #[doc(hidden)]
    fn table(members: Vec<(Self, Weight)>) -> Self::Table;

    /// The indices of the signatures that are not valid on their own, in order. There is one for each message.
    #[doc(hidden)]
    fn forged(
        table: &Self::Table,
        messages: &[Message],
        signatures: &[Self::Signature],
    ) -> Vec<usize>;

    /// `None` if a signature is malformed.
    #[doc(hidden)]
    fn combine(signatures: &[Self::Signature]) -> Option<Self::Combined>;

    /// Whether these are the signatures of exactly these messages.
    #[doc(hidden)]
    fn verify_combined(
        table: &Self::Table,
        messages: &[Message],
        combined: &Self::Combined,
    ) -> bool;
}
