//! Who may vote, with what weight and which key.

use alloc::{collections::BTreeMap, sync::Arc, vec::Vec};
use core::fmt;

use stake::{Committee, Distribution, MapError, Mapping, Rules, Stake, Weight, map_stake};

use super::Key;
use crate::PublicKey;

/// Why there is no list of voters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VotersError<Id> {
    /// An id is listed twice, or the weights add up to zero or overflow.
    #[error(transparent)]
    Committee(#[from] MapError),
    /// This member of the committee has no key.
    #[error("voter {0:?} has no key")]
    MissingKey(Id),
    /// These two have the same key, so the vote of either would count for both. If anybody may become a voter, refuse
    /// a key that is already taken when it is registered.
    #[error("voters {0:?} and {1:?} have the same key")]
    SharedKey(Id, Id),
}

/// The voters, each with a weight and a key. Cheap to clone.
///
/// Keep one for as long as the voters stay the same. It precomputes for the Ed25519 keys that it sees often, and its
/// clones share that work.
pub struct Voters<Id, K: Key = PublicKey> {
    committee: Arc<Committee<Id>>,
    pub(crate) keys: K::Table,
}

impl<Id: Ord + Clone, K: Key> Voters<Id, K> {
    /// Takes the voters in any order, and drops those without weight. A quorum is over two thirds of the weight.
    pub fn new(voters: impl IntoIterator<Item = (Id, Weight, K)>) -> Result<Self, VotersError<Id>> {
        let (mut stakes, mut keys) = (Vec::new(), BTreeMap::new());
        for (id, weight, key) in voters.into_iter().filter(|(_, weight, _)| weight.0 > 0) {
            stakes.push((id.clone(), Stake(weight.0)));
            keys.insert(id, key);
        }
        let distribution = Distribution::new(stakes).map_err(MapError::from)?;
        let committee = map_stake(&distribution, &Rules::new(Mapping::Weighted))?;
        Self::from_committee(committee, |id| keys.remove(id))
    }

    /// The members of a committee from the `stake` crate, which can have another size of quorum.
    pub fn from_committee(
        committee: Committee<Id>,
        mut key_of: impl FnMut(&Id) -> Option<K>,
    ) -> Result<Self, VotersError<Id>> {
        let ids = || committee.members().map(|(_, id, _)| id);
        let keys = ids().map(|id| key_of(id).ok_or_else(|| VotersError::MissingKey(id.clone())));
        let keys: Vec<K> = keys.collect::<Result<_, _>>()?;
        let mut owners = BTreeMap::new();
        for (id, key) in ids().zip(&keys) {
            if let Some(owner) = owners.insert(key.encoding(), id) {
                return Err(VotersError::SharedKey(owner.clone(), id.clone()));
            }
        }
        Ok(Self::unchecked(committee, keys))
    }
}

impl<Id, K: Key> Voters<Id, K> {
    /// Takes a key for each member, in order. Two may be the same.
    pub(crate) fn unchecked(committee: Committee<Id>, keys: impl IntoIterator<Item = K>) -> Self {
        let weights = committee.members().map(|(_, _, weight)| weight);
        let keys = K::table(keys.into_iter().zip(weights).collect());
        Self { committee: Arc::new(committee), keys }
    }

    /// The ids, their weights, and the weight of a quorum.
    pub fn committee(&self) -> &Committee<Id> {
        &self.committee
    }
}

impl<Id, K: Key> Clone for Voters<Id, K> {
    fn clone(&self) -> Self {
        Self { committee: self.committee.clone(), keys: self.keys.clone() }
    }
}

impl<Id, K: Key> fmt::Debug for Voters<Id, K> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} voters", self.committee.size())
    }
}
