//! Which candidates may sit on the next committee at all, whatever their stake.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use certify::{Members, ValidatorId};
use stake::Stake;

use super::register::Register;
use crate::{Candidate, ChainRules};

/// The rules in force, and whom they keep out.
#[derive(Clone)]
pub(super) struct Eligibility {
    pub rules: ChainRules,
    pub barred: BTreeSet<ValidatorId>,
}

impl Eligibility {
    /// Under version 2, also keeps out a validator that has just been slashed, even if it has stake left.
    pub fn slashed(&mut self, validator: ValidatorId) {
        if !self.rules.is_v1() {
            self.barred.insert(validator);
        }
    }

    /// The candidates that may follow the `last` committee, and the stake that is kept out for its key alone. That
    /// stake may be the key's rightful owner's, so it counts as left out, where the stake of the barred does not.
    pub fn filter(
        &self,
        mut candidates: Vec<Candidate>,
        last: &Members,
        register: &Register,
    ) -> (Vec<Candidate>, Stake) {
        candidates.retain(|candidate| !self.barred.contains(&candidate.id));
        if self.rules.is_v1() {
            return (candidates, Stake(0));
        }
        let kept_out = drop_copied_keys(&mut candidates, last, register);
        (candidates, kept_out)
    }

    /// The `last` committee without the barred, as candidates whose stake is their weight. `None` if it has none of the
    /// barred.
    pub fn remaining(&self, last: &Members) -> Option<Vec<Candidate>> {
        let members = last.committee().members().filter(|(_, id, _)| !self.barred.contains(id));
        let remaining: Vec<_> = members
            .filter_map(|(member, id, weight)| {
                Some(Candidate::new(*id, Stake(weight.0), last.keys(member)?.clone()))
            })
            .collect();
        (remaining.len() < last.committee().size()).then_some(remaining)
    }
}

/// Drops each newcomer whose signing key is that of a member of `last`, or of a heavier newcomer, and returns the stake
/// that it drops. A signature on a checkpoint does not name its signer, so it would count for both.
///
/// A sitting member is never dropped for this, or anyone could unseat it by copying its key. Nor is a validator that has
/// announced its key, since that proves that it holds the key. A registered key comes with no such proof.
fn drop_copied_keys(candidates: &mut Vec<Candidate>, last: &Members, register: &Register) -> Stake {
    let is_exempt = |Candidate { id, .. }: &Candidate| {
        last.committee().member(id).is_some() || register.keys.contains_key(id)
    };
    let listed = last.committee().members().filter_map(|(member, ..)| last.keys(member));
    let mut taken: BTreeSet<_> = listed.map(|keys| *keys.signing.as_bytes()).collect();
    let mut dropped = Stake(0);
    candidates.sort_by_key(|it| (!is_exempt(it), Reverse(it.stake), it.id));
    candidates.retain(|candidate| {
        let announced = register.keys.get(&candidate.id).map(|(_, key)| key);
        let key = announced.unwrap_or(&candidate.keys.signing);
        let stays = taken.insert(*key.as_bytes()) || is_exempt(candidate);
        if !stays {
            dropped.0 = dropped.0.saturating_add(candidate.stake.0);
        }
        stays
    });
    dropped
}

/// A validator with stake whose signing key another one with stake has too.
pub(crate) fn shared_key(candidates: &[Candidate]) -> Option<ValidatorId> {
    let mut keys = BTreeSet::new();
    let mut staked = candidates.iter().filter(|candidate| candidate.stake.0 > 0);
    staked.find(|it| !keys.insert(*it.keys.signing.as_bytes())).map(|it| it.id)
}

#[cfg(test)]
mod tests {
    use certify::{MemberKeys, SecretKey};
    use stake::{Distribution, Mapping, Rules, map_stake};

    use super::*;

    #[test]
    fn no_copier_keeps_out_a_validator_that_has_announced_its_key() {
        let key = |seed| SecretKey::from_seed([seed; 32]).public();
        let candidate = |id, stake, seed| {
            Candidate::new(ValidatorId([id; 32]), Stake(stake), MemberKeys::new(key(seed)))
        };
        let (owner, copier) = (candidate(1, 10, 1), candidate(2, 900, 9));
        let mut register = Register::default();
        register.keys.insert(owner.id, (1, key(9)));
        for (sitting, expected) in [
            (&copier, vec![copier.clone(), owner.clone()]),
            (&candidate(3, 1, 3), vec![owner.clone()]),
        ] {
            let stakes = Distribution::new([(sitting.id, sitting.stake)]).unwrap();
            let committee = map_stake(&stakes, &Rules::new(Mapping::Weighted)).unwrap();
            let last = Members::new(committee, |_| Some(sitting.keys.clone())).unwrap();
            let mut candidates = vec![owner.clone(), copier.clone()];
            drop_copied_keys(&mut candidates, &last, &register);
            assert_eq!(candidates, expected);
        }
    }
}
