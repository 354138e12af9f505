//! The command `load`, which measures the throughput and latency of running nodes.
//!
//! Each connection submits a bulk request and waits until it is final. At a set rate, latency counts from
//! when a transaction was due and not from when it was sent, so a node that falls behind cannot hide that
//! by slowing the sender down.

mod transfers;

use std::num::{NonZeroU16, NonZeroU32};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{ops::Range, path::PathBuf};

use clap::{Args, value_parser};
use hdrhistogram::Histogram;
use log_core::{Batch, Entry};
use serde::Deserialize;
use serde_json::json;

use super::error::CommandError;
use super::{
    client::{Client, Rejection},
    local::homes_in,
    print, wallet,
};
use crate::{error::Error, files, node::Application};
use transfers::Ring;

/// Each transaction starts with a random tag for the run and its own number, so that no two are equal.
const HEADER_SIZE: usize = 16;
const MAX_BYTES_PER_REQUEST: usize = 256 << 10;
const MAX_TRANSACTIONS_PER_REQUEST: usize = 4096;
/// At a high rate, what is due within this time goes into one request.
const BATCHING_WINDOW: Duration = Duration::from_micros(500);
const RETRY_DELAY: Duration = Duration::from_millis(5);
/// For `--rate max`, enough transfers are signed for this rate.
const ASSUMED_TOP_RATE: u32 = 100_000;
/// That many transfers take 3 GB, and minutes to sign.
const MAX_TRANSFERS: usize = 20_000_000;

#[derive(Args)]
pub(super) struct Load {
    /// A node's API; repeat it to spread the load
    #[arg(long, value_name = "URL", required_unless_present = "dir")]
    api: Vec<String>,
    /// Or a folder that `init` made, for all its nodes
    #[arg(long, value_name = "DIR", conflicts_with = "api")]
    dir: Option<PathBuf>,
    /// Transactions a second, over all nodes
    #[arg(long, value_name = "N|max", default_value = "1000", value_parser = rate)]
    rate: Rate,
    /// The size of each
    #[arg(long, value_name = "BYTES", default_value_t = 512, value_parser = value_parser!(u32).range(HEADER_SIZE as i64..=Batch::MAX_PAYLOAD as i64))]
    tx_size: u32,
    /// Send signed ledger transfers, and not filler. Each connection spends 512 units on accounts that are then abandoned
    #[arg(long, conflicts_with = "tx_size")]
    signed: bool,
    /// The folder of the account that pays for those [default: the first node's under --dir]
    #[arg(long, value_name = "DIR", requires = "signed")]
    home: Option<PathBuf>,
    /// How long to go on
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Requests in progress at each node
    #[arg(long, value_name = "N", default_value = "8")]
    connections: NonZeroU16,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Transactions a second. `None` means as many as the nodes will take.
#[derive(Clone, Copy)]
struct Rate(Option<NonZeroU32>);

fn rate(text: &str) -> Result<Rate, &'static str> {
    if text == "max" {
        Ok(Rate(None))
    } else {
        text.parse().map(|rate| Rate(Some(rate))).map_err(|_| "expected a positive number, or max")
    }
}

#[derive(Deserialize)]
struct Receipts {
    accepted: u64,
    refused: u64,
}

/// The results of one connection, or the sum of several.
struct Tally {
    finalized: u64,
    refused: u64,
    failed: u64,
    first_failure: Option<CommandError>,
    /// In microseconds.
    latencies: Histogram<u64>,
}

/// What the connections of one run share.
struct Run<'a> {
    load: &'a Load,
    tag: [u8; 8],
    started: Instant,
    /// The number of the next transaction that no connection has claimed.
    next: AtomicU64,
}

impl Load {
    pub fn run<S: Application>(&self) -> Result<(), CommandError> {
        let mut urls = self.api.clone();
        if let Some(dir) = &self.dir {
            urls = homes_in(dir)
                .iter()
                .map(|home| Ok(home.config()?.api_url()))
                .collect::<Result<_, CommandError>>()?;
            urls.first().ok_or_else(|| Error::file(dir, "holds no nodes; `init` makes them"))?;
        }
        urls.iter().try_for_each(|url| {
            Client::new(url).get::<serde_json::Value>("/v1/status").map(drop)
        })?;
        let connections = urls.len() * usize::from(self.connections.get());
        let clients: Vec<_> =
            urls.iter().cycle().take(connections).map(|url| Client::new(url)).collect();
        let mut rings =
            if self.signed { self.sign_transfers::<S>(&urls[0], connections)? } else { Vec::new() };
        let size = rings.first().map_or(self.tx_size as usize, |ring| ring.next(1).0.len() - 4);
        let limit = hashes_per_second(size) / urls.len() as f64;
        let run = Run {
            load: self,
            tag: files::random().map_err(Error::System)?,
            started: Instant::now(),
            next: AtomicU64::new(0),
        };
        let total = std::thread::scope(|scope| {
            let (run, mut rings) = (&run, rings.iter_mut());
            let spawn = |client| match rings.next() {
                Some(ring) => scope.spawn(move || run.send_transfers(client, ring)),
                None => scope.spawn(move || run.send_filler(client)),
            };
            let workers: Vec<_> = clients.iter().map(spawn).collect();
            workers.into_iter().flat_map(|worker| worker.join()).fold(Tally::new(), Tally::merge)
        });
        let Tally { finalized, refused, failed, first_failure, latencies } = total;
        let tx_per_s = (finalized as f64 / run.started.elapsed().as_secs_f64()).round();
        let [p50, p99, max] =
            [0.5, 0.99, 1.0].map(|quantile| latencies.value_at_quantile(quantile) as f64 / 1000.0);
        print(if self.json {
            let latency = json!({ "p50": p50, "p99": p99, "max": max });
            json!({ "finalized": finalized, "refused": refused, "failed": failed, "tx_per_s": tx_per_s, "latency_ms": latency, "hashing_limit": limit.round() }).to_string()
        } else {
            format!(
                "transactions  {finalized} final, {refused} refused, {failed} with no answer\n\
                 throughput    {tx_per_s} a second, {:.1}% of the {limit:.0} that this machine could hash for that many nodes\n\
                 latency       p50 {p50} ms, p99 {p99} ms, max {max} ms",
                100.0 * tx_per_s / limit
            )
        });
        first_failure.map_or(Ok(()), Err)?;
        rings.iter().zip(&clients).try_for_each(|(ring, client)| ring.confirm(client))
    }

    /// Funds a ring of accounts for each connection, through the node at `url`, and signs their transfers.
    fn sign_transfers<S: Application>(
        &self,
        url: &str,
        connections: usize,
    ) -> Result<Vec<Ring>, CommandError> {
        let first = || Some(homes_in(self.dir.as_ref()?).into_iter().next()?.0);
        let home = self.home.clone().or_else(first);
        let home =
            home.ok_or_else(|| CommandError::flag("home", "is needed, to pay for the accounts"))?;
        // At a set rate some connections get more than their share.
        let rate = self.rate.0.map_or(ASSUMED_TOP_RATE, |rate| rate.get().saturating_mul(2));
        let count = (f64::from(rate) * self.duration.as_secs_f64()) as usize;
        if count > MAX_TRANSFERS {
            let reason = format!(
                "needs {count} signed transfers at this rate, and the most is {MAX_TRANSFERS}"
            );
            return Err(CommandError::flag("duration", reason));
        }
        let seed = files::random().map_err(Error::System)?;
        let mut rings: Vec<_> = (0..connections).map(|number| Ring::new(&seed, number)).collect();
        let accounts: Vec<_> = rings.iter().flat_map(Ring::accounts).collect();
        let chain = wallet::fund::<S>(home, url, &accounts)?;
        std::thread::scope(|scope| {
            for ring in &mut rings {
                scope.spawn(|| ring.sign(&chain, 1 + count / connections));
            }
        });
        Ok(rings)
    }
}

/// Estimates how many transactions all cores together could hash in a second, which no node can beat.
/// It takes the best of a few short tries on one core.
fn hashes_per_second(size: usize) -> f64 {
    let transaction = vec![0; size];
    let count = (2 << 20) / size + 1;
    let tries = (0..20).map(|_| {
        let started = Instant::now();
        (0..count).for_each(|_| {
            _ = std::hint::black_box(Entry::client(std::hint::black_box(&transaction)).id())
        });
        started.elapsed()
    });
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (cores * count) as f64 / tries.min().unwrap_or(Duration::MAX).as_secs_f64()
}

impl Run<'_> {
    fn send_filler(&self, client: &Client) -> Tally {
        let mut tally = Tally::new();
        let mut body = Vec::new();
        // In a bulk request, each transaction follows its length in four bytes.
        let stride = 4 + self.load.tx_size as usize;
        let fitting = MAX_BYTES_PER_REQUEST / self.load.tx_size as usize;
        while let Some((numbers, due)) = self.claim(fitting.clamp(1, MAX_TRANSACTIONS_PER_REQUEST))
        {
            let count = numbers.end - numbers.start;
            body.resize(body.len().max(count as usize * stride), b'.');
            for (transaction, number) in body.chunks_exact_mut(stride).zip(numbers) {
                transaction[..4].copy_from_slice(&self.load.tx_size.to_be_bytes());
                transaction[4..12].copy_from_slice(&self.tag);
                transaction[12..4 + HEADER_SIZE].copy_from_slice(&number.to_be_bytes());
            }
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let accepted = tally.post(client, &body[..count as usize * stride], count);
            tally.record_final(accepted, due);
        }
        tally
    }

    /// Sends transfers until the time is over or the ring has no more. A request is repeated until all of it is final,
    /// since a gap in an account's nonces would void its later transfers.
    fn send_transfers(&self, client: &Client, ring: &mut Ring) -> Tally {
        let mut tally = Tally::new();
        while !ring.is_used_up()
            && let Some((numbers, due)) = self.claim(transfers::ACCOUNTS)
        {
            let (body, count) = ring.next((numbers.end - numbers.start) as usize);
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            while tally.post(client, body, count as u64) < count as u64 {
                if self.started.elapsed() >= self.load.duration {
                    return tally;
                }
            }
            tally.record_final(count as u64, due);
            ring.mark_final(count);
        }
        tally
    }

    /// Claims the numbers of the next request's transactions, and tells when the first is due. Returns
    /// `None` once the run is over.
    fn claim(&self, max_count: usize) -> Option<(Range<u64>, Instant)> {
        let max_count = max_count as u64;
        let elapsed = self.started.elapsed();
        let per_second = self.load.rate.0.map(|rate| f64::from(rate.get()));
        let count = |first: u64| {
            per_second.map_or(max_count, |rate| {
                let behind = ((elapsed.as_secs_f64() * rate) as u64).saturating_sub(first);
                behind.max((BATCHING_WINDOW.as_secs_f64() * rate) as u64).clamp(1, max_count)
            })
        };
        let first = self
            .next
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |first| Some(first + count(first)))
            .ok()?;
        let due = per_second.map_or(elapsed, |rate| Duration::from_secs_f64(first as f64 / rate));
        (due.max(elapsed) < self.load.duration)
            .then(|| (first..first + count(first), self.started + due))
    }
}

impl Tally {
    fn new() -> Self {
        let latencies = Histogram::new(3).expect("three digits are supported");
        Self { finalized: 0, refused: 0, failed: 0, first_failure: None, latencies }
    }

    /// Submits `count` transactions, and returns how many are final. The others are counted as refused or failed.
    fn post(&mut self, client: &Client, body: &[u8], count: u64) -> u64 {
        const ROUTE: &str = "/v1/transactions/bulk?wait=true&brief=true";
        let failure = match client.try_post(ROUTE, body) {
            Ok(Ok(Receipts { accepted, refused })) => {
                self.refused += refused;
                return accepted;
            }
            Ok(Err(Rejection { status: 429, .. })) => None,
            Ok(Err(Rejection { reason, .. })) => Some(client.failed(ROUTE, reason)),
            Err(error) => Some(error),
        };
        if failure.is_some() {
            self.failed += count;
        } else {
            self.refused += count;
        }
        self.first_failure = self.first_failure.take().or(failure);
        std::thread::sleep(RETRY_DELAY);
        0
    }

    /// Counts transactions that were `due` to be sent then, and are final now.
    fn record_final(&mut self, count: u64, due: Instant) {
        if count > 0 {
            self.finalized += count;
            _ = self.latencies.record_n(due.elapsed().as_micros() as u64, count);
        }
    }

    fn merge(self, other: Self) -> Self {
        Self {
            finalized: self.finalized + other.finalized,
            refused: self.refused + other.refused,
            failed: self.failed + other.failed,
            first_failure: self.first_failure.or(other.first_failure),
            latencies: self.latencies + other.latencies,
        }
    }
}
