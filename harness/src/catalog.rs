//! The protocols that a harness can run, by name.

use std::{sync::Arc, time::Duration};

use epoch_compiler::{GenesisError, Params, Registry};
use inner_pbft::Pbft;
use inner_tendermint::Tendermint;
use quit_enhance::{Protocol, Spec};

use crate::InputError;

/// Protocols with their configs. The first is the default.
#[derive(Clone, Default)]
pub struct Catalog(Vec<Listing>);

type MakeParams = dyn Fn(&str, Duration) -> Result<Params, GenesisError> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Listing {
    pub spec: Spec,
    /// From a chain's name and Δ.
    pub params: Arc<MakeParams>,
    pub registry: Registry,
}

impl Catalog {
    /// No protocols.
    pub fn new() -> Self {
        Self::default()
    }

    /// Tendermint and PBFT.
    pub fn reference() -> Self {
        Self::new().with::<Tendermint>(Default::default()).with::<Pbft>(Default::default())
    }

    /// Adds `P`, under the name in its spec.
    pub fn with<P: Protocol>(mut self, config: P::Config) -> Self {
        self.0.push(Listing {
            spec: P::SPEC,
            params: Arc::new(move |name, delta| Params::new::<P>(name, &config, delta)),
            registry: Registry::new().with::<P>(),
        });
        self
    }

    pub(crate) fn find(&self, name: Option<&str>) -> Result<&Listing, InputError> {
        let found = self.0.iter().find(|listing| name.is_none_or(|name| name == listing.spec.name));
        found.ok_or_else(|| {
            let known: Vec<_> = self.0.iter().map(|listing| listing.spec.name).collect();
            let name = name.unwrap_or_default();
            InputError::setting("protocol", format!("{name:?} is not one of: {}", known.join(", ")))
        })
    }
}
