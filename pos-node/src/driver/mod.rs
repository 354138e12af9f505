//! The loop that steps the validator, on a thread of its own.
//!
//! It takes packets from the [`Inbox`] and checked transactions from the [`ingress`] threads, and steps the validator. It
//! does not wait for the disk: the store hands each step's output to the [`publisher`] once its writes are durable.

mod clients;
mod clock;
mod events;
mod ingress;
mod newcomer;
mod options;
mod publisher;
mod start;

use std::sync::Arc;
use std::time::{Duration, Instant};

use certify::{EpochCommittee, EpochId, ValidatorId};
use crossbeam_channel::{Select, TryRecvError};
use epoch_compiler::{BackgroundStore, Inbound, Join, Pipeline, StakeFunction, Store, Validator};
use parking_lot::Mutex;

use crate::mailbox::{Inbox, Incoming, Request};
use crate::{
    error::Error, metrics::Metrics, net::Network, running::half_of_the_cores, status::Status,
};
use clock::{Clock, Follow, Reading};
use ingress::{Group, Workers};
use newcomer::{Newcomer, Observation, Progress, record::JoinRecord};
pub(crate) use options::read_options;
use publisher::{Publisher, Report};
pub(crate) use start::Launch;
use start::Opened;

/// Requests and submissions delay the votes that wait for the next step, so the driver stops taking
/// either after this long.
const MAX_INTAKE_TIME_PER_STEP: Duration = Duration::from_millis(5);
const MAX_GUEST_BYTES_PER_STEP: usize = 1 << 20;
/// After a step for guests, their packets wait for this many times as long as the step took. So
/// guests can take at most a quarter of the thread's time.
const GUEST_PAUSE_FACTOR: u32 = 3;

struct Driver<'a, 'b, S> {
    pipeline: Pipeline<S>,
    launch: &'a mut Launch<'b, S>,
    /// The validator's time. The driver measures its own work by [`Instant`], which does not jump.
    clock: &'a mut Clock,
    inbox: &'a Inbox,
    network: &'a Network,
    workers: Workers,
    publisher: Arc<Mutex<Publisher>>,
    /// The requests whose transactions the next step will tell about.
    submitted: Vec<clients::Request>,
    guests_paused_until: Instant,
    /// The status after the last step, which may not be published yet.
    status: Option<Status>,
    /// The epoch whose members the network was last given, and whether the next committee was among them.
    published_members: Option<(EpochId, bool)>,
    /// It is there until a node that started from a snapshot has caught up.
    newcomer: Option<Newcomer>,
    /// The submissions that wait for that, oldest first.
    held: &'a mut Vec<Group>,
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
    let threads = half_of_the_cores();
    let (mut senders, mut held) = (Vec::new(), Vec::new());
    while let Some(Opened { validator, newcomer }) =
        launch.open(&senders, &network, &inbox, &mut clock)?
    {
        let pipeline = Pipeline::new(validator);
        let publisher =
            Publisher::new(launch.id, network.clone(), metrics.clone(), inbox.status.clone());
        let ending = std::thread::scope(|scope| {
            let driver = Driver {
                workers: Workers::start(scope, threads, pipeline.ingress(), &inbox.submissions)?,
                pipeline,
                launch: &mut launch,
                clock: &mut clock,
                inbox: &inbox,
                network: &network,
                publisher: Arc::new(Mutex::new(publisher)),
                submitted: Vec::new(),
                guests_paused_until: Instant::now(),
                status: None,
                published_members: None,
                newcomer,
                held: &mut held,
                stranded_by: None,
                keeps_snapshot: false,
            };
            driver.serve()
        });
        match ending? {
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
        if self.newcomer.is_none() {
            std::mem::take(self.held).into_iter().for_each(|group| self.submit(group));
        }
        self.step(Vec::new())?;
        self.wait_until_published()?;
        (self.launch.on_started)();
        loop {
            self.wait();
            let stopping = self.serve_requests()?;
            self.take_submissions()?;
            self.serve_members()?;
            self.serve_guests()?;
            if stopping {
                return self.wait_until_published().map(|()| Ending::Stopped);
            }
            self.watch_newcomer()?;
            if let Some(peers) = self.stranded_by.take()
                && !self.keeps_snapshot
                && self.drop_snapshot()?
            {
                return Ok(Ending::Stranded(peers));
            }
        }
    }

    /// Sleeps until there is a request, a submission, a packet that may be taken, or a timer that is due.
    fn wait(&mut self) {
        let mut timeout = self.clock.sleep_for(self.pipeline.deadline());
        let mut select = Select::new();
        select.recv(&self.inbox.requests);
        select.recv(&self.workers.groups);
        select.recv(&self.inbox.packets.bell);
        let guest_pause = self.guests_paused_until.saturating_duration_since(Instant::now());
        if guest_pause.is_zero() {
            select.recv(&self.inbox.guests);
        } else {
            timeout = timeout.min(guest_pause);
        }
        _ = select.ready_timeout(timeout);
    }

    fn wait_until_published(&mut self) -> Result<(), Error> {
        self.launch.store.sync().map_err(Error::store)
    }

    /// Returns whether it was told to stop.
    fn serve_requests(&mut self) -> Result<bool, Error> {
        let until = Instant::now() + MAX_INTAKE_TIME_PER_STEP;
        while let Ok(request) = self.inbox.requests.try_recv() {
            let answer = match request {
                Request::ReadState(read) => read(self.pipeline.validator().state()),
                Request::Barrier(reply) => Box::new(|| _ = reply.send(())),
                Request::Stop => return Ok(true),
            };
            self.launch.store.after_syncs(answer).map_err(Error::store)?;
            if Instant::now() >= until {
                break;
            }
        }
        Ok(false)
    }

    fn take_submissions(&mut self) -> Result<(), Error> {
        let until = Instant::now() + MAX_INTAKE_TIME_PER_STEP;
        while Instant::now() < until {
            match self.workers.groups.try_recv() {
                Ok(group) if self.newcomer.is_some() => self.held.push(group),
                Ok(group) => self.submit(group),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return Err(Error::Panicked),
            }
        }
        Ok(())
    }

    fn submit(&mut self, Group { chunks, requests, leases }: Group) {
        chunks.into_iter().for_each(|chunk| _ = self.pipeline.submit(chunk));
        self.submitted.extend(requests);
        drop(leases);
    }

    /// Steps with the packets of known peers, if there are any or a step is due.
    fn serve_members(&mut self) -> Result<(), Error> {
        let decoded = self.inbox.packets.take().into_iter();
        let (packets, _receipts): (Vec<_>, Vec<_>) =
            decoded.map(|it| (it.inbound, it.receipt)).unzip();
        if !packets.is_empty() || self.pipeline.deadline() <= self.clock.now() {
            self.step(packets)?;
        }
        Ok(())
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
            packets.push(packet.into());
            leases.push((lease, backing));
        }
        let work = self.step(packets)?;
        self.guests_paused_until = Instant::now() + work * GUEST_PAUSE_FACTOR;
        Ok(())
    }

    /// Returns how long the step took.
    fn step(&mut self, packets: Vec<Inbound>) -> Result<Duration, Error> {
        let started = Instant::now();
        let mut step = self.pipeline.step(self.clock.now(), packets, self.launch.store)?;
        let (validator, work) = (step.validator(), started.elapsed());
        publish_members(validator, &mut self.published_members, self.network);
        let current = self.status.take().filter(|it| it.epoch.id() == validator.epoch().id());
        let status = current.map_or_else(|| Status::of(validator, step.records()), Ok)?;
        let status = self.status.insert(status);
        status.refresh(validator);
        status.joining = self.newcomer.is_some();
        self.network.send(step.early.drain(..));
        self.workers.run(std::mem::take(&mut step.checks));
        let requests = std::mem::take(&mut self.submitted);
        let report = Report { status: status.clone(), requests, work, ended: Instant::now() };
        let publisher = self.publisher.clone();
        step.release(move |released| publisher.lock().publish(report, released))?;
        Ok(work)
    }

    /// Notes how far a node that started from a snapshot has come.
    fn watch_newcomer(&mut self) -> Result<(), Error> {
        let Some(newcomer) = &mut self.newcomer else { return Ok(()) };
        let warnings = std::mem::take(&mut self.publisher.lock().unseen_warnings);
        let validator = self.pipeline.validator();
        let sequence = validator.sequence();
        let progress = newcomer.observe(&Observation {
            now: self.clock.now(),
            sequence,
            committee: validator.epoch().committee(),
            claimed_by: &|peer| validator.claimed_by(peer),
            warnings: &warnings,
        });
        match progress {
            Progress::Joining => {}
            Progress::Stranded(peers) => self.stranded_by = Some(peers),
            Progress::CaughtUp => {
                self.wait_until_published()?;
                JoinRecord::note_caught_up(self.launch.home)?;
                self.newcomer = None;
                self.stranded_by = None;
                tracing::info!(%sequence, "caught up from the snapshot");
                std::mem::take(self.held).into_iter().for_each(|group| self.submit(group));
                // This publishes that the node has joined.
                self.step(Vec::new())?;
            }
        }
        Ok(())
    }

    /// Empties the store of a stranded newcomer, and returns whether it could. If so, the validator
    /// must not be stepped again.
    fn drop_snapshot(&mut self) -> Result<bool, Error> {
        self.wait_until_published()?;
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

/// Tells the network who the members are, in each new epoch and when a halt adds the next committee.
fn publish_members<S: StakeFunction>(
    validator: &Validator<S>,
    published: &mut Option<(EpochId, bool)>,
    network: &Network,
) {
    let (epoch, upcoming) = (validator.epoch(), validator.upcoming());
    let current = Some((epoch.id(), upcoming.is_some()));
    if std::mem::replace(published, current) != current {
        let epochs = validator.previous().into_iter().chain([epoch]);
        network.set_members(epochs.map(EpochCommittee::members).chain(upcoming));
    }
}
