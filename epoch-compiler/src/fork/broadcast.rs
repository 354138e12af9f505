//! Dolev-Strong broadcast: one instance for each member, side by side, on the local clock. The [`Schedule`] says until
//! when a value counts and who passes it on, so that all correct members end with the same values.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use certify::{EpochCommittee, Fork, Verdict};
use stake::MemberIndex;

use super::schedule::Schedule;
use crate::sizes::{MAX_VERDICT_PROOFS, Strip, encoded_size, is_padded};
use crate::wire::Testimony;

pub(super) struct Broadcasts {
    pub schedule: Schedule,
    /// Two values show that a member is faulty, and more would add nothing.
    values: BTreeMap<MemberIndex, Vec<Testimony>>,
}

impl Broadcasts {
    pub fn new(schedule: Schedule) -> Self {
        Self { schedule, values: BTreeMap::new() }
    }

    /// Whether `testimony` is in time and adds something, if it is genuine.
    pub fn wants(&self, testimony: &Testimony, now: Duration) -> bool {
        let values = testimony
            .member()
            .and_then(|member| self.values.get(&member))
            .map_or(&[][..], Vec::as_slice);
        let same = |known: &Testimony| {
            (known.timely, &known.proof) == (testimony.timely, &testimony.proof)
        };
        self.schedule.deadline(testimony).is_some_and(|deadline| now <= deadline)
            && !is_padded(&testimony.proof)
            && values.len() < 2
            && !values.iter().any(same)
    }

    pub fn take(&mut self, testimony: Testimony) {
        if let Some(member) = testimony.member() {
            self.values.entry(member).or_default().push(testimony);
        }
    }

    /// Whether some value has this very proof, which has therefore been checked.
    pub fn holds(&self, proof: &Fork) -> bool {
        self.values.values().flatten().any(|value| value.proof == *proof)
    }

    /// Each member that has exactly one value, with that value.
    fn agreed(&self) -> impl Iterator<Item = (MemberIndex, &Testimony)> {
        self.values.iter().filter_map(|(member, values)| match &values[..] {
            [value] => Some((*member, value)),
            _ => None,
        })
    }

    /// The verdict without its restart, and whether it should have one.
    pub fn judge(&self, epoch: &EpochCommittee) -> (Verdict, bool) {
        let proofs = self.agreed().map(|(_, value)| value.proof.clone().stripped());
        let verdict =
            Verdict { epoch: epoch.number(), proofs: choose_proofs(proofs, epoch), restart: None };
        let timely = self.agreed().filter(|(_, value)| value.timely).map(|(member, _)| member);
        let restarts = verdict.is_majority(timely, epoch);
        (verdict, restarts)
    }

    /// The agreed proofs that name someone whom `verdict` does not.
    pub fn left_out(&self, verdict: &Verdict) -> Vec<Fork> {
        let mut named = verdict.accused();
        let mut left_out = Vec::new();
        for (_, Testimony { proof, .. }) in self.agreed() {
            let before = named.len();
            named.extend(proof.accused());
            if named.len() > before {
                left_out.push(proof.clone().stripped());
            }
        }
        left_out
    }
}

/// The proofs for a verdict. It takes the one that convicts the most weight that is not convicted yet, and of equals the
/// first, until none adds anything or has room. Every correct member chooses the same.
pub(crate) fn choose_proofs(
    proofs: impl Iterator<Item = Fork>,
    epoch: &EpochCommittee,
) -> Vec<Fork> {
    struct Candidate {
        proof: Fork,
        size: usize,
        /// The members that this proof accuses and that no proof chosen so far accuses.
        adds: Vec<MemberIndex>,
    }
    let candidate =
        |proof: Fork| Candidate { size: encoded_size(&proof), adds: proof.accused(), proof };
    let weight = |candidate: &Candidate| -> u128 {
        candidate.adds.iter().map(|member| epoch.committee().weight(*member).0).sum()
    };
    let mut candidates: Vec<_> = proofs.map(candidate).collect();
    let (mut chosen, mut room) = (Vec::new(), MAX_VERDICT_PROOFS);
    while let Some(place) =
        (0..candidates.len()).max_by_key(|place| (weight(&candidates[*place]), Reverse(*place)))
    {
        let best = candidates.remove(place);
        room = room.saturating_sub(best.size);
        candidates.retain_mut(|other| {
            other.adds.retain(|member| best.adds.binary_search(member).is_err());
            !other.adds.is_empty() && other.size <= room
        });
        chosen.push(best.proof);
    }
    chosen
}
