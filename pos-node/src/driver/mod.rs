//! The loop that steps the validator, on a thread of its own.
//!
//! It takes packets and transactions from the [`Inbox`], steps the validator, syncs the store, and
//! only then sends packets and answers clients. Whatever queues up during one step goes into the
//! next, so under load one sync covers many requests.

mod clients;
mod clock;
mod start;

use std::time::{Duration, Instant};

use certify::{EpochCommittee, EpochId};
use crossbeam_channel::Select;
use epoch_compiler::{Output, Packet, StakeFunction, Validator, Warning};

use crate::mailbox::{Inbox, Incoming, Request};
use crate::{error::Error, metrics::Metrics, net::Network, status::Status, store::DiskStore};
use clients::Clients;
use clock::{Clock, Follow, Reading};
pub(crate) use start::Launch;

const MAX_REQUESTS_PER_STEP: usize = 1024;
/// Checking transactions delays the votes that wait for the next step, so the driver stops taking
/// requests after this long.
const MAX_INTAKE_TIME_PER_STEP: Duration = Duration::from_millis(10);
const MAX_GUEST_BYTES_PER_STEP: usize = 1 << 20;
/// After a step for guests, their packets wait for this many times as long as the step took. So
/// guests can take at most a quarter of the thread's time.
const GUEST_PAUSE_FACTOR: u32 = 3;

struct Driver<'a, S> {
    validator: Validator<S>,
    store: &'a mut DiskStore,
    /// The validator's time. The driver measures its own work by [`Instant`], which does not jump.
    clock: Clock,
    clients: Clients,
    inbox: Inbox,
    network: Network,
    metrics: Metrics,
    guests_paused_until: Instant,
    /// The epoch whose members the network was last given, and whether the next committee was among them.
    published_members: Option<(EpochId, bool)>,
}

/// Runs the validator until it is told to stop, or fails.
pub(crate) fn run<S: StakeFunction>(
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
    let Some(validator) = launch.open(&network, &inbox, &mut clock)? else { return Ok(()) };
    let mut driver = Driver {
        validator,
        store: launch.store,
        clock,
        clients: Clients::default(),
        inbox,
        network,
        metrics,
        guests_paused_until: Instant::now(),
        published_members: None,
    };
    driver.step(Vec::new())?;
    (launch.on_started)();
    let mut stopping = false;
    while !stopping {
        driver.wait();
        stopping = driver.serve_requests()?;
        driver.serve_guests()?;
    }
    driver.store.flush().map_err(Error::store)
}

impl<S: StakeFunction> Driver<'_, S> {
    /// Sleeps until there is a request, a packet that may be taken, or a timer that is due.
    fn wait(&mut self) {
        let mut timeout = self.clock.sleep_for(self.validator.deadline());
        let mut select = Select::new();
        select.recv(&self.inbox.requests);
        select.recv(&self.inbox.packets.bell);
        let guest_pause = self.guests_paused_until.saturating_duration_since(Instant::now());
        if guest_pause.is_zero() {
            select.recv(&self.inbox.guests);
        } else {
            timeout = timeout.min(guest_pause);
        }
        _ = select.ready_timeout(timeout);
    }

    /// Takes the queued requests, and steps if there is work. Returns whether it was told to stop.
    fn serve_requests(&mut self) -> Result<bool, Error> {
        let mut stopping = false;
        let until = Instant::now() + MAX_INTAKE_TIME_PER_STEP;
        let requests = std::iter::from_fn(|| {
            (Instant::now() < until).then(|| self.inbox.requests.try_recv().ok())?
        });
        for request in requests.take(MAX_REQUESTS_PER_STEP) {
            match request {
                Request::Submit(submission) => self.clients.submit(submission, &mut self.validator),
                Request::ReadState(read) => read(self.validator.state()),
                Request::Barrier(reply) => _ = reply.send(()),
                Request::Stop => stopping = true,
            }
        }
        let incoming = self.inbox.packets.take().into_iter();
        let (packets, _leases): (Vec<_>, Vec<_>) =
            incoming.map(|it| (it.packet, (it.backing, it.lease))).unzip();
        if !packets.is_empty() || self.validator.deadline() <= self.clock.now() {
            self.step(packets)?;
        }
        Ok(stopping)
    }

    /// Guests' packets get a step of their own, so that its cost can be measured and charged to them.
    fn serve_guests(&mut self) -> Result<(), Error> {
        if Instant::now() < self.guests_paused_until || self.inbox.guests.is_empty() {
            return Ok(());
        }
        let mut packets = Vec::new();
        let mut leases = Vec::new();
        let mut size = 0;
        while size < MAX_GUEST_BYTES_PER_STEP
            && let Ok(Incoming { packet, lease, backing }) = self.inbox.guests.try_recv()
        {
            size += lease.num_permits();
            packets.push(packet);
            leases.push((lease, backing));
        }
        let work = self.step(packets)?;
        self.guests_paused_until = Instant::now() + work * GUEST_PAUSE_FACTOR;
        Ok(())
    }

    /// Returns how long the step took, without the wait for the disk.
    fn step(&mut self, packets: Vec<Packet>) -> Result<Duration, Error> {
        let started = Instant::now();
        let unsynced = self.validator.step(self.clock.now(), packets, self.store)?;
        let work = started.elapsed();
        let mut output = unsynced.sync()?;
        self.metrics.record_step(work, started.elapsed() - work, &output);
        self.publish_members();
        // The status comes first, so that a client who is told of a position can read it at once.
        self.publish_status(&output)?;
        self.network.send(std::mem::take(&mut output.packets));
        self.clients.answer(&output);
        log_events(&output);
        Ok(work)
    }

    /// Tells the network who the members are, in each new epoch and when a halt adds the next committee.
    fn publish_members(&mut self) {
        let (epoch, upcoming) = (self.validator.epoch(), self.validator.upcoming());
        let current = Some((epoch.id(), upcoming.is_some()));
        if std::mem::replace(&mut self.published_members, current) != current {
            let epochs = self.validator.previous().into_iter().chain([epoch]);
            self.network.set_members(epochs.map(EpochCommittee::members).chain(upcoming));
        }
    }

    fn publish_status(&mut self, output: &Output) -> Result<(), Error> {
        let epoch = self.validator.epoch();
        let published = self.inbox.status.borrow().as_ref().map(|status| status.epoch.clone());
        if output.entered.is_empty() && published.is_some_and(|it| it.id() == epoch.id()) {
            let stopped_signing =
                output.warnings.iter().any(|warning| matches!(warning, Warning::NotSigning { .. }));
            // Every change is visible at once, but only a new checkpoint wakes those who wait.
            self.inbox.status.send_if_modified(|status| {
                status.as_mut().is_some_and(|status| {
                    if stopped_signing {
                        status.validating = false;
                    }
                    status.refresh(&self.validator)
                })
            });
            return Ok(());
        }
        let start = output.entered.last().filter(|start| start.epoch.id() == epoch.id());
        let validating = start.is_some_and(|start| start.validating);
        self.inbox.status.send_replace(Some(Status::of(&self.validator, self.store, validating)?));
        Ok(())
    }
}

/// Logs what an operator should know of a step.
fn log_events(output: &Output) {
    if let Some(recovery) = &output.recovered {
        let epoch = recovery.ruling.verdict.epoch;
        let len = recovery.head.len;
        tracing::warn!(%epoch, len, "the epoch forked and is undone; the log is back at this length");
    }
    for start in &output.entered {
        let epoch = start.epoch.number();
        let members = start.epoch.committee().size();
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
