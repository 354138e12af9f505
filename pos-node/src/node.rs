//! What a team chooses for its node: the stake function, and the protocols that it can run.
//!
//! A [`Node`] is only that choice. [`cli`](crate::cli) gives it the command line, and
//! [`running`](crate::running) starts it inside a program.

use std::marker::PhantomData;

use certify::ValidatorId;
use epoch_compiler::{GenesisError, ProtocolChoice, Registry, StakeFunction, ledger::Ledger};
use quit_enhance::Protocol;
use serde::Serialize;

/// What a node needs of a stake function, besides running it.
pub trait Application: StakeFunction + Sync {
    /// Makes the state of a new genesis. The commands `init` and `genesis` collect the first stakes and
    /// balances in `ledger`. A stake function with no ledger of its own can take just that ledger's
    /// [`candidates`](StakeFunction::candidates).
    fn first_state(ledger: Ledger) -> Self;

    /// The answer to `GET /v1/accounts/{id}`, which is sent as JSON. The commands that sign ledger
    /// transactions, such as `transfer`, need it to be an [`Account`](epoch_compiler::ledger::Account).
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

/// A kind of node: the stake function `S`, and the protocols that it can run.
///
/// Make it a binary with [`main`](Self::main), or run it inside a program with [`builder`](Self::builder).
pub struct Node<S> {
    pub(crate) registry: Registry,
    /// The protocols in the order that they were added, each with its config.
    pub(crate) choices: Vec<Result<ProtocolChoice, GenesisError>>,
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

    /// Adds the protocol `P`. A new genesis or a vote that names it will use `config`.
    ///
    /// The protocol that is added first is the default. If several versions share a name, the name
    /// means the one that was added last.
    pub fn with<P: Protocol>(mut self, config: P::Config) -> Self {
        self.choices.push(ProtocolChoice::of::<P>(&config));
        Self { registry: self.registry.with::<P>(), ..self }
    }
}
