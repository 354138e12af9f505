//! A real validator on a [small store](super::small), alone on a chain that erases keys.

use std::{path::Path, time::Duration};

use certify::{MemberKeys, SecretKey, ValidatorId};
use epoch_compiler::ledger::Ledger;
use epoch_compiler::{
    EpochLength, Genesis, Identity, Options, Output, Params, ProtocolChoice, Registry, Validator,
};
use inner_tendermint::Tendermint;
use stake::Stake;

use super::small::{HOME, SIZES};
use crate::error::Error;
use crate::store::{DiskStore, signer::Owner};

pub const EPOCH_LENGTH: Duration = Duration::from_secs(10);

pub struct Node {
    pub validator: Validator<Ledger>,
    pub store: DiskStore,
}

fn identity() -> Identity {
    let key = SecretKey::from_seed([1; 32]);
    Identity::new(ValidatorId::of(&key.public()), key)
}

fn genesis() -> Genesis<Ledger> {
    let Identity { id, signing_key, .. } = identity();
    let mut ledger = Ledger::new(Default::default());
    ledger.register(id, MemberKeys::new(signing_key.public()));
    ledger.bond(id, id, Stake(1)).unwrap();
    let protocol = ProtocolChoice::of::<Tendermint>(&Default::default()).unwrap();
    let mut params = Params::new("chain", protocol, Duration::from_millis(100));
    params.epoch_length = EpochLength::Exactly(EPOCH_LENGTH);
    params.key_erasure = true;
    Genesis::new(params, ledger)
}

impl Node {
    /// Makes the node's folder, and starts it for the first time.
    pub fn create() -> Self {
        DiskStore::init(HOME, identity().id).unwrap();
        Self::open_with(Options::new([identity()])).unwrap()
    }

    /// Starts it again, with the keys that are in the store.
    pub fn open() -> Result<Self, Error> {
        let mut options = Options::new([]);
        options.stored.push(identity().id);
        Self::open_with(options)
    }

    fn open_with(options: Options) -> Result<Self, Error> {
        let genesis = genesis();
        let owner = Owner { id: identity().id, chain: genesis.id()? };
        let mut store = DiskStore::open_with(Path::new(HOME), owner, None, SIZES)?;
        let registry = Registry::new().with::<Tendermint>();
        let options = options.with_entropy([2; 32]);
        let validator = store.open_validator(&genesis, &registry, options, Duration::ZERO)?;
        Ok(Self { validator, store })
    }

    /// Steps at the time `now`, unless nothing is due by then.
    pub fn step(&mut self, now: Duration) -> Result<Option<Output>, Error> {
        if self.validator.deadline() > now {
            return Ok(None);
        }
        Ok(Some(self.validator.step(now, [], &mut self.store)?.sync()?))
    }
}
