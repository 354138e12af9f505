//! Looks up a scenario's protocols in the catalog, and picks the mapping and the first stakes that suit them.

use epoch_compiler::{ProtocolChoice, Registry};
use stake::{Distribution, Mapping, Resilience, Rules, Stake, map_stake};

use crate::{Catalog, InputError, Scenario, catalog::Listing};

#[doc(hidden)]
pub struct Lineup<'a> {
    /// The first protocol, and any that the chain switches to.
    pub(crate) protocols: Vec<(&'a Listing, ProtocolChoice)>,
    pub registry: Registry,
    /// The stake of each first validator.
    pub(crate) stakes: Vec<Stake>,
}

impl<'a> Lineup<'a> {
    pub fn new(catalog: &'a Catalog, scenario: &Scenario) -> Result<Self, InputError> {
        let first = catalog.find("protocol", scenario.protocol.as_deref())?;
        let next = scenario.switch_to.as_deref().map(|name| catalog.find("switch-to", Some(name)));
        let (mut protocols, mut registry) = (Vec::new(), Registry::new());
        for listing in [first].into_iter().chain(next.transpose()?) {
            let mut choice = listing.choice.clone()?;
            // Recovery from forks refuses tickets.
            let unasked = (scenario.eaac && listing.spec.unit_weights).then_some(Mapping::PerUnit);
            choice.mapping = scenario.mapping.or(unasked).unwrap_or(choice.mapping);
            listing
                .registry
                .check(&choice)
                .map_err(|cause| InputError::setting("mapping", cause))?;
            registry = registry.with_all(&listing.registry);
            protocols.push((listing, choice));
        }
        if matches!(&protocols[..], [(_, first), (_, next)] if first == next) {
            return Err(InputError::setting("switch-to", "names the protocol that runs already"));
        }
        let small = protocols.iter().any(|(_, choice)| choice.mapping == Mapping::PerUnit);
        let tickets =
            protocols.iter().any(|(_, choice)| matches!(choice.mapping, Mapping::Tickets(_)));
        let unit = if small { 1 } else { 1000 };
        let stakes = match scenario.validators {
            _ if !scenario.stakes.is_empty() => scenario.stakes.clone(),
            Some(count) => vec![Stake(if count <= 16 { 2 * unit } else { unit }); count],
            // With a quarter of the stake, the heaviest would get the only ticket.
            None if tickets => [4, 4, 3, 3, 3, 3, 3].map(|stake| Stake(stake * unit)).into(),
            None => [6, 5, 4, 3, 2, 2, 1].map(|stake| Stake(stake * unit)).into(),
        };
        Ok(Self { protocols, registry, stakes })
    }

    /// The largest number of permissioned ids that any of the protocols has on the first stakes, or zero if those
    /// stakes make no committee.
    pub fn ids(&self) -> u32 {
        let count = |(_, choice): &(_, ProtocolChoice)| {
            let mut rules = Rules::new(choice.mapping);
            rules.resilience = choice.resilience;
            let stakes = Distribution::new(self.stakes.iter().copied().enumerate()).ok()?;
            Some(map_stake(&stakes, &rules).ok()?.id_count())
        };
        self.protocols.iter().filter_map(count).max().unwrap_or(0)
    }

    /// The resilience of the first protocol, which sets the first epoch's quorum. Under tickets that is a share
    /// of the tickets, and so is larger than the stake that is [`tolerated`](Self::tolerated).
    pub(crate) fn first_resilience(&self) -> Resilience {
        self.protocols[0].1.resilience
    }

    /// The share of stake under which all of the protocols tolerate faults.
    pub(crate) fn tolerated(&self) -> Resilience {
        let shares = self.protocols.iter().map(|(_, choice)| match choice.mapping {
            Mapping::Tickets(share) => share,
            _ => choice.resilience,
        });
        shares.min().unwrap_or(Resilience::THIRD)
    }
}
