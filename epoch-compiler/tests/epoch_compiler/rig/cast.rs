//! Keys, times and geneses.

use std::{sync::LazyLock, time::Duration};

use certify::{EpochCommittee, MemberKeys, SecretKey, ValidatorId};
use epoch_compiler::ledger::{Action, Ledger, LedgerParams, Transaction};
use epoch_compiler::{ChainId, EpochLength, Genesis, Identity, Options, Params, ProtocolChoice};
use log_core::Batch;
use stake::Stake;

use super::{Config, Toy};

pub const DELTA: Duration = Duration::from_millis(10);
/// How long every packet takes.
pub const DELAY: Duration = Duration::from_millis(4);
/// The usual length of an epoch, a little over ℓ + Δ.
pub const EPOCH: Duration = Duration::from_secs(1);
/// For tests that stay in one epoch.
pub const ENDLESS: EpochLength = EpochLength::Exactly(Duration::from_secs(86_400));

/// The account that owns every bond of the genesis. Those below it are registered validators.
pub const OWNER: usize = 8;
/// An identifier that the genesis does not mention.
pub const STRANGER: usize = 9;

static ACCOUNTS: LazyLock<Vec<(ValidatorId, SecretKey)>> = LazyLock::new(|| {
    let keys = (0..=STRANGER as u8).map(|seed| SecretKey::from_seed([seed; 32]));
    let mut accounts: Vec<_> = keys.map(|key| (ValidatorId::of(&key.public()), key)).collect();
    accounts.sort_by_key(|(id, _)| *id);
    accounts
});

pub fn id(who: usize) -> ValidatorId {
    ACCOUNTS[who].0
}

pub fn who(id: &ValidatorId) -> usize {
    ACCOUNTS.iter().position(|(known, _)| known == id).expect("an id of the cast")
}

pub fn is_in_cast(id: &ValidatorId) -> bool {
    ACCOUNTS.iter().any(|(known, _)| known == id)
}

pub fn signing_key(who: usize) -> SecretKey {
    SecretKey::from_seed([100 + who as u8; 32])
}

pub fn keys(who: usize) -> MemberKeys {
    MemberKeys::new(signing_key(who).public())
}

pub fn identity(who: usize) -> Identity {
    Identity::new(id(who), signing_key(who))
}

/// The work of one input to the protocol, or of one segment, by which saves are spaced.
pub const ITEM: u64 = 32 << 10;

/// Processes save far more often than real ones, each at its own pace, so that most restarts go on from a save.
pub fn options(identifiers: &[usize]) -> Options {
    let mut options = Options::new(identifiers.iter().copied().map(identity));
    options.save_interval = ITEM * [3, 7, 1, 12][identifiers.first().map_or(0, |who| who % 4)];
    options.with_entropy([0; 32])
}

/// The options of a process that saves in every step that gives its protocol an input, while its state is small.
pub fn always_saving(identifiers: &[usize]) -> Options {
    let mut options = options(identifiers);
    options.save_interval = 1;
    options
}

/// The options of a process that keeps its whole journal, as one of the first release does.
pub fn never_saving(who: usize) -> Options {
    let mut options = options(&[who]);
    options.save_interval = u64::MAX;
    options
}

pub fn members(epoch: &EpochCommittee) -> Vec<usize> {
    epoch.committee().members().map(|(_, id, _)| who(id)).collect()
}

/// A chain on which validator `i` starts with `stakes[i]`.
pub fn genesis(stakes: &[u128]) -> Genesis<Ledger> {
    genesis_with(stakes, Config::default())
}

pub fn genesis_with(stakes: &[u128], config: Config) -> Genesis<Ledger> {
    genesis_of(stakes, config, LedgerParams::default())
}

/// A chain on which unbonding lasts, and evidence counts, for this many epochs.
pub fn unbonding(stakes: &[u128], epochs: u32) -> Genesis<Ledger> {
    let mut params = LedgerParams::default();
    params.unbonding_epochs = epochs;
    genesis_of(stakes, Config::default(), params)
}

fn genesis_of(stakes: &[u128], config: Config, params: LedgerParams) -> Genesis<Ledger> {
    let mut ledger = Ledger::new(params);
    ledger.fund(id(OWNER), Stake(1000)).unwrap();
    (0..OWNER).for_each(|validator| ledger.register(id(validator), keys(validator)));
    for (validator, stake) in stakes.iter().enumerate() {
        ledger.bond(id(OWNER), id(validator), Stake(*stake)).unwrap();
    }
    let mut params = Params::new("test", ProtocolChoice::of::<Toy>(&config).unwrap(), DELTA);
    params.epoch_length = EpochLength::Exactly(EPOCH);
    Genesis::new(params, ledger)
}

/// The key of a *dust* member, which is outside the cast and is played by a test.
pub fn dust_key(number: usize) -> SecretKey {
    let mut seed = [0xdd; 32];
    seed[..8].copy_from_slice(&(number as u64).to_be_bytes());
    SecretKey::from_seed(seed)
}

/// Its id is above those of the cast, so that it is never the sequencer.
pub fn dust_id(number: usize) -> ValidatorId {
    let mut bytes = [0xfe; 32];
    bytes[24..].copy_from_slice(&(number as u64).to_be_bytes());
    ValidatorId(bytes)
}

pub fn seat_dust(genesis: &mut Genesis<Ledger>, count: usize, stake: u128) {
    for number in 0..count {
        genesis.state.register(dust_id(number), MemberKeys::new(dust_key(number).public()));
        genesis.state.bond(id(OWNER), dust_id(number), Stake(stake)).unwrap();
    }
}

pub fn endless(mut genesis: Genesis<Ledger>) -> Genesis<Ledger> {
    genesis.params.epoch_length = ENDLESS;
    genesis
}

/// The same stakes and keys under another name.
pub fn another_chain(genesis: &Genesis<Ledger>) -> Genesis<Ledger> {
    let mut other = genesis.clone();
    other.params.name = "another".into();
    other
}

pub fn signed(chain: &ChainId, account: usize, nonce: u64, actions: &[Action]) -> Vec<u8> {
    Transaction { nonce, actions: actions.to_vec() }.sign(chain, &ACCOUNTS[account].1)
}

pub fn transfer(to: usize, amount: u128) -> Action {
    Action::Transfer { to: id(to), amount: Stake(amount) }
}

pub fn bond(validator: usize, amount: u128) -> Action {
    Action::Bond { validator: id(validator), amount: Stake(amount) }
}

pub fn unbond(validator: usize, amount: u128) -> Action {
    Action::Unbond { validator: id(validator), amount: Stake(amount) }
}

/// The owner's first transaction, which takes one unit from each of `from` and gives one to each of `to`.
pub fn restake(genesis: &Genesis<Ledger>, from: &[usize], to: &[usize]) -> Vec<u8> {
    let actions = from.iter().map(|v| unbond(*v, 1)).chain(to.iter().map(|v| bond(*v, 1)));
    signed(&genesis.id().unwrap(), OWNER, 0, &actions.collect::<Vec<_>>())
}

pub fn batch(transaction: impl AsRef<[u8]>) -> Batch {
    Batch::of_transactions(0, [transaction]).unwrap()
}
