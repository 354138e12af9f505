//! The protocols that a harness can run, by name.

use epoch_compiler::{GenesisError, ProtocolChoice, Registry};
use inner_pbft::Pbft;
use inner_tendermint::Tendermint;
use quit_enhance::{Protocol, Spec};

use crate::InputError;
use crate::sim::attacks::{Attack, Censor, Slow, Wrapped, pbft, tendermint};

/// Protocols with their configs. The first name is the default, and of several with one name the last counts.
#[derive(Clone, Default)]
pub struct Catalog(Vec<Listing>);

#[derive(Clone)]
pub(crate) struct Listing {
    pub spec: Spec,
    pub choice: Result<ProtocolChoice, GenesisError>,
    pub registry: Registry,
    /// Those that run another protocol in its place.
    pub attacks: Vec<Attack>,
}

impl Catalog {
    /// No protocols.
    pub fn new() -> Self {
        Self::default()
    }

    /// Tendermint and PBFT, with the attacks on each.
    pub fn reference() -> Self {
        Self::new().with_reference()
    }

    /// Adds those, so that a chain can switch to them.
    pub fn with_reference(self) -> Self {
        self.with::<Tendermint>(Default::default())
            .with_attack::<Wrapped<Tendermint, tendermint::Equivocate>>("equivocate")
            .with_attack::<Wrapped<Tendermint, tendermint::Forge>>("forge")
            .with_attack::<Wrapped<Tendermint, Slow<23>>>("slow")
            .with_attack::<Wrapped<Tendermint, tendermint::FarAhead>>("far-ahead")
            .with::<Pbft>(Default::default())
            .with_attack::<Wrapped<Pbft, pbft::Equivocate>>("equivocate")
            .with_attack::<Wrapped<Pbft, pbft::Forge>>("forge")
            .with_attack::<Wrapped<Pbft, Slow<145>>>("slow")
            .with_attack::<Wrapped<Pbft, pbft::FarAhead>>("far-ahead")
    }

    /// Adds `P`, under the name in its spec.
    pub fn with<P: Protocol>(mut self, config: P::Config) -> Self {
        self.0.push(Listing {
            spec: P::SPEC,
            choice: ProtocolChoice::of::<P>(&config),
            registry: Registry::new().with::<P>(),
            attacks: vec![Attack {
                decoys: 3,
                ..Attack::impostor("censor", Registry::new().with::<Wrapped<P, Censor>>())
            }],
        });
        self
    }

    /// Adds an attack in which faulty validators run `Faulty` in place of the protocol with the same spec.
    ///
    /// # Panics
    /// If no such protocol has been added.
    pub fn with_attack<Faulty: Protocol>(self, name: &'static str) -> Self {
        self.with_attack_on(&Faulty::SPEC, Attack::impostor(name, Registry::new().with::<Faulty>()))
    }

    pub(crate) fn with_attack_on(mut self, spec: &Spec, attack: Attack) -> Self {
        let listing = self.0.iter_mut().rfind(|listing| listing.spec == *spec);
        listing.expect("add the protocol before the attacks on it").attacks.push(attack);
        self
    }

    pub(crate) fn listings(&self) -> &[Listing] {
        &self.0
    }

    /// The protocol that this `flag` names.
    pub(crate) fn find(
        &self,
        flag: &'static str,
        name: Option<&str>,
    ) -> Result<&Listing, InputError> {
        let name = name.or(self.0.first().map(|listing| listing.spec.name));
        let found = self.0.iter().rfind(|listing| name == Some(listing.spec.name));
        found.ok_or_else(|| {
            let known: Vec<_> = self.0.iter().map(|listing| listing.spec.name).collect();
            let name = name.unwrap_or_default();
            InputError::setting(flag, format!("{name:?} is not one of: {}", known.join(", ")))
        })
    }
}
