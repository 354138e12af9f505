//! The command `load`, which measures the throughput and latency of running nodes.
//!
//! Each connection submits a bulk request and waits until it is final. At a set rate, latency counts from
//! when a transaction was due and not from when it was sent, so a node that falls behind cannot hide that
//! by slowing the sender down.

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
    print,
};
use crate::{error::Error, files};

/// Each transaction starts with a random tag for the run and its own number, so that no two are equal.
const HEADER_SIZE: usize = 16;
const MAX_BYTES_PER_REQUEST: usize = 256 << 10;
const MAX_TRANSACTIONS_PER_REQUEST: usize = 4096;
/// At a high rate, what is due within this time goes into one request.
const BATCHING_WINDOW: Duration = Duration::from_micros(500);
const RETRY_DELAY: Duration = Duration::from_millis(5);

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
    pub fn run(&self) -> Result<(), CommandError> {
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
        let limit = hashes_per_second(self.tx_size as usize) / urls.len() as f64;
        let run = Run {
            load: self,
            tag: files::random().map_err(Error::System)?,
            started: Instant::now(),
            next: AtomicU64::new(0),
        };
        let total = std::thread::scope(|scope| {
            let urls = urls.iter().cycle().take(urls.len() * usize::from(self.connections.get()));
            let workers: Vec<_> =
                urls.map(|url| scope.spawn(|| run.work(&Client::new(url)))).collect();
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
        first_failure.map_or(Ok(()), Err)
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
    fn work(&self, client: &Client) -> Tally {
        const ROUTE: &str = "/v1/transactions/bulk?wait=true&brief=true";
        let mut tally = Tally::new();
        let mut body = Vec::new();
        // In a bulk request, each transaction follows its length in four bytes.
        let stride = 4 + self.load.tx_size as usize;
        while let Some((numbers, due)) = self.claim() {
            let count = numbers.end - numbers.start;
            body.resize(body.len().max(count as usize * stride), b'.');
            for (transaction, number) in body.chunks_exact_mut(stride).zip(numbers) {
                transaction[..4].copy_from_slice(&self.load.tx_size.to_be_bytes());
                transaction[4..12].copy_from_slice(&self.tag);
                transaction[12..4 + HEADER_SIZE].copy_from_slice(&number.to_be_bytes());
            }
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let failure = match client.try_post(ROUTE, &body[..count as usize * stride]) {
                Ok(Ok(Receipts { accepted, refused })) => {
                    tally.finalized += accepted;
                    tally.refused += refused;
                    _ = tally.latencies.record_n(due.elapsed().as_micros() as u64, accepted);
                    continue;
                }
                Ok(Err(Rejection { status: 429, .. })) => None,
                Ok(Err(Rejection { reason, .. })) => Some(client.failed(ROUTE, reason)),
                Err(error) => Some(error),
            };
            if failure.is_some() {
                tally.failed += count;
            } else {
                tally.refused += count;
            }
            tally.first_failure = tally.first_failure.or(failure);
            std::thread::sleep(RETRY_DELAY);
        }
        tally
    }

    /// Claims the numbers of the next request's transactions, and tells when the first is due. Returns
    /// `None` once the run is over.
    fn claim(&self) -> Option<(Range<u64>, Instant)> {
        let fitting = MAX_BYTES_PER_REQUEST / self.load.tx_size as usize;
        let max_count = fitting.clamp(1, MAX_TRANSACTIONS_PER_REQUEST) as u64;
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
