//! The reference stake function: accounts that transfer, bond and unbond.
//!
//! The validator knows the [`Ledger`] only as a [`StakeFunction`], so a chain can replace it with its own rules.
//! Clients change it by submitting signed [`Transaction`]s.

mod account;
mod transaction;

use std::collections::BTreeMap;

use certify::{Epoch, MemberKeys, ValidatorId};
use serde::{Deserialize, Serialize};
use stake::Stake;

use crate::{Candidate, ChainId, StakeFunction};
pub use account::Account;
use account::{credit, sum};
use transaction::Signed;
pub use transaction::{AccountId, Action, InvalidTransaction, Transaction};

/// The ledger's parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LedgerParams {
    /// The unbonding delay, in epochs; 4 by default. Stake unbonded in epoch `e` returns to the balance at the end of
    /// epoch `e + unbonding_epochs`. Evidence of an offence is accepted for the same number of epochs.
    pub unbonding_epochs: u32,
    /// The reward for each epoch, in millionths of the stake that was bonded throughout it; 0 by default. It is rounded
    /// down, and added to the owner's balance when the epoch ends.
    pub reward_per_million: u32,
}

impl Default for LedgerParams {
    fn default() -> Self {
        Self { unbonding_epochs: 4, reward_per_million: 0 }
    }
}

/// The stake in the genesis would add up to more than a `u128` holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the total supply is over 2^128 - 1")]
pub struct SupplyOverflow;

/// Accounts, and the stake that they have bonded to validators.
///
/// A [`Transaction`] whose nonce is not the account's next does nothing. One that has the right nonce and
/// fails, say for lack of funds, uses up the nonce and does nothing else, so it cannot be replayed when
/// the funds are there. An account exists once it has received something; until then it can do nothing.
/// Bytes that are not a ledger transaction pass as data.
///
/// There are no fees, so anyone with one unit can make any number of accounts. A public chain needs a
/// stake function that charges for them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ledger {
    params: LedgerParams,
    epoch: Epoch,
    accounts: BTreeMap<AccountId, Account>,
    /// The sum of all holdings.
    supply: Stake,
}

impl Ledger {
    /// A ledger with no accounts, from which to build a genesis.
    pub fn new(params: LedgerParams) -> Self {
        Self { params, epoch: Epoch(1), accounts: BTreeMap::new(), supply: Stake(0) }
    }

    /// For a genesis: adds to an account's balance.
    pub fn fund(&mut self, account: AccountId, amount: Stake) -> Result<(), SupplyOverflow> {
        self.supply = self.supply.checked_add(amount).ok_or(SupplyOverflow)?;
        credit(&mut self.accounts.entry(account).or_default().balance, amount);
        Ok(())
    }

    /// For a genesis: registers a validator.
    pub fn register(&mut self, validator: ValidatorId, keys: MemberKeys) {
        self.accounts.entry(validator).or_default().keys = Some(keys);
    }

    /// For a genesis: makes new stake that `owner` has bonded to `validator`.
    pub fn bond(
        &mut self,
        owner: AccountId,
        validator: ValidatorId,
        amount: Stake,
    ) -> Result<(), SupplyOverflow> {
        self.supply = self.supply.checked_add(amount).ok_or(SupplyOverflow)?;
        let bond = self.accounts.entry(owner).or_default().bonds.entry(validator).or_default();
        credit(&mut bond.bonded, amount);
        bond.earning = bond.bonded;
        Ok(())
    }

    /// An account, if it exists.
    pub fn account(&self, id: &AccountId) -> Option<&Account> {
        self.accounts.get(id)
    }

    /// All the stake there is: balances, bonds, and what is unbonding.
    pub fn supply(&self) -> Stake {
        sum(self.accounts.values().flat_map(Account::holdings))
    }

    /// Returns `Some` if every action can be carried out, one after another. It tracks only the amounts that the
    /// actions touch and does not copy the account, so its cost follows the number of actions.
    fn allows(&self, id: &AccountId, account: &Account, actions: &[Action]) -> Option<()> {
        let (mut balance, mut registered) = (account.balance, account.keys.is_some());
        let mut bonds = BTreeMap::new();
        for action in actions {
            match action {
                Action::Transfer { amount, .. }
                | Action::Bond { amount, .. }
                | Action::Unbond { amount, .. }
                    if amount.0 == 0 =>
                {
                    return None;
                }
                Action::Transfer { to, amount } => {
                    let left = balance.checked_sub(*amount)?;
                    balance = if to == id { balance } else { left };
                }
                Action::Bond { validator, .. }
                    if self.account(validator).is_some_and(Account::is_slashed) =>
                {
                    return None;
                }
                Action::Bond { validator, amount } => {
                    balance = balance.checked_sub(*amount)?;
                    credit(
                        bonds.entry(validator).or_insert_with(|| account.bonded(validator)),
                        *amount,
                    );
                }
                Action::Unbond { validator, amount } => {
                    let bonded =
                        bonds.entry(validator).or_insert_with(|| account.bonded(validator));
                    *bonded = bonded.checked_sub(*amount)?;
                }
                Action::Register(_) if std::mem::replace(&mut registered, true) => return None,
                Action::Vote(_) if !registered => return None,
                Action::Register(_) | Action::Salt(_) | Action::Vote(_) => {}
            }
        }
        Some(())
    }

    /// Carries out an action that [`allows`](Self::allows) has passed.
    fn perform(&mut self, id: AccountId, action: Action) {
        let release = Epoch(self.epoch.0.saturating_add(self.params.unbonding_epochs.into()));
        let account = self.accounts.entry(id).or_default();
        match action {
            Action::Transfer { to, amount } => {
                account.balance.0 -= amount.0;
                credit(&mut self.accounts.entry(to).or_default().balance, amount);
            }
            Action::Bond { validator, amount } => {
                account.balance.0 -= amount.0;
                credit(&mut account.bonds.entry(validator).or_default().bonded, amount);
            }
            Action::Unbond { validator, amount } => {
                let bond = account.bonds.entry(validator).or_default();
                bond.bonded.0 -= amount.0;
                bond.earning = bond.earning.min(bond.bonded);
                credit(bond.unbonding.entry(release).or_default(), amount);
            }
            Action::Register(keys) => account.keys = Some(*keys),
            Action::Vote(vote) => account.vote = vote,
            Action::Salt(_) => {}
        }
    }
}

/// `rate` millionths of `stake`, unless that overflows.
fn reward(stake: Stake, rate: u32) -> Option<Stake> {
    let (rate, million) = (u128::from(rate), 1_000_000);
    (stake.0 / million)
        .checked_mul(rate)?
        .checked_add(stake.0 % million * rate / million)
        .map(Stake)
}

impl StakeFunction for Ledger {
    type Invalid = InvalidTransaction;

    const CAN_SAVE_IN_MID_EPOCH: bool = true;

    fn check(chain: &ChainId, transaction: &[u8]) -> Result<(), InvalidTransaction> {
        Signed::read(transaction).map_or(Ok(()), |signed| signed?.verify(chain))
    }

    fn check_all(chain: &ChainId, transactions: &[&[u8]]) -> Vec<Result<(), InvalidTransaction>> {
        transaction::check_all(chain, transactions)
    }

    fn apply(&mut self, transaction: &[u8]) {
        let Some(Ok(Signed { account: id, transaction, .. })) = Signed::read(transaction) else {
            return;
        };
        let Some(account) = self.accounts.get_mut(&id).filter(|a| a.nonce == transaction.nonce)
        else {
            return;
        };
        account.nonce = account.nonce.saturating_add(1);
        if self.allows(&id, &self.accounts[&id], &transaction.actions).is_some() {
            transaction.actions.into_iter().for_each(|action| self.perform(id, action));
        }
    }

    /// Burns all that is bonded to the validator or unbonding from it, whoever owns it, and bars new bonds.
    fn slash(&mut self, validator: &ValidatorId, _: Epoch) {
        let Some(account) = self.accounts.get_mut(validator) else { return };
        account.slashed = true;
        let bonds =
            self.accounts.values_mut().filter_map(|account| account.bonds.remove(validator));
        let burnt = sum(bonds.flat_map(|bond| bond.unbonding.into_values().chain([bond.bonded])));
        self.supply = self.supply.checked_sub(burnt).unwrap_or_default();
    }

    fn evidence_epochs(&self) -> u32 {
        self.params.unbonding_epochs
    }

    /// Releases what has finished unbonding, and pays each reward that does not overflow the supply.
    fn close_epoch(&mut self, epoch: Epoch) {
        self.epoch = epoch.next();
        let validators = self.accounts.iter().filter(|(_, account)| account.keys.is_some());
        let validators: Vec<_> = validators.map(|(id, _)| *id).collect();
        for Account { balance, bonds, .. } in self.accounts.values_mut() {
            bonds.retain(|validator, bond| {
                let later = bond.unbonding.split_off(&self.epoch);
                credit(balance, sum(std::mem::replace(&mut bond.unbonding, later).into_values()));
                if let Some(reward) = reward(bond.earning, self.params.reward_per_million)
                    && let Some(supply) = self.supply.checked_add(reward)
                {
                    self.supply = supply;
                    credit(balance, reward);
                }
                bond.earning = if validators.binary_search(validator).is_ok() {
                    bond.bonded
                } else {
                    Stake(0)
                };
                bond.bonded.0 > 0 || !bond.unbonding.is_empty()
            });
        }
    }

    fn candidates(&self) -> Vec<Candidate> {
        let mut stakes = BTreeMap::<ValidatorId, Stake>::new();
        for (validator, bond) in self.accounts.values().flat_map(|account| &account.bonds) {
            credit(stakes.entry(*validator).or_default(), bond.bonded);
        }
        let candidate = |(id, stake)| {
            let account = self.accounts.get(&id)?;
            Some(Candidate {
                id,
                stake,
                keys: account.keys.clone()?,
                vote: account.vote().cloned(),
            })
        };
        stakes.into_iter().filter_map(candidate).collect()
    }
}
