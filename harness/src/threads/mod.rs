//! Runs a scenario in real time, with one thread for each validator, joined by channels that carry packets. The
//! threads share the bytes of each batch, and each hashes them for itself.
//!
//! The chain, the clients and the checkers are the simulator's. Each thread reports its outputs to the calling
//! thread, which checks them and decides when the run ends.

mod process;
mod store;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{hint::black_box, path::Path};

use certify::Sequence;
use crossbeam_channel::{Receiver, Sender, bounded};
use epoch_compiler::Parcel;
use log_core::Entry;
use parking_lot::Mutex;
use protocol_kit::internal::{ShortDuration, panic_message};
use simulator::internal::{Lineup, Observer, Setting, Treasurer, World};
use simulator::timeline::Timeline;

use crate::{Catalog, Claim, EpochLength, Event, Faults, InputError, Rate, Report, Scenario};
use process::{Process, Update};

const CHANNEL_CAPACITY: usize = 8192;
const DEFAULT_DURATION: Duration = Duration::from_secs(10);
/// The least and the most that a run may be late before it counts as stalled. Between the two, the liveness bound 2Δ
/// + 2ℓ applies.
const PATIENCE: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(30)];

struct Shared<'a> {
    world: &'a World,
    rate: Rate,
    started: Instant,
    links: Vec<Sender<Parcel>>,
    treasurer: Mutex<Treasurer>,
    unloading: AtomicBool,
    over: AtomicBool,
    /// Every process has long had the log up to this checkpoint.
    prunable: AtomicU64,
}

/// Runs `scenario` in real time, with real signatures that each validator checks for itself. It tells
/// `events` how it goes, and writes the genesis, the certificates and the log to the folder `out`.
pub fn run(
    catalog: &Catalog,
    scenario: &Scenario,
    out: Option<&Path>,
    events: &mut dyn FnMut(Event),
) -> Result<Report, InputError> {
    run_recorded(catalog, scenario, out, None, events)
}

/// Like [`run`], and also records the run on `timeline` if there is one.
pub(crate) fn run_recorded(
    catalog: &Catalog,
    scenario: &Scenario,
    out: Option<&Path>,
    timeline: Option<&mut Timeline>,
    events: &mut dyn FnMut(Event),
) -> Result<Report, InputError> {
    scenario.check()?;
    if scenario.faults != Faults::default() {
        return Err(InputError::setting("attack", "faults and attacks need the simulator"));
    }
    let lineup = &Lineup::new(catalog, scenario)?;
    let (setting, rate) = defaults(scenario, lineup);
    let world = &World::new(scenario, lineup, &setting)?;
    let mut observer = Observer::new(world, out, events)?;
    observer.record_on(timeline);
    observer.note(world.describe());

    let hashing_limit = (rate == Rate::Max).then(|| hashing_limit(world));
    let (links, inboxes): (Vec<_>, Vec<_>) =
        world.actors.iter().map(|_| bounded(CHANNEL_CAPACITY)).unzip();
    let shared = &Shared {
        world,
        rate,
        started: Instant::now(),
        links,
        treasurer: Mutex::default(),
        unloading: AtomicBool::new(false),
        over: AtomicBool::new(false),
        prunable: AtomicU64::new(0),
    };
    std::thread::scope(|scope| {
        let (news, all_news) = bounded(CHANNEL_CAPACITY);
        for (place, inbox) in inboxes.into_iter().enumerate() {
            let process = Process { place, shared, inbox, news: news.clone() };
            scope.spawn(move || {
                match catch_unwind(AssertUnwindSafe(|| process.run(&lineup.registry))) {
                    Ok(Ok(())) => {}
                    Ok(Err(error)) => process.tell(Update::Stopped(error.to_string())),
                    Err(panic) => process.tell(Update::Stopped(panic_message(&panic))),
                }
            });
        }
        // The threads must be told to end even if the caller's `events` panics.
        let watched =
            catch_unwind(AssertUnwindSafe(|| watch(scenario, shared, &all_news, &mut observer)));
        shared.over.store(true, Ordering::Relaxed);
        watched.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        observer.record_end(shared.started.elapsed(), Duration::ZERO);
    });
    let mut report = observer.report()?;
    report.hashing_limit = hashing_limit;
    Ok(report)
}

/// Estimates how many transactions a second this machine could take if every process only hashed each one. It uses
/// the fastest of several tries.
fn hashing_limit(world: &World) -> f64 {
    let (transaction, count) = (vec![0; world.tx_size], (2 << 20) / world.tx_size + 1);
    let tries = (0..20).map(|_| {
        let started = Instant::now();
        (0..count).for_each(|_| _ = black_box(Entry::client(black_box(&transaction)).id()));
        started.elapsed()
    });
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    ((cores * count) as f64
        / tries.min().unwrap_or(Duration::MAX).as_secs_f64()
        / world.actors.len() as f64)
        .round()
}

/// Picks defaults that suit two cores. A decision costs about the square of the number of ids, and all processes
/// share those cores.
fn defaults(scenario: &Scenario, lineup: &Lineup) -> (Setting, Rate) {
    let ids = lineup.ids().min(2000);
    let natural = (Duration::from_micros(100) * ids * ids).max(Duration::from_millis(50));
    let delta = scenario.delta.unwrap_or(natural);
    let eaac = scenario.eaac(delta * 20);
    let length = (natural * 4)
        .max(Duration::from_secs(1))
        .max(eaac.map_or(Duration::ZERO, |delta_prime| delta_prime * 4 + delta));
    let epoch_length = scenario.epoch_length.unwrap_or(EpochLength::Exactly(length));
    let setting = Setting { delta, epoch_length, eaac, faulty: 0.0, forks_expected: false };
    (
        setting,
        scenario.rate.unwrap_or(Rate::PerSecond((400_000 / (ids * ids).max(1)).clamp(10, 1000))),
    )
}

/// Observes the run until it has drained, failed or stalled.
fn watch(
    scenario: &Scenario,
    shared: &Shared,
    news: &Receiver<(usize, Update)>,
    observer: &mut Observer,
) {
    let processes = shared.links.len();
    let (mut unloaded, mut unloading_since, mut common) = (0, None, (Duration::ZERO, 0));
    let mut least = Sequence(0);
    while !observer.has_failed() && (unloaded < processes || !observer.has_drained(least)) {
        match news.recv_timeout(Duration::from_millis(20)) {
            Ok((place, Update::Step { started, submitted, ended, output })) => {
                observer.submit(place, submitted, started);
                observer.observe(place, ended, &output);
            }
            Ok((_, Update::Unloaded)) => unloaded += 1,
            Ok((place, Update::Stopped(cause))) => {
                observer.fail(
                    Claim::Progress
                        .failed(format!("{} stopped: {cause}", shared.world.actors[place].name)),
                );
            }
            Err(_) => {}
        }
        let now = shared.started.elapsed();
        let done = match scenario.epochs {
            Some(epochs) => observer.closed_epochs() >= epochs.get(),
            None => now >= scenario.duration.unwrap_or(DEFAULT_DURATION),
        };
        if done && unloading_since.is_none() {
            shared.unloading.store(true, Ordering::Relaxed);
            (unloading_since, least) = (Some(now), observer.sequence());
        }
        if now >= common.0 {
            shared.prunable.store(common.1, Ordering::Relaxed);
            let reached = (0..processes).map(|process| observer.reached(process).0);
            common = (now + shared.world.delta() * 2, reached.min().unwrap_or(0));
        }
        // Large committees are slow here, and their Δ says by how much.
        let patience =
            observer.bound().clamp(PATIENCE[0], PATIENCE[1].max(shared.world.delta() * 100));
        if now > observer.opened.0.saturating_add(observer.epoch_length).saturating_add(patience) {
            observer.stall(&format!("the epoch is {} overdue", ShortDuration(patience)));
        } else if unloading_since.is_some_and(|since| now > since + patience) {
            observer.stall(&format!("the run has not drained in {}", ShortDuration(patience)));
        }
    }
}
