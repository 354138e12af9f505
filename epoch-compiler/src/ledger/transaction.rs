//! The ledger's signed transactions.
//!
//! To the rest of the crate a transaction is opaque bytes. This module gives the format of those that the
//! [`Ledger`](super::Ledger) acts on, and signs and verifies them.

use certify::{MemberKeys, PublicKey, SecretKey, Signature, ValidatorId, batch};
use serde::{Deserialize, Serialize};
use stake::Stake;

use crate::{ChainId, ProtocolChoice};

/// A ledger transaction starts with these bytes and a version byte. Any other transaction is data that the ledger
/// ignores.
const MAGIC: &[u8] = b"\xffledger";
const VERSION: u8 = 1;
const MAX_PROTOCOL_KEY: usize = 1024;
const MAX_VOTE: usize = 4096;

/// An account is named by its public key. A validator's id is the name of its own account.
pub type AccountId = ValidatorId;

/// One thing that an account does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Action {
    /// Moves some of the balance to another account.
    Transfer {
        /// The receiver.
        to: AccountId,
        /// How much.
        amount: Stake,
    },
    /// Puts some of the balance behind a validator. It counts from the next epoch in which that
    /// validator is registered.
    Bond {
        /// The validator.
        validator: ValidatorId,
        /// How much.
        amount: Stake,
    },
    /// Takes back stake that this account bonded. The stake stops counting when this epoch ends, and returns to the
    /// balance after the unbonding delay.
    Unbond {
        /// The validator.
        validator: ValidatorId,
        /// How much.
        amount: Stake,
    },
    /// Makes this account a validator with these keys. An account can register only once. The protocol key may have at
    /// most 1,024 bytes.
    Register(Box<MemberKeys>),
    /// Does nothing but change the transaction's id. A transaction that reaches the log before its nonce is due has no
    /// effect, and the same bytes are then refused as a repeat. With another salt they can be submitted again.
    Salt(u64),
    /// Sets or withdraws this validator's [vote](crate::Candidate::vote) for a protocol. The vote stands until the
    /// validator votes again. The protocol's name and config may have at most 4,096 bytes together.
    Vote(Option<Box<ProtocolChoice>>),
}

/// Actions of one account that take effect together or not at all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    /// How many transactions of the account came before it.
    pub nonce: u64,
    /// What it does, in order.
    pub actions: Vec<Action>,
}

/// Why bytes that start like a ledger transaction are not a valid one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidTransaction {
    /// The transaction has an unknown format version.
    #[error("ledger transaction version {0} is unknown")]
    Version(u8),
    /// The transaction does not decode, or holds an unusable key, or a key or vote that is too long.
    #[error("the ledger transaction is malformed")]
    Malformed,
    /// The account did not sign the transaction for this chain.
    #[error("the signature is not the account's, or is for another chain")]
    Signature,
}

/// A transaction as it is in the log: the magic, the version, the account's key, the postcard
/// [`Transaction`], and a signature on the chain's id followed by all of that.
pub(super) struct Signed<'a> {
    pub account: AccountId,
    pub transaction: Transaction,
    signed: &'a [u8],
    signature: Signature,
}

impl Transaction {
    /// The bytes to submit, signed by the account's `key` for one chain.
    pub fn sign(&self, chain: &ChainId, key: &SecretKey) -> Vec<u8> {
        let start = [MAGIC, &[VERSION], key.public().as_bytes()].concat();
        let mut bytes = postcard::to_extend(self, start).expect("plain data encodes");
        bytes.extend(key.sign(&statement(chain, &bytes)).0);
        bytes
    }
}

fn statement(chain: &ChainId, signed: &[u8]) -> Vec<u8> {
    [MAGIC, &chain.0.0, signed].concat()
}

impl<'a> Signed<'a> {
    /// Decodes a transaction, without checking its signature. `None` if the bytes are not meant for the ledger.
    pub fn read(bytes: &'a [u8]) -> Option<Result<Self, InvalidTransaction>> {
        Some(match bytes.strip_prefix(MAGIC)? {
            [VERSION, ..] | [] => Self::decode(bytes).ok_or(InvalidTransaction::Malformed),
            [version, ..] => Err(InvalidTransaction::Version(*version)),
        })
    }

    fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (signed, signature) = bytes.split_last_chunk()?;
        let (account, body) = signed.get(MAGIC.len() + 1..)?.split_first_chunk()?;
        let (transaction, rest): (Transaction, _) = postcard::take_from_bytes(body).ok()?;
        let oversized = |action: &Action| match action {
            Action::Register(keys) => keys.protocol.len() > MAX_PROTOCOL_KEY,
            Action::Vote(Some(choice)) => choice.name.len() + choice.config.len() > MAX_VOTE,
            _ => false,
        };
        let sound = rest.is_empty() && !transaction.actions.iter().any(oversized);
        sound.then_some(Self {
            account: ValidatorId(*account),
            transaction,
            signed,
            signature: Signature(*signature),
        })
    }

    pub fn verify(&self, chain: &ChainId) -> Result<(), InvalidTransaction> {
        let key: PublicKey = self.account.key().map_err(|_| InvalidTransaction::Malformed)?;
        let valid = key.verify(&statement(chain, self.signed), &self.signature);
        valid.then_some(()).ok_or(InvalidTransaction::Signature)
    }
}

/// Checks each transaction's encoding, and all their signatures at once.
pub(super) fn check_all(
    chain: &ChainId,
    transactions: &[&[u8]],
) -> Vec<Result<(), InvalidTransaction>> {
    let (mut results, mut pending) = (vec![Ok(()); transactions.len()], Vec::new());
    for (index, transaction) in transactions.iter().enumerate() {
        match Signed::read(transaction) {
            Some(Ok(Signed { account, signed, signature, .. })) => {
                pending.push((index, account, statement(chain, signed), signature));
            }
            Some(Err(invalid)) => results[index] = Err(invalid),
            None => {}
        }
    }
    let claims = pending.iter().map(|(_, account, message, signature)| batch::Claim {
        key: &account.0,
        message,
        signature,
    });
    for forged in batch::false_claims(&claims.collect::<Vec<_>>()) {
        let (index, account, ..) = &pending[forged];
        let is_key = account.key().is_ok();
        results[*index] =
            Err(if is_key { InvalidTransaction::Signature } else { InvalidTransaction::Malformed });
    }
    results
}
