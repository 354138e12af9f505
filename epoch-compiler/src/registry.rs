//! The protocols that a binary can run, with their types erased.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use quit_enhance::{Protocol, Setup};
use stake::{Mapping, Roster};

use crate::simulation::{Engine, Ids};
use crate::{GenesisError, Params, timing};

/// The protocols that a process can run. The genesis says which one it does.
#[derive(Clone, Debug, Default)]
pub struct Registry(BTreeMap<(String, u32), Loader>);

type Loader = fn(&Params) -> Result<Box<dyn Runnable>, String>;

impl Registry {
    /// No protocols.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `P`, in place of any with the same name and version.
    pub fn with<P: Protocol>(mut self) -> Self {
        self.0.insert((P::SPEC.name.into(), P::SPEC.version), load::<P>);
        self
    }

    /// The paper's ℓ for an epoch with this roster, or why the parameters cannot be run.
    pub fn liveness_bound(
        &self,
        params: &Params,
        roster: &Roster,
    ) -> Result<Duration, GenesisError> {
        Ok(self.load(params)?.liveness_bound(roster, params.delta))
    }

    pub(crate) fn load(&self, params: &Params) -> Result<Box<dyn Runnable>, GenesisError> {
        let (name, version) = (params.protocol.name.clone(), params.protocol.version);
        match self.0.get(&(name.clone(), version)) {
            Some(load) => load(params).map_err(|reason| GenesisError::Unsuited { name, reason }),
            None => Err(GenesisError::UnknownProtocol { name, version }),
        }
    }
}

/// A protocol with its config.
pub(crate) trait Runnable: Send {
    /// The compiled protocol's ℓ.
    fn liveness_bound(&self, roster: &Roster, delta: Duration) -> Duration;
    fn start(&self, setups: Vec<Setup>) -> Box<dyn Engine>;
}

struct Configured<P: Protocol>(Arc<P::Config>);

impl<P: Protocol> Runnable for Configured<P> {
    fn liveness_bound(&self, roster: &Roster, delta: Duration) -> Duration {
        let inner = P::liveness_bound(&self.0, roster, timing::inner_delta(delta));
        timing::liveness_bound(inner, delta, roster.size())
    }

    fn start(&self, setups: Vec<Setup>) -> Box<dyn Engine> {
        Box::new(Ids::<P>::start(&self.0, setups))
    }
}

fn load<P: Protocol>(params: &Params) -> Result<Box<dyn Runnable>, String> {
    if params.resilience > P::SPEC.resilience {
        return Err(format!(
            "has a resilience of {}, not {}",
            P::SPEC.resilience,
            params.resilience
        ));
    }
    if P::SPEC.unit_weights && params.mapping == Mapping::Weighted {
        return Err("takes only unit weights, so it needs another mapping than weighted".into());
    }
    if params.protocol.max_weight > P::SPEC.max_weight {
        return Err(format!("takes a total weight of at most {}", P::SPEC.max_weight));
    }
    if params.max_ids > P::SPEC.max_ids {
        return Err(format!("takes at most {} ids", P::SPEC.max_ids));
    }
    let config = postcard::from_bytes(&params.protocol.config);
    let config = config.map_err(|cause| format!("cannot read its config: {cause}"))?;
    Ok(Box::new(Configured::<P>(Arc::new(config))))
}
