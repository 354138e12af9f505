//! The rounds of a recovery's broadcast, as an attacker works them out from the rules.

use std::{collections::BTreeSet, time::Duration};

use certify::EpochCommittee;
use epoch_compiler::ChainRules;
use stake::MemberIndex;

use crate::world::World;

pub(super) struct Rounds {
    /// The time that a message needs from one member's clock to another's, which is 2Δ′.
    hop: Duration,
    /// `None` under version 1, where every member is a relayer. The members that are not relayers are listeners.
    relayers: Option<BTreeSet<MemberIndex>>,
}

impl Rounds {
    pub fn new(epoch: &EpochCommittee, world: &World) -> Self {
        let relayers = (world.genesis.rules() != ChainRules::V1).then(|| {
            let committee = epoch.committee();
            let mut members: Vec<_> =
                committee.members().map(|(it, _, weight)| (it, weight)).collect();
            let quorum = committee.thresholds().heaviest_quorum(&mut members, |member| *member);
            quorum.into_iter().flatten().map(|(member, _)| *member).collect()
        });
        Self { hop: world.genesis.params.eaac.unwrap_or_default() * 2, relayers }
    }

    pub fn has_listeners(&self) -> bool {
        self.relayers.is_some()
    }

    pub fn is_relayer(&self, member: MemberIndex) -> bool {
        self.relayers.as_ref().is_none_or(|relayers| relayers.contains(&member))
    }

    /// How long after its start a relayer, or else a listener, takes a value that this many relayers have signed.
    pub fn deadline(&self, round: u32, at_relayer: bool) -> Duration {
        if self.has_listeners() {
            self.hop * (2 * round + u32::from(at_relayer))
        } else {
            self.hop * round
        }
    }
}

/// The most hops of 2Δ′ in the broadcast of a committee that has this many `members`, the dust included. Under version 1
/// each may add a round of one hop. Under version 2 a round has two, and the dust adds none.
pub(in crate::sim) fn most_hops(members: usize, world: &World) -> u32 {
    if world.genesis.rules() == ChainRules::V1 {
        members as u32
    } else {
        2 * (members - world.dust.len()) as u32
    }
}
