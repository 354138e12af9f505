//! This process's signing keys. The validator asks the [`Keyring`] which members of an epoch it can sign for.
//!
//! If the genesis asks for key erasure, the keys live in the store. A member announces a fresh key in each epoch. An
//! old key is erased once it is not listed in any epoch that the process may still have to sign for.

use std::collections::BTreeMap;

use certify::{Epoch, EpochCommittee, SecretKey, ValidatorId};
use log_core::{Digest, Hasher};
use stake::MemberIndex;
use zeroize::Zeroizing;

use crate::chain::{Chain, system::SystemEntry};
use crate::{Error, Identity, Key, Options, StakeFunction, Table, Warning, io::Io, storage::Disk};

pub(crate) struct Keyring {
    /// Each identifier's keys, by counter.
    keys: BTreeMap<ValidatorId, BTreeMap<u64, SecretKey>>,
    /// Randomness for new keys. It is hashed forward after each key, so that it cannot be used to derive earlier keys.
    entropy: Zeroizing<[u8; 32]>,
    pub sign_from: Epoch,
}

fn key(id: &ValidatorId, counter: u64) -> Key {
    Key { table: Table::Keys, number: counter, part: Digest(id.0) }
}

/// The keys that the store has for each identifier in `options`, by counter.
pub(crate) fn stored_keys(
    options: &Options,
    disk: &Disk,
) -> Result<BTreeMap<ValidatorId, BTreeMap<u64, SecretKey>>, Error> {
    let mut keys: BTreeMap<_, _> = options.ids().map(|id| (id, BTreeMap::new())).collect();
    for key in disk.store().keys_of(Table::Keys)? {
        let seed = disk.store().read::<[u8; 32]>(key)?.intact().map(Zeroizing::new);
        if let Some((held, seed)) = keys.get_mut(&ValidatorId(key.part.0)).zip(seed) {
            held.insert(key.number, SecretKey::from_seed(*seed));
        }
    }
    Ok(keys)
}

impl Keyring {
    /// Loads the keys of the identifiers in `options`, and takes the entropy out of it. With `erasure`, an identifier's
    /// stored keys take precedence, and the key in `options` is stored only if there are none.
    pub fn open(options: &mut Options, erasure: bool, io: &mut Io) -> Result<Self, Error> {
        let mut keys: BTreeMap<_, _> = options.ids().map(|id| (id, BTreeMap::new())).collect();
        if keys.is_empty() || keys.len() != options.ids().count() {
            return Err(Error::Identities);
        }
        let unneeded = || (!erasure).then(Zeroizing::default);
        let entropy = options.entropy.take().or_else(unneeded).ok_or(Error::NoEntropy)?;
        if erasure {
            keys = stored_keys(options, &io.disk)?;
        }
        for Identity { id, signing_key } in &options.identities {
            let held = keys.entry(*id).or_default();
            if held.is_empty() {
                if erasure {
                    io.disk.write_secret(key(id, 0), signing_key.seed())?;
                }
                held.insert(0, signing_key.clone());
            } else if !held.contains_key(&0) {
                io.output.warnings.push(Warning::KeyNotErased(*id));
            }
        }
        match keys.iter().find(|(_, held)| held.is_empty()) {
            Some((id, _)) => Err(Error::NoKey(*id)),
            None => Ok(Self { keys, entropy, sign_from: options.sign_from }),
        }
    }

    /// A secret for local use, such as seeding a hash table, derived from one of the keys and `purpose`.
    pub fn secret(&self, purpose: &str) -> [u8; 32] {
        let first = self.keys.values().flat_map(BTreeMap::values).next();
        first.map_or([0; 32], |key| key.derive(&Hasher::new(purpose).finish()))
    }

    /// This process's identifiers that are members of `epoch`, each with its key if it is here.
    fn members(&self, epoch: &EpochCommittee) -> Vec<(MemberIndex, Result<Identity, ValidatorId>)> {
        let members = self.keys.iter().filter_map(|(id, held)| {
            let member = epoch.committee().member(id)?;
            let listed = epoch.members().keys(member)?.signing;
            let key = held.values().find(|key| key.public() == listed);
            Some((member, key.map(|key| Identity::new(*id, key.clone())).ok_or(*id)))
        });
        members.collect()
    }

    /// The paper's `current_validators`: the members of `epoch` that this process can sign for.
    pub fn seats(&self, epoch: &EpochCommittee) -> Vec<(MemberIndex, Identity)> {
        self.members(epoch)
            .into_iter()
            .filter(|_| epoch.number() >= self.sign_from)
            .filter_map(|(member, identity)| Some((member, identity.ok()?)))
            .collect()
    }

    /// The members of `epoch` whose keys are here, whether or not they may sign. Warns of each whose key is not.
    pub fn seats_or_warn(
        &self,
        epoch: &EpochCommittee,
        warnings: &mut Vec<Warning>,
    ) -> Vec<(MemberIndex, Identity)> {
        let mut seats = Vec::new();
        for (member, identity) in self.members(epoch) {
            match identity {
                Ok(identity) => seats.push((member, identity)),
                Err(id) => warnings.push(Warning::WrongKey { epoch: epoch.number(), id }),
            }
        }
        seats
    }

    /// Makes and stores this member's next key if need be, and returns the entry that announces it. The key is durable
    /// before the entry is sent. Returns `None` if the log already holds this epoch's announcement.
    pub fn announce<S: StakeFunction>(
        &mut self,
        member: &Identity,
        chain: &Chain<S>,
        io: &mut Io,
    ) -> Result<Option<SystemEntry>, Error> {
        if chain.register().has_replaced(member) {
            return Ok(None);
        }
        let (held, counter) =
            (self.keys.entry(member.id).or_default(), chain.register().counter(&member.id) + 1);
        let next = match held.get(&counter) {
            Some(made) => made,
            None => {
                let mut mix = Hasher::new("next key");
                let made = SecretKey::from_seed(
                    member.signing_key.derive(&mix.bytes(&*self.entropy).finish()),
                );
                *self.entropy = mix.bytes(b"next entropy").finish().0;
                io.disk.write_secret(key(&member.id, counter), made.seed())?;
                held.entry(counter).or_insert(made)
            }
        };
        Ok(Some(SystemEntry::key_change(&chain.epoch, member, counter, next, chain.rules())))
    }

    /// Erases each key that has been replaced and is not listed in an epoch that may still need it.
    pub fn erase<S: StakeFunction>(&mut self, chain: &Chain<S>, io: &mut Io) -> Result<(), Error> {
        let recoverable = chain.previous().filter(|_| chain.params.eaac.is_some());
        for (id, held) in &mut self.keys {
            let listed = |epoch: &EpochCommittee| {
                Some(epoch.members().keys(epoch.committee().member(id)?)?.signing)
            };
            let mut needed: Vec<_> =
                recoverable.into_iter().chain([&chain.epoch]).filter_map(listed).collect();
            // A relaunch lists a key under a higher counter than it was made with.
            needed.extend(chain.register().keys.get(id).map(|(_, key)| *key));
            let replaced = held.extract_if(..chain.register().counter(id), |_, key| {
                !needed.contains(&key.public())
            });
            replaced.map(|(counter, _)| key(id, counter)).try_for_each(|key| io.disk.erase(key))?;
        }
        Ok(())
    }
}
