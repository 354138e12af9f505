//! The protocols that a binary can run, with their types erased.
//!
//! A program registers each protocol that it is built with. When an epoch starts, the validator looks up the chain's
//! [`ProtocolChoice`] here, and gets an [`Engine`] for it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use quit_enhance::{Protocol, Saved, Setup};
use stake::{Mapping, Roster};

use super::engine::{Engine, Ids};
use crate::decode::{self, Bounds};
use crate::{ProtocolChoice, timing};

/// The protocols that a process can run. The log determines which of them runs in each epoch.
#[derive(Clone, Debug, Default)]
pub struct Registry(BTreeMap<(String, u32), Loader>);

type Loader = fn(&ProtocolChoice) -> Result<Box<dyn Runnable>, String>;

/// Why a registry cannot run a [`ProtocolChoice`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProtocolError {
    /// The registry lacks the protocol. Use a binary that has it.
    #[error("version {version} of the protocol {name:?} is not registered")]
    Unknown {
        /// Its name.
        name: String,
        /// Its version.
        version: u32,
    },
    /// The protocol does not take this config or these rules.
    #[error("the protocol {name:?} {reason}")]
    Unsuited {
        /// Its name.
        name: String,
        /// What the protocol requires, or why it cannot read the config.
        reason: String,
    },
}

impl Registry {
    /// An empty registry.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `P`, in place of any with the same name and version.
    pub fn with<P: Protocol>(mut self) -> Self {
        self.0.insert((P::SPEC.name.into(), P::SPEC.version), load::<P>);
        self
    }

    /// Adds the protocols of `other`, in place of any with the same name and version.
    pub fn with_all(mut self, other: &Self) -> Self {
        self.0.extend(other.0.clone());
        self
    }

    /// Checks that this registry can run `choice`. Call it before you vote for a protocol: if a quorum votes for one
    /// that its members cannot run, the chain stalls until they can.
    pub fn check(&self, choice: &ProtocolChoice) -> Result<(), ProtocolError> {
        self.load(choice).map(drop)
    }

    pub(crate) fn load(&self, choice: &ProtocolChoice) -> Result<Box<dyn Runnable>, ProtocolError> {
        let (name, version) = (choice.name.clone(), choice.version);
        match self.0.get(&(name.clone(), version)) {
            Some(load) => load(choice).map_err(|reason| ProtocolError::Unsuited { name, reason }),
            None => Err(ProtocolError::Unknown { name, version }),
        }
    }
}

/// A protocol with its config.
pub(crate) trait Runnable: Send {
    /// ℓ: the longest that the compiled protocol takes to finalize a transaction after GST.
    fn liveness_bound(&self, roster: &Roster, delta: Duration) -> Duration;
    fn start(&self, setups: Vec<Setup>) -> Box<dyn Engine>;
    /// The engine that [saved](Engine::save) this, if it can be restored.
    fn restore(&self, setups: Vec<Setup>, saved: &Saved) -> Option<Box<dyn Engine>>;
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

    fn restore(&self, setups: Vec<Setup>, saved: &Saved) -> Option<Box<dyn Engine>> {
        Some(Box::new(Ids::<P>::restore(&self.0, setups, saved)?))
    }
}

fn load<P: Protocol>(choice: &ProtocolChoice) -> Result<Box<dyn Runnable>, String> {
    if choice.resilience > P::SPEC.resilience {
        return Err(format!(
            "has a resilience of {}, not {}",
            P::SPEC.resilience,
            choice.resilience
        ));
    }
    if P::SPEC.unit_weights && choice.mapping == Mapping::Weighted {
        return Err("takes only unit weights, so it needs another mapping than weighted".into());
    }
    if choice.max_weight > P::SPEC.max_weight {
        return Err(format!("takes a total weight of at most {}", P::SPEC.max_weight));
    }
    if choice.max_ids > P::SPEC.max_ids {
        return Err(format!("takes at most {} ids", P::SPEC.max_ids));
    }
    let config = decode::take(&choice.config, Bounds::PROTOCOL);
    let (config, _) = config.map_err(|cause| format!("cannot read its config: {cause}"))?;
    Ok(Box::new(Configured::<P>(Arc::new(config))))
}
