//! The ledger transfers of `load --signed`, which are signed before the clock starts.
//!
//! Each connection has a ring of new accounts, with one unit each. They take turns to pass a unit to the next, so no
//! account runs dry. A connection waits until its request is final before it sends another, so no nonce comes early.

use std::ops::Range;

use certify::{SecretKey, ValidatorId};
use epoch_compiler::ChainId;
use epoch_compiler::ledger::{Action, Transaction};
use log_core::Hasher;
use stake::Stake;

use crate::cli::{client::Client, error::CommandError, wallet::nonce_of};

/// The accounts in a ring. A request has no more transfers than this, so each of its signatures has another key.
pub(super) const ACCOUNTS: usize = 512;

pub(super) struct Ring {
    keys: Vec<SecretKey>,
    /// The transfers, each after its length, as in a bulk request.
    body: Vec<u8>,
    /// Transfer `i` takes the bytes from `bounds[i]` to `bounds[i + 1]`.
    bounds: Vec<usize>,
    /// How many transfers are final.
    finalized: usize,
}

impl Ring {
    /// The ring with this `number`, among those of a run with this random `seed`.
    pub fn new(seed: &[u8; 32], number: usize) -> Self {
        let key = |index: usize| {
            let mut hasher = Hasher::new("load account");
            SecretKey::from_seed(
                hasher.bytes(seed).number((number * ACCOUNTS + index) as u64).finish().0,
            )
        };
        Self {
            keys: (0..ACCOUNTS).map(key).collect(),
            body: Vec::new(),
            bounds: vec![0],
            finalized: 0,
        }
    }

    pub fn accounts(&self) -> impl Iterator<Item = ValidatorId> {
        (0..ACCOUNTS).map(|index| self.account(index))
    }

    fn account(&self, index: usize) -> ValidatorId {
        ValidatorId::of(&self.keys[index % ACCOUNTS].public())
    }

    pub fn sign(&mut self, chain: &ChainId, count: usize) {
        for index in 0..count {
            let actions = vec![Action::Transfer { to: self.account(index + 1), amount: Stake(1) }];
            let transfer = Transaction { nonce: (index / ACCOUNTS) as u64, actions };
            let signed = transfer.sign(chain, &self.keys[index % ACCOUNTS]);
            self.body.extend((signed.len() as u32).to_be_bytes());
            self.body.extend(signed);
            self.bounds.push(self.body.len());
        }
    }

    /// The transfers that are not final yet.
    fn rest(&self) -> Range<usize> {
        self.finalized..self.bounds.len() - 1
    }

    pub fn is_used_up(&self) -> bool {
        self.rest().is_empty()
    }

    /// The body of a request with up to `count` of the next transfers, and their number.
    pub fn next(&self, count: usize) -> (&[u8], usize) {
        let count = count.min(self.rest().len());
        (&self.body[self.bounds[self.finalized]..self.bounds[self.finalized + count]], count)
    }

    pub fn mark_final(&mut self, count: usize) {
        self.finalized += count;
    }

    /// Checks that the last final transfer has used its nonce. A transfer that came early would be final and do nothing,
    /// which is cheaper for the nodes.
    pub fn confirm(&self, client: &Client) -> Result<(), CommandError> {
        let Some(last) = self.finalized.checked_sub(1) else { return Ok(()) };
        let account = self.account(last);
        if nonce_of(client, &account)? > (last / ACCOUNTS) as u64 {
            return Ok(());
        }
        Err(CommandError::Refused(format!(
            "a transfer from {account} is final, but has had no effect"
        )))
    }
}
