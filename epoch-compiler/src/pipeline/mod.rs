//! Driving a [`Validator`] without making it wait for the disk, or for work that other threads can do.
//!
//! | stage | type | what it does |
//! | --- | --- | --- |
//! | ingress | [`Ingress`], [`Inbound`], [`Check`] | Hashes and checks transactions, on any thread |
//! | core | [`Pipeline`] | Takes steps, and asks for writes |
//! | writer | [`BackgroundStore`] | Makes the writes durable, and then releases each step's output |
//! | links | [`Parcel`] | Carry each batch from one buffer that all peers share |

mod inbound;
mod ingress;
mod parcel;

use std::{fmt, sync::Arc, time::Duration};

use log_core::Digest;

use crate::{BackgroundStore, Check, Error, Output, Records, Refusal, StakeFunction, Validator};
use crate::{net::packets::PacketBuilder, storage::Needed};
pub use inbound::Inbound;
use ingress::Shared;
pub use ingress::{Checked, Ingress};
pub use parcel::Parcel;

/// A [`Validator`] that goes on stepping while its writes become durable.
///
/// It gives the same guarantees as [`Validator::step`] and [`sync`](crate::Unsynced::sync), and has no thread of its own.
/// A driver repeats:
///
/// 1. wait for packets, transactions or the [`deadline`](Self::deadline);
/// 2. [`submit`](Self::submit) the transactions, which any thread has checked through the [`ingress`](Self::ingress);
/// 3. [`step`](Self::step) with the packets;
/// 4. send the step's [`early`](Step::early) parcels, and hand its [`checks`](Step::checks) to other threads;
/// 5. [`release`](Step::release) the step, with a function that sends its packets and reports the rest.
///
/// The store calls those functions in the order of the steps, each once the writes that its step rests on are durable.
pub struct Pipeline<S> {
    validator: Validator<S>,
    shared: Arc<Shared>,
    /// One for each transaction that has been submitted since the last step.
    outcomes: Vec<Result<Digest, Refusal>>,
    /// Whether one of those was refused because the pool was full.
    has_refused: bool,
}

/// A step whose output rests on writes that may not be durable yet. The only way to that output is through
/// [`release`](Self::release). It borrows the pipeline and its store, so no other step can come between.
#[must_use = "the pipeline stops unless the step is released"]
pub struct Step<'a, S> {
    /// Batches of clients' transactions. They rest on no write and hold no signature of this process, so send them at once.
    pub early: Vec<Parcel>,
    /// Work that a later step will need. It is optional: a step does whatever has not been done by then.
    pub checks: Vec<Check>,
    output: Output,
    needed: Needed,
    pipeline: &'a mut Pipeline<S>,
    store: &'a mut dyn BackgroundStore,
}

/// What a step has to send and to report. Everything that it rests on is durable.
#[derive(Debug)]
#[non_exhaustive]
pub struct Released {
    /// What became of each transaction that was [submitted](Pipeline::submit) since the step before, in order. One that
    /// was taken is safe from a crash once this or a later step lists it as [`accepted`](Output::accepted).
    pub outcomes: Vec<Result<Digest, Refusal>>,
    /// The packets and the reports.
    pub output: Output,
}

impl<S: StakeFunction> Pipeline<S> {
    /// Takes over a validator, whether or not it has been stepped.
    pub fn new(validator: Validator<S>) -> Self {
        let shared = Arc::new(Shared::new(validator.header()));
        Self { validator, shared, outcomes: Vec::new(), has_refused: false }
    }

    /// The validator, which may be ahead of the disk. Whatever is read from it may be told to others only from the function
    /// that [releases](Step::release) the next step.
    pub fn validator(&self) -> &Validator<S> {
        &self.validator
    }

    /// The means for other threads to check transactions for this pipeline.
    pub fn ingress(&self) -> Ingress {
        Ingress::new::<S>(self.validator.chain_id(), self.shared.clone())
    }

    /// Offers clients' transactions, and returns how many were taken. That is no promise to a client. A step is then due at
    /// once, and gives their [outcomes](Released::outcomes).
    ///
    /// Once one is refused because the pool is full, so are all others until that step, so that none overtakes it.
    /// Transactions that were checked for another pipeline are checked again.
    pub fn submit<T: AsRef<[u8]>>(&mut self, checked: Checked<T>) -> usize {
        let screened = checked.for_pipeline(&self.shared, || self.ingress());
        let outcomes = if self.has_refused {
            vec![Err(Refusal::Full); screened.verdicts.len()]
        } else {
            self.validator.submit_screened(&screened)
        };
        self.has_refused |= outcomes.contains(&Err(Refusal::Full));
        self.shared.set_full(!self.validator.has_room_for_clients());
        let taken = outcomes.iter().flatten().count();
        self.outcomes.extend(outcomes);
        taken
    }

    /// When the next step is due if no packet comes. It may be in the past.
    pub fn deadline(&self) -> Duration {
        if self.outcomes.is_empty() { self.validator.deadline() } else { Duration::ZERO }
    }

    /// Takes in packets and does whatever is due. After an error the validator must be opened again.
    pub fn step<'a>(
        &'a mut self,
        now: Duration,
        packets: impl IntoIterator<Item = Inbound>,
        store: &'a mut dyn BackgroundStore,
    ) -> Result<Step<'a, S>, Error> {
        self.has_refused = false;
        // An early parcel must not tell of a checkpoint that a crash could still take from this process.
        let builder = PacketBuilder::with_early_parcels(self.shared.durable_header());
        let stepped = self.validator.take_step(now, packets, builder, store)?;
        self.shared.set_full(!self.validator.has_room_for_clients());
        Ok(Step {
            early: stepped.early,
            checks: self.validator.take_checks(),
            output: stepped.output,
            needed: stepped.needed,
            pipeline: self,
            store,
        })
    }
}

impl<S: StakeFunction> Step<'_, S> {
    /// The validator after this step. Whatever is read from it may be told to others only from the function that
    /// [releases](Self::release) the step.
    pub fn validator(&self) -> &Validator<S> {
        &self.pipeline.validator
    }

    /// The store after this step, with the same caveat.
    pub fn records(&self) -> &dyn Records {
        self.store
    }

    /// Has the store call `then` once this step's output, and every earlier one, rests on durable writes. That may be on
    /// any thread, and before this returns. If the disk fails, `then` is never called.
    ///
    /// If this fails or is not called, the validator has [stopped](Error::Stopped), and must be opened again.
    pub fn release(self, then: impl FnOnce(Released) + Send + 'static) -> Result<(), Error> {
        let Self { output, needed, pipeline, store, .. } = self;
        match needed {
            Needed::Nothing => {}
            Needed::JournalSync => store.start_journal_sync()?,
            Needed::FullSync => store.start_sync()?,
        }
        let released = Released { outcomes: std::mem::take(&mut pipeline.outcomes), output };
        let (shared, header) = (pipeline.shared.clone(), pipeline.validator.header());
        store.after_syncs(Box::new(move || {
            shared.set_durable_header(header);
            then(released);
        }))?;
        pipeline.validator.resume();
        Ok(())
    }
}

impl<S> fmt::Debug for Step<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Step").finish_non_exhaustive()
    }
}
