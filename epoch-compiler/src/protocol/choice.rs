//! The protocol that an epoch runs, with the limits on its committee.
//!
//! A [`ProtocolChoice`] is plain data that the chain agrees on. The chain derives each committee from it, and the
//! [`Registry`](super::Registry) finds the code that runs it.

use std::collections::BTreeMap;

use certify::Members;
use log_core::{Digest, Hasher};
use quit_enhance::Protocol;
use serde::{Deserialize, Serialize};
use stake::{Mapping, Resilience, Weight};

use crate::{Candidate, GenesisError};

/// A protocol with its config, and the rules by which stake becomes its ids. The genesis names the first choice, and
/// validators can [vote](Candidate::vote) for another. A choice holds all that is needed to derive a committee, so a
/// process can follow the chain even if it lacks the protocol's code.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProtocolChoice {
    pub(crate) name: String,
    pub(crate) version: u32,
    #[serde(with = "log_core::bytes")]
    pub(crate) config: Vec<u8>,
    pub(crate) max_weight: Weight,
    /// ρ, the share of the weight that faulty members must stay under. It defaults to the protocol's own, and may not
    /// exceed that.
    pub resilience: Resilience,
    /// How stake becomes weights. The default is `weighted`. For a protocol that takes only unit weights it is
    /// `tickets`, set to tolerate faulty stake under 3ρ/4.
    pub mapping: Mapping,
    /// The most permissioned ids in an epoch; 1,024 by default. Under `weighted`, only that many of the
    /// heaviest validators are members. The [`ChainRules`](crate::ChainRules) say what the other mappings do.
    pub max_ids: u32,
}

impl ProtocolChoice {
    /// The protocol `P` with this config.
    pub fn of<P: Protocol>(config: &P::Config) -> Result<Self, GenesisError> {
        let (numerator, denominator) = P::SPEC.resilience.fraction();
        let share = Resilience::new(numerator.saturating_mul(3), denominator.saturating_mul(4));
        let for_unit_weights = share.map_or(Mapping::PerUnit, Mapping::Tickets);
        Ok(Self {
            name: P::SPEC.name.into(),
            version: P::SPEC.version,
            config: postcard::to_stdvec(config).map_err(|_| GenesisError::Unencodable("config"))?,
            max_weight: P::SPEC.max_weight,
            resilience: P::SPEC.resilience,
            mapping: if P::SPEC.unit_weights { for_unit_weights } else { Mapping::Weighted },
            max_ids: P::SPEC.max_ids.min(1024),
        })
    }

    /// The protocol's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The protocol's version.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// The value of [`Succession::protocol`](certify::Succession::protocol) for an epoch that runs this.
    pub fn digest(&self) -> Digest {
        let encoded = postcard::to_stdvec(self).expect("plain data encodes");
        Hasher::new("protocol").bytes(&encoded).finish()
    }

    /// Whether weights are in proportion to stake, as recovery from a fork needs.
    pub(crate) fn is_proportional(&self) -> bool {
        matches!(self.mapping, Mapping::Weighted | Mapping::PerUnit)
    }

    /// The choice that a quorum of `members` has voted for, if there is one.
    pub(crate) fn elected<'a>(members: &Members, candidates: &'a [Candidate]) -> Option<&'a Self> {
        let (committee, mut tallies) = (members.committee(), BTreeMap::new());
        candidates.iter().find_map(|candidate| {
            let (vote, member) = (candidate.vote.as_ref()?, committee.member(&candidate.id)?);
            let tally = tallies.entry(vote.digest()).or_insert_with(|| committee.tally());
            tally.add(committee, member);
            (tally.weight() >= committee.thresholds().quorum()).then_some(vote)
        })
    }
}
