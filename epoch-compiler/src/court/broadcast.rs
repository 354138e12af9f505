//! Dolev-Strong broadcast: one instance for each member, side by side, on the local clock.
//!
//! Correct members start within Δ′ of each other, and a message takes Δ′, so a round takes 2Δ′. A value
//! with `r` signatures counts until the end of round `r`, and whoever takes it passes it on with one more.
//! There is one round more than there can be faulty members, so a value that comes in the last has been
//! passed on by a correct one. Hence all correct members end with the same values.

use std::{collections::BTreeMap, time::Duration};

use certify::{EpochCommittee, Verdict};
use stake::MemberIndex;

use super::notice::Testimony;

pub(super) struct Broadcasts {
    started: Duration,
    round: Duration,
    rounds: u32,
    /// Two values show that a member is faulty, and more would add nothing.
    values: BTreeMap<MemberIndex, Vec<Testimony>>,
}

impl Broadcasts {
    pub fn new(epoch: &EpochCommittee, started: Duration, delta_prime: Duration) -> Self {
        let mut weights: Vec<_> =
            epoch.committee().members().map(|(_, _, weight)| weight.0).collect();
        weights.sort_unstable();
        let mut sum = 0;
        let faulty = weights.iter().take_while(|weight| {
            sum += **weight;
            sum < epoch.committee().thresholds().quorum().0
        });
        Self {
            started,
            round: delta_prime.saturating_mul(2),
            rounds: faulty.count() as u32 + 1,
            values: BTreeMap::new(),
        }
    }

    fn end_of(&self, round: u32) -> Duration {
        self.started.saturating_add(self.round.saturating_mul(round))
    }

    /// The first time after the last round.
    pub fn end(&self) -> Duration {
        self.end_of(self.rounds).saturating_add(Duration::from_nanos(1))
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
        let round = u32::try_from(testimony.signatures.len()).unwrap_or(u32::MAX);
        round <= self.rounds
            && now <= self.end_of(round)
            && values.len() < 2
            && !values.iter().any(same)
    }

    /// Takes a value. Returns whether there is a round left to pass it on in.
    pub fn take(&mut self, testimony: Testimony) -> bool {
        let early = testimony.signatures.len() < self.rounds as usize;
        if let Some(member) = testimony.member() {
            self.values.entry(member).or_default().push(testimony);
        }
        early
    }

    /// The verdict without its restart, and whether it should have one.
    pub fn judge(&self, epoch: &EpochCommittee) -> (Verdict, bool) {
        let agreed = || {
            self.values.iter().filter_map(|(member, values)| {
                Some((*member, <&[_; 1]>::try_from(&values[..]).ok()?))
            })
        };
        let mut verdict = Verdict { epoch: epoch.number(), proofs: Vec::new(), restart: None };
        let mut guilty = epoch.committee().tally();
        for (_, [Testimony { proof, .. }]) in agreed() {
            if proof
                .accused()
                .into_iter()
                .filter(|member| guilty.add(epoch.committee(), *member))
                .count()
                > 0
            {
                verdict.proofs.push(proof.clone());
            }
        }
        let restarts = verdict.is_majority(
            agreed().filter(|(_, [value])| value.timely).map(|(member, _)| member),
            epoch,
        );
        (verdict, restarts)
    }
}
