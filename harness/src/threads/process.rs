//! One validator's thread. It submits its clients' transactions, steps the validator, forwards its packets, and
//! reports its outputs to the observer.

use std::sync::atomic::Ordering;
use std::time::Duration;

use certify::Sequence;
use crossbeam_channel::{Receiver, Sender, bounded};
use epoch_compiler::{Error, Inbound, Output, Parcel, Pipeline, Registry, Validator};
use simulator::internal::{Client, identify};

use super::{Shared, store::PruningStore};
use crate::Rate;

/// The most packets in one step, and the most transactions.
const MAX_PACKETS_PER_STEP: usize = 1024;
const MAX_TRANSACTIONS_PER_STEP: usize = 4096;
const MAX_TRANSACTIONS_PER_CALL: usize = 32;
/// How many bytes all pools may hold together at `--rate max`. Any more would only wait, and drop out of the CPU
/// caches meanwhile.
const IN_FLIGHT: usize = 8 << 20;
/// How often a thread looks whether the run is over.
const POLL: Duration = Duration::from_millis(50);

/// What a thread tells the observer.
pub(super) enum Update {
    /// `submitted` transactions were taken at `started`, and `output` was ready at `ended`.
    Step {
        started: Duration,
        submitted: usize,
        ended: Duration,
        output: Output,
    },
    /// It will accept no more transactions.
    Unloaded,
    Stopped(String),
}

pub(super) struct Process<'a> {
    pub place: usize,
    pub shared: &'a Shared<'a>,
    pub inbox: Receiver<Parcel>,
    pub news: Sender<(usize, Update)>,
}

impl Process<'_> {
    pub fn run(&self, registry: &Registry) -> Result<(), Error> {
        let Shared { world, started, .. } = self.shared;
        let mut options = world.options(self.place);
        // Followers must keep up with the fastest run.
        options.limits.serving = 4 << 30;
        if self.shared.rate == Rate::Max {
            options.limits.pool = (IN_FLIGHT / world.actors.len()).min(options.limits.pool);
        }
        let mut store = PruningStore::default();
        let validator =
            Validator::open(&world.genesis, registry, options, &mut store, started.elapsed())?;
        let (mut pipeline, (release, released)) = (Pipeline::new(validator), bounded(1));
        let mut client = Client::new(self.place, world.tx_size);
        let (mut sent, mut accepted, mut loading, mut refused) = (0, 0, true, false);

        while !self.shared.over.load(Ordering::Relaxed) {
            let next_client =
                self.due(sent).filter(|_| loading && !refused).unwrap_or(Duration::MAX);
            let wait = pipeline.deadline().min(next_client).saturating_sub(started.elapsed());
            let first = self.inbox.recv_timeout(wait.min(POLL)).ok();
            let now = started.elapsed();
            let unloading = self.shared.unloading.load(Ordering::Relaxed);
            let before = sent;
            refused = false;
            while !unloading && !refused && sent - before < MAX_TRANSACTIONS_PER_STEP {
                let is_due = |number: &usize| self.due(*number).is_some_and(|due| due <= now);
                let due @ 1.. = (sent..).take(MAX_TRANSACTIONS_PER_CALL).take_while(is_due).count()
                else {
                    break;
                };
                let taken = client.submit_many(due, &mut pipeline);
                (sent, refused) = (sent + taken, taken < due);
            }

            let packets = first.into_iter().chain(self.inbox.try_iter()).take(MAX_PACKETS_PER_STEP);
            let mut step = pipeline.step(now, packets.map(Inbound::from), &mut store)?;
            let (mut parcels, release) = (std::mem::take(&mut step.early), release.clone());
            step.release(move |released| _ = release.send(released.output))?;
            let mut output =
                released.try_recv().expect("a store in memory releases a step at once");
            parcels.extend(output.packets.drain(..).map(Parcel::from));
            if !output.entered.is_empty() && !unloading {
                self.shared.treasurer.lock().serve(world, &output.entered, &mut pipeline);
            }
            if !output.finalized.is_empty() {
                refused = false;
                store.advance(
                    pipeline.validator().sequence(),
                    Sequence(self.shared.prunable.load(Ordering::Relaxed)),
                )?;
            }
            let entries = output.accepted.iter().flat_map(|batch| batch.entries());
            accepted += entries.filter_map(identify).filter(|(p, _)| *p == self.place).count();
            self.tell(Update::Step {
                started: now,
                submitted: sent - before,
                ended: started.elapsed(),
                output,
            });
            if unloading && accepted == sent && std::mem::take(&mut loading) {
                self.tell(Update::Unloaded);
            }
            for parcel in parcels {
                // A full channel loses the packet, as a congested link would.
                if let Some(to) = world.places.get(&parcel.to) {
                    _ = self.shared.links[*to].try_send(parcel);
                }
            }
        }
        Ok(())
    }

    /// When this process's transaction with this number is due. The processes take turns.
    fn due(&self, number: usize) -> Option<Duration> {
        let turn = (number * self.shared.links.len() + self.place) as u64;
        match self.shared.rate {
            Rate::PerSecond(rate) => Duration::from_secs(turn).checked_div(rate),
            Rate::Max => Some(Duration::ZERO),
            _ => unreachable!("this crate pins the version that has only those rates"),
        }
    }

    pub fn tell(&self, news: Update) {
        let idle = matches!(&news, Update::Step { submitted: 0, output, .. } if output.is_empty());
        if !idle {
            _ = self.news.send((self.place, news));
        }
    }
}
