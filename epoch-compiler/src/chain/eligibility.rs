//! Which candidates may sit on the next committee at all, whatever their stake.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use certify::{Members, PublicKey, ValidatorId};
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

    /// The candidates that may follow the `last` committee.
    pub fn filter(
        &self,
        mut candidates: Vec<Candidate>,
        last: &Members,
        register: &Register,
    ) -> Vec<Candidate> {
        candidates.retain(|candidate| !self.barred.contains(&candidate.id));
        if !self.rules.is_v1() {
            drop_copied_keys(&mut candidates, last, register);
        }
        candidates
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

/// Drops each newcomer whose signing key is that of a member of `last`, or of a heavier newcomer. A signature on a
/// checkpoint does not name its signer, so it would count for both. A sitting member is never dropped for this, or anyone
/// could unseat it by copying its key.
fn drop_copied_keys(candidates: &mut Vec<Candidate>, last: &Members, register: &Register) {
    let is_sitting = |candidate: &Candidate| last.committee().member(&candidate.id).is_some();
    let listed = last.committee().members().filter_map(|(member, ..)| last.keys(member));
    let mut taken: BTreeSet<_> = listed.map(|keys| *keys.signing.as_bytes()).collect();
    candidates.sort_by_key(|it| (!is_sitting(it), Reverse(it.stake), it.id));
    candidates.retain(|candidate| {
        let announced = register.keys.get(&candidate.id).map(|(_, key)| key);
        let key: &PublicKey = announced.unwrap_or(&candidate.keys.signing);
        taken.insert(*key.as_bytes()) || is_sitting(candidate)
    });
}

/// A validator with stake whose signing key another one with stake has too.
pub(crate) fn shared_key(candidates: &[Candidate]) -> Option<ValidatorId> {
    let mut keys = BTreeSet::new();
    let mut staked = candidates.iter().filter(|candidate| candidate.stake.0 > 0);
    staked.find(|it| !keys.insert(*it.keys.signing.as_bytes())).map(|it| it.id)
}
