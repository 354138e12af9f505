//! The rounds of the broadcasts: until when a value counts, and who passes it on.
//!
//! Correct members start within Δ′ of each other, and a message takes Δ′. So what one sends at some time by its own clock
//! reaches the others within a *hop* of 2Δ′ by theirs. A value is in round `r` if `r` *relayers* have signed it. There is
//! one round more than there can be faulty relayers, so a value in the last round has been passed on by a correct one.
//!
//! Under version 1 every member is a relayer, and a round is one hop. Any number of members with one unit of stake each can
//! be faulty, so they set the number of rounds.
//!
//! Under version 2 the relayers are the heaviest members that make a quorum, and a round is two hops. The other members
//! are *listeners*. A listener takes a value until the end of its round, and forwards it as it is to the relayers. A
//! relayer takes it for one hop longer, signs it, and sends it to all, who get it by the end of the next round.

use std::{collections::BTreeSet, time::Duration};

use certify::EpochCommittee;
use stake::MemberIndex;

use crate::{ChainRules, wire::Testimony};

pub(super) struct Schedule {
    started: Duration,
    round: Duration,
    rounds: u32,
    /// How long after the end of its round this process still takes a value.
    grace: Duration,
    /// `None` if every member is a relayer.
    relayers: Option<BTreeSet<MemberIndex>>,
}

impl Schedule {
    /// The schedule of a process that has these `seats` in the forked epoch.
    pub fn new(
        epoch: &EpochCommittee,
        mut seats: impl Iterator<Item = MemberIndex>,
        started: Duration,
        delta_prime: Duration,
        rules: ChainRules,
    ) -> Self {
        let (committee, hop) = (epoch.committee(), delta_prime.saturating_mul(2));
        let mut members: Vec<_> = committee.members().map(|(it, _, weight)| (it, weight)).collect();
        if rules.is_v1() {
            members.sort_unstable_by_key(|(_, weight)| *weight);
            let mut sum = 0;
            let faulty = members.iter().take_while(|(_, weight)| {
                sum += weight.0;
                sum < committee.thresholds().quorum().0
            });
            let rounds = faulty.count() as u32 + 1;
            return Self { started, round: hop, rounds, grace: Duration::ZERO, relayers: None };
        }
        let quorum = committee.thresholds().heaviest_quorum(&mut members, |member| *member);
        let quorum = quorum.expect("the whole committee is a quorum");
        let relayers: BTreeSet<_> = quorum.iter().map(|(member, _)| *member).collect();
        Self {
            started,
            round: hop.saturating_mul(2),
            rounds: relayers.len() as u32,
            grace: if seats.any(|seat| relayers.contains(&seat)) { hop } else { Duration::ZERO },
            relayers: Some(relayers),
        }
    }

    pub fn is_relayer(&self, member: MemberIndex) -> bool {
        self.relayers.as_ref().is_none_or(|relayers| relayers.contains(&member))
    }

    /// The first time after the last round.
    pub fn end(&self) -> Duration {
        self.end_of(self.rounds).saturating_add(Duration::from_nanos(1))
    }

    /// Until when this process takes `testimony`. `None` if it never does.
    pub fn deadline(&self, testimony: &Testimony) -> Option<Duration> {
        let round = self.round_of(testimony).filter(|round| *round <= self.rounds)?;
        Some(self.end_of(round).saturating_add(self.grace).min(self.end_of(self.rounds)))
    }

    /// Whether there is a round left to pass `testimony` on in.
    pub fn has_round_after(&self, testimony: &Testimony) -> bool {
        self.round_of(testimony).is_some_and(|round| round < self.rounds)
    }

    /// `None` if a listener has signed it as anything but its origin.
    fn round_of(&self, testimony: &Testimony) -> Option<u32> {
        let ((origin, _), relays) = testimony.signatures.split_first()?;
        let count = u32::try_from(relays.len()).ok()?;
        let round = if self.is_relayer(*origin) { count.saturating_add(1) } else { count };
        relays.iter().all(|(signer, _)| self.is_relayer(*signer)).then_some(round)
    }

    fn end_of(&self, round: u32) -> Duration {
        self.started.saturating_add(self.round.saturating_mul(round))
    }
}
