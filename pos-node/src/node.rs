//! What a team puts into its node binary.

use std::{marker::PhantomData, process::ExitCode};

use certify::ValidatorId;
use epoch_compiler::{GenesisError, ProtocolChoice, Registry, StakeFunction, ledger::Ledger};
use quit_enhance::Protocol;
use serde::Serialize;

use crate::error::Error;

/// What a node needs of a stake function, besides running it.
pub trait Application: StakeFunction + Sync {
    /// The state of a new genesis. `init` and `genesis` describe who has what as a ledger; a stake function
    /// that keeps none can take its [`candidates`](StakeFunction::candidates).
    fn first_state(ledger: Ledger) -> Self;

    /// The answer to `GET /v1/accounts/{id}`, which is sent as JSON. The commands that sign ledger transactions work if it is an
    /// [`Account`](epoch_compiler::ledger::Account).
    fn account(&self, _id: &ValidatorId) -> Option<impl Serialize> {
        None::<()>
    }
}

impl Application for Ledger {
    fn first_state(ledger: Ledger) -> Self {
        ledger
    }

    fn account(&self, id: &ValidatorId) -> Option<impl Serialize> {
        Ledger::account(self, id)
    }
}

/// A node binary: the stake function `S`, and the protocols that it can run.
pub struct Node<S> {
    pub(crate) registry: Registry,
    choices: Vec<Result<ProtocolChoice, GenesisError>>,
    state: PhantomData<fn() -> S>,
}

impl<S: Application> Default for Node<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<S: Application> Node<S> {
    /// A node with no protocols.
    pub fn new() -> Self {
        Self { registry: Registry::new(), choices: Vec::new(), state: PhantomData }
    }

    /// Adds `P`, with the config that a new genesis or a vote gives it. The first name is the default, and of
    /// several versions with one name, a new genesis or a vote gets the last.
    pub fn with<P: Protocol>(mut self, config: P::Config) -> Self {
        self.choices.push(ProtocolChoice::of::<P>(&config));
        Self { registry: self.registry.with::<P>(), ..self }
    }

    /// The whole `pos-node` command line.
    pub fn main(self) -> ExitCode {
        crate::cli::main(&self)
    }

    /// Of several versions with this name, the one that was added last.
    pub(crate) fn choice(&self, name: Option<&str>) -> Result<ProtocolChoice, Error> {
        let choices = self.choices.iter().cloned().collect::<Result<Vec<_>, _>>()?;
        let known: Vec<_> = choices.iter().map(ProtocolChoice::name).collect();
        let name = name.or(known.first().copied()).unwrap_or_default();
        let found = choices.iter().rfind(|choice| choice.name() == name).cloned();
        found.ok_or_else(|| {
            Error::flag("protocol", format!("{name:?} is not one of: {}", known.join(", ")))
        })
    }
}
