//! Who takes part, and on which chains.

use std::{num::NonZeroU64, sync::LazyLock, time::Duration};

use certify::{MemberKeys, SecretKey, ValidatorId};
use epoch_compiler::ledger::{Ledger, LedgerParams};
use epoch_compiler::{
    ChainRules, EpochLength, Genesis, Identity, Options, Params, ProtocolChoice, Registry,
};
use inner_pbft::Pbft;
use inner_tendermint::Tendermint;
use stake::Stake;

pub const DELTA: Duration = Duration::from_millis(10);

/// Any three are a quorum, and any one may be faulty. Unless the last is guilty, it outweighs the first in a
/// ruling.
const STAKES: [u128; 4] = [2, 3, 3, 3];
pub const MEMBERS: usize = STAKES.len();
/// The member under test.
pub const SUBJECT: usize = 0;
/// The member that is always the adversary's.
pub const FAULTY: usize = 1;
pub const CORRECT: usize = 2;
/// The first of the guests, which owns all the stake.
pub const GUEST: usize = MEMBERS;
/// The members, and more guests than the subject remembers.
pub const EVERYONE: usize = 8;

/// In the order of their ids, so that a member's number here is its index in a committee.
static ACCOUNTS: LazyLock<Vec<(ValidatorId, SecretKey)>> = LazyLock::new(|| {
    let keys = (0..EVERYONE as u8).map(|who| SecretKey::from_seed([who; 32]));
    let mut accounts: Vec<_> = keys.map(|key| (ValidatorId::of(&key.public()), key)).collect();
    accounts.sort_by_key(|(id, _)| *id);
    accounts
});

pub fn id(who: usize) -> ValidatorId {
    ACCOUNTS[who].0
}

/// The key of an account, which is also a member's first signing key.
pub fn key(who: usize) -> &'static SecretKey {
    &ACCOUNTS[who].1
}

pub fn who(id: &ValidatorId) -> Option<usize> {
    ACCOUNTS.iter().position(|(known, _)| known == id)
}

/// With limits that a small input can reach.
pub fn options(who: usize) -> Options {
    let mut options =
        Options::new([Identity::new(id(who), key(who).clone())]).with_entropy([0; 32]);
    (options.limits.pool, options.limits.guests, options.limits.serving) = (4 << 10, 2, 4 << 20);
    options
}

pub fn registry() -> Registry {
    Registry::new().with::<Pbft>().with::<Tendermint>()
}

/// Each reference protocol, plain and with both EAAC and key erasure. The last has key erasure under version 2 of the
/// rules, whose key changes have another form.
pub fn geneses() -> Vec<Genesis<Ledger>> {
    let mut ledger = Ledger::new(LedgerParams::default());
    ledger.fund(id(GUEST), Stake(1000)).expect("the supply is small");
    for (who, stake) in STAKES.into_iter().enumerate() {
        ledger.register(id(who), MemberKeys::new(key(who).public()));
        ledger.bond(id(GUEST), id(who), Stake(stake)).expect("the supply is small");
    }
    let genesis = |protocol: &ProtocolChoice, accountable: bool| {
        let mut params = Params::new("fuzz", protocol.clone(), DELTA);
        params.epoch_length = EpochLength::Exactly(DELTA * 100);
        params.window = const { NonZeroU64::new(8).unwrap() };
        (params.eaac, params.key_erasure) = (accountable.then_some(DELTA * 2), accountable);
        Genesis::new(params, ledger.clone())
    };
    let protocols = protocols();
    let mut second_version = genesis(&protocols[0], false).with_rules(ChainRules::V2);
    second_version.params.key_erasure = true;
    let first_version = protocols.iter().flat_map(|it| [genesis(it, false), genesis(it, true)]);
    first_version.chain([second_version]).collect()
}

pub fn protocols() -> [ProtocolChoice; 2] {
    [
        ProtocolChoice::of::<Pbft>(&Default::default()),
        ProtocolChoice::of::<Tendermint>(&Default::default()),
    ]
    .map(|choice| choice.expect("a default config encodes"))
}
