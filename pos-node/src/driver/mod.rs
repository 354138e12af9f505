//! The loop that steps the validator, on a thread of its own.
//!
//! It takes packets and transactions from the [`Inbox`], steps the validator, syncs the store, and
//! only then sends packets and answers clients. Whatever queues up during one step goes into the
//! next, so under load one sync covers many requests.

mod clients;
mod clock;
mod events;
mod newcomer;
mod options;
mod start;

use std::time::{Duration, Instant};

use certify::{EpochCommittee, EpochId, ValidatorId};
use crossbeam_channel::Select;
use epoch_compiler::{Join, Output, Packet, StakeFunction, Validator};

use crate::mailbox::{Inbox, Incoming, Request, Submission};
use crate::{error::Error, metrics::Metrics, net::Network, status::Status};
use clients::Clients;
use clock::{Clock, Follow, Reading};
use events::StallLog;
use newcomer::{Newcomer, Observation, Progress, record::JoinRecord};
pub(crate) use options::read_options;
pub(crate) use start::Launch;
use start::Opened;

const MAX_REQUESTS_PER_STEP: usize = 1024;
/// Checking transactions delays the votes that wait for the next step, so the driver stops taking
/// requests after this long.
const MAX_INTAKE_TIME_PER_STEP: Duration = Duration::from_millis(10);
const MAX_GUEST_BYTES_PER_STEP: usize = 1 << 20;
/// After a step for guests, their packets wait for this many times as long as the step took. So
/// guests can take at most a quarter of the thread's time.
const GUEST_PAUSE_FACTOR: u32 = 3;

struct Driver<'a, 'b, S> {
    validator: Validator<S>,
    launch: &'a mut Launch<'b, S>,
    /// The validator's time. The driver measures its own work by [`Instant`], which does not jump.
    clock: &'a mut Clock,
    clients: Clients,
    inbox: &'a Inbox,
    network: &'a Network,
    metrics: &'a Metrics,
    guests_paused_until: Instant,
    /// The epoch whose members the network was last given, and whether the next committee was among them.
    published_members: Option<(EpochId, bool)>,
    stall_log: StallLog,
    /// It is there until a node that started from a snapshot has caught up.
    newcomer: Option<Newcomer>,
    /// The submissions that wait for that, oldest first.
    held: &'a mut Vec<Submission>,
    /// The peers that have pruned what the newcomer needs, once that has stranded it.
    stranded_by: Option<Vec<ValidatorId>>,
    /// Whether the store has refused to drop the newcomer's snapshot.
    keeps_snapshot: bool,
}

/// Why the driver has left a validator.
enum Ending {
    Stopped,
    /// The validator's snapshot was too old for these peers, and has been dropped.
    Stranded(Vec<ValidatorId>),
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
    let (mut senders, mut held) = (Vec::new(), Vec::new());
    while let Some(Opened { validator, newcomer }) =
        launch.open(&senders, &network, &inbox, &mut clock)?
    {
        let driver = Driver {
            validator,
            launch: &mut launch,
            clock: &mut clock,
            clients: Clients::default(),
            inbox: &inbox,
            network: &network,
            metrics: &metrics,
            guests_paused_until: Instant::now(),
            published_members: None,
            stall_log: StallLog::default(),
            newcomer,
            held: &mut held,
            stranded_by: None,
            keeps_snapshot: false,
        };
        match driver.serve()? {
            Ending::Stopped => break,
            // They are further on than the last sender was, so they have better snapshots.
            Ending::Stranded(peers) => senders = peers,
        }
    }
    // The inbox closes first, so that the clients of held submissions hear that the node has stopped.
    drop(inbox);
    launch.store.flush().map_err(Error::store)
}

impl<S: StakeFunction> Driver<'_, '_, S> {
    fn serve(mut self) -> Result<Ending, Error> {
        self.step(Vec::new())?;
        (self.launch.on_started)();
        loop {
            self.wait();
            let stopping = self.serve_requests()?;
            self.serve_guests()?;
            if stopping {
                return Ok(Ending::Stopped);
            }
            if let Some(peers) = self.stranded_by.take()
                && !self.keeps_snapshot
                && self.drop_snapshot()?
            {
                return Ok(Ending::Stranded(peers));
            }
        }
    }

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
                Request::Submit(submission) if self.newcomer.is_some() => {
                    self.held.push(submission)
                }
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
        let unsynced = self.validator.step(self.clock.now(), packets, self.launch.store)?;
        let work = started.elapsed();
        let mut output = unsynced.sync()?;
        self.metrics.record_step(work, started.elapsed() - work, &output);
        self.publish_members();
        self.watch_newcomer(&output)?;
        // The status comes first, so that a client who is told of a position can read it at once.
        self.publish_status(&output)?;
        self.network.send(std::mem::take(&mut output.packets));
        self.clients.answer(&output);
        events::log_output(&output);
        self.inbox.status.borrow().iter().for_each(|status| self.stall_log.update(status));
        if self.newcomer.is_none() {
            self.held.drain(..).for_each(|held| self.clients.submit(held, &mut self.validator));
        }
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
        let epoch = self.validator.epoch().id();
        let published = self.inbox.status.borrow().as_ref().map(|status| status.epoch.id());
        let is_fresh = !output.entered.is_empty() || published != Some(epoch);
        let fresh = is_fresh.then(|| Status::of(&self.validator, self.launch.store, output));
        let (fresh, joining) = (fresh.transpose()?, self.newcomer.is_some());
        // Every change is visible at once, but only a new checkpoint or epoch, or the end of joining,
        // wakes those who wait.
        self.inbox.status.send_if_modified(|status| {
            *status = fresh.or(status.take());
            status.as_mut().is_some_and(|status| {
                let advanced = status.refresh(&self.validator, &self.launch.id, &output.warnings);
                let was_joining = std::mem::replace(&mut status.joining, joining);
                is_fresh || advanced || was_joining != joining
            })
        });
        Ok(())
    }

    /// Notes how far a node that started from a snapshot has come.
    fn watch_newcomer(&mut self, output: &Output) -> Result<(), Error> {
        let Some(newcomer) = &mut self.newcomer else { return Ok(()) };
        let progress = newcomer.observe(&Observation {
            now: self.clock.now(),
            sequence: self.validator.sequence(),
            committee: self.validator.epoch().committee(),
            claimed_by: &|peer| self.validator.claimed_by(peer),
            warnings: &output.warnings,
        });
        match progress {
            Progress::Joining => {}
            Progress::Stranded(peers) => self.stranded_by = Some(peers),
            Progress::CaughtUp => {
                JoinRecord::note_caught_up(self.launch.home)?;
                self.newcomer = None;
                self.stranded_by = None;
                tracing::info!(sequence = %self.validator.sequence(), "caught up from the snapshot");
            }
        }
        Ok(())
    }

    /// Empties the store of a stranded newcomer, and returns whether it could. If so, the validator
    /// must not be stepped again.
    fn drop_snapshot(&mut self) -> Result<bool, Error> {
        // Clients must not read a log that is being removed.
        let status = self.inbox.status.send_replace(None);
        if Join::begin_again(self.launch.genesis, self.launch.store)?.is_some() {
            tracing::warn!(
                "the snapshot is older than what the peers keep, so the node asks for another"
            );
            return Ok(true);
        }
        self.inbox.status.send_replace(status);
        self.keeps_snapshot = true;
        tracing::warn!(
            "the snapshot is older than what the peers keep, but the node holds transactions or the proof of a fork, \
             so it does not ask for another by itself. Stop it, move data/ away, and start it"
        );
        Ok(false)
    }
}
