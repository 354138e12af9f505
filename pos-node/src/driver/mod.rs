//! The thread that steps the validator. Whatever has queued up during one step goes into the next, so one sync
//! covers it all.

mod clients;
mod clock;
mod start;
mod status;

use std::time::{Duration, Instant};

use certify::ValidatorId;
use crossbeam_channel::{Receiver, Select, Sender, unbounded};
use epoch_compiler::{Output, Packet, Validator, Warning};
use tokio::sync::{oneshot, watch};

use crate::api::Metrics;
use crate::{Application, budget::Lease, error::Error, net::Network, store::DiskStore};
use clients::Clients;
pub(crate) use clients::{Outcome, Submission};
use clock::{Clock, Follow, Reading};
pub(crate) use start::Launch;
pub(crate) use status::Status;

const REQUESTS_A_STEP: usize = 1024;
/// Checking transactions takes time, and no more requests are taken once it has held up a step for this long.
const GATHERING: Duration = Duration::from_millis(10);
const GUEST_BYTES_A_STEP: usize = 1 << 20;
/// After working for guests, the thread leaves them waiting for this many times as long.
const GUEST_PAUSE: u32 = 3;

/// The queues are limited by the leases in them.
pub(crate) enum Request {
    Packet(Packet, Lease),
    Submit(Submission),
    Account(ValidatorId, oneshot::Sender<Option<serde_json::Value>>),
    /// Answered once the status covers every write so far.
    Settle(oneshot::Sender<()>),
    Stop,
}

/// The way to the driver.
#[derive(Clone)]
pub(crate) struct Handle {
    pub requests: Sender<Request>,
    pub guests: Sender<(Packet, Lease)>,
    /// `None` until the validator has opened.
    pub status: watch::Receiver<Option<Status>>,
}

/// The driver's ends of a [`Handle`].
pub(crate) struct Inbox {
    requests: Receiver<Request>,
    guests: Receiver<(Packet, Lease)>,
    status: watch::Sender<Option<Status>>,
}

pub(crate) fn channel() -> (Handle, Inbox) {
    let (requests, guests, status) = (unbounded(), unbounded(), watch::channel(None));
    (
        Handle { requests: requests.0, guests: guests.0, status: status.1 },
        Inbox { requests: requests.1, guests: guests.1, status: status.0 },
    )
}

struct Driver<S> {
    validator: Validator<S>,
    store: DiskStore,
    /// For the validator. The driver measures its own work by [`Instant`], which does not jump.
    clock: Clock,
    clients: Clients,
    inbox: Inbox,
    network: Network,
    metrics: Metrics,
    /// When guests are next heard.
    guests_from: Instant,
}

/// Runs the validator until it is told to stop, or fails.
pub(crate) fn run<S: Application>(
    mut launch: Launch<S>,
    inbox: Inbox,
    network: Network,
    metrics: Metrics,
) -> Result<(), Error> {
    let params = &launch.genesis.params;
    let follow = if params.eaac.is_some() {
        Follow::WallClock { poll: params.delta }
    } else {
        Follow::Uptime
    };
    let mut clock: Clock = Clock::new(Reading::of_system, follow);
    let rest = |time| {
        let deadline = Instant::now() + time;
        std::iter::from_fn(|| inbox.requests.recv_deadline(deadline).ok())
            .any(|request| matches!(request, Request::Stop))
    };
    let Some(validator) = launch.open(&network, &mut clock, rest)? else { return Ok(()) };
    let (store, clients) = (launch.store, Clients::default());
    let mut driver = Driver {
        validator,
        store,
        clock,
        clients,
        inbox,
        network,
        metrics,
        guests_from: Instant::now(),
    };
    driver.step(Vec::new())?;
    while driver.turn()? {}
    driver.store.flush().map_err(Error::Disk)
}

impl<S: Application> Driver<S> {
    /// Returns whether to go on.
    fn turn(&mut self) -> Result<bool, Error> {
        self.wait();
        let (mut packets, mut leases, mut going_on) = (Vec::new(), Vec::new(), true);
        let until = Instant::now() + GATHERING;
        let requests = std::iter::from_fn(|| {
            (Instant::now() < until).then(|| self.inbox.requests.try_recv().ok())?
        });
        for request in requests.take(REQUESTS_A_STEP) {
            match request {
                Request::Packet(packet, lease) => {
                    packets.push(packet);
                    leases.push(lease);
                }
                Request::Submit(submission) => self.clients.submit(submission, &mut self.validator),
                Request::Account(id, reply) => {
                    let account = self.validator.state().account(&id);
                    _ = reply.send(account.and_then(|account| serde_json::to_value(account).ok()));
                }
                Request::Settle(reply) => _ = reply.send(()),
                Request::Stop => going_on = false,
            }
        }
        if !packets.is_empty() || self.validator.deadline() <= self.clock.now() {
            self.step(packets)?;
        }
        if self.guests_from <= Instant::now() && !self.inbox.guests.is_empty() {
            let (mut packets, mut size) = (Vec::new(), 0);
            while size < GUEST_BYTES_A_STEP
                && let Ok((packet, lease)) = self.inbox.guests.try_recv()
            {
                size += lease.num_permits();
                packets.push(packet);
                leases.push(lease);
            }
            let work = self.step(packets)?;
            self.guests_from = Instant::now() + work * GUEST_PAUSE;
        }
        Ok(going_on)
    }

    fn wait(&mut self) {
        let mut timeout = self.clock.sleep_for(self.validator.deadline());
        let mut select = Select::new();
        select.recv(&self.inbox.requests);
        let guest_pause = self.guests_from.saturating_duration_since(Instant::now());
        if guest_pause.is_zero() {
            select.recv(&self.inbox.guests);
        } else {
            timeout = timeout.min(guest_pause);
        }
        _ = select.ready_timeout(timeout);
    }

    /// Returns how long the step took before its sync.
    fn step(&mut self, packets: Vec<Packet>) -> Result<Duration, Error> {
        let started = Instant::now();
        let unsynced = self.validator.step(self.clock.now(), packets, &mut self.store)?;
        let work = started.elapsed();
        let mut output = unsynced.sync()?;
        self.metrics.step(work, started.elapsed() - work, &output);
        self.publish(&output)?;
        self.network.send(std::mem::take(&mut output.packets));
        self.clients.answer(&output);
        report(&output);
        Ok(work)
    }

    fn publish(&mut self, output: &Output) -> Result<(), Error> {
        let sat_out =
            output.warnings.iter().any(|warning| matches!(warning, Warning::NotSigning { .. }));
        let epoch = self.validator.epoch();
        let known = self.inbox.status.borrow().as_ref().map(|status| status.epoch.clone());
        if output.entered.is_empty() && known.as_ref().is_some_and(|known| known.id() == epoch.id())
        {
            self.inbox.status.send_if_modified(|status| {
                status.as_mut().is_some_and(|status| {
                    status.validating &= !sat_out;
                    status.refresh(&self.validator)
                })
            });
            return Ok(());
        }
        self.network.admit(self.validator.previous().into_iter().chain([epoch]));
        let mut status = Status::of(&self.validator, &self.store)?;
        let start = output.entered.last().filter(|start| start.epoch.id() == epoch.id());
        status.validating = start.is_some_and(|start| start.validating);
        self.inbox.status.send_replace(Some(status));
        Ok(())
    }
}

fn report(output: &Output) {
    if let Some(recovery) = &output.recovered {
        let (epoch, len) = (recovery.ruling.verdict.epoch, recovery.head.len);
        tracing::warn!(%epoch, len, "the epoch forked and is undone; the log is back at this length");
    }
    for start in &output.entered {
        let (epoch, members) = (start.epoch.number(), start.epoch.committee().size());
        tracing::info!(%epoch, members, protocol = start.protocol.name(), validating = start.validating, "entered");
    }
    for accusation in &output.accusations {
        let accused = accusation.evidence.accused().into_iter();
        let guilty: Vec<_> =
            accused.filter_map(|member| accusation.epoch.committee().id(member)).collect();
        tracing::warn!(epoch = %accusation.epoch.number(), ?guilty, "holding a proof of guilt");
    }
    output.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}
