//! The results of a run: the events that it emits as it goes, and the report at its end. The simulator and the
//! threads of `harness` produce the same types.

use std::{fmt, time::Duration};

use certify::{Epoch, ValidatorId};
use log_core::{Digest, Head};
use protocol_kit::internal::ShortDuration;
use serde::{Serialize, Serializer};

use crate::{Claim, Failure};

/// The outcome of a run. It serializes as `--json` prints it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
#[must_use = "a run that fails a check is not an error; look at `ok`"]
pub struct Report {
    /// Whether every check held.
    pub ok: bool,
    /// The first failure of each check that did not.
    pub failures: Vec<Failure>,
    /// The members of the first committee.
    pub validators: usize,
    /// The epochs that closed.
    pub epochs: u64,
    /// Their committees that are distinct in members or weights; 1 if no epoch closed.
    pub committees: usize,
    /// The protocol of each of them; the first, if none closed.
    pub protocols: Vec<String>,
    /// Client transactions that a correct process accepted.
    pub submitted: u64,
    /// Those of them that are in the log.
    pub finalized: u64,
    /// Finalized transactions a second, from the start to the last of them.
    pub tx_per_s: f64,
    /// At `--rate max`, how many a second this machine could take if every process only computed their ids.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hashing_limit: Option<f64>,
    /// From submission to finality at the process that took the transaction.
    #[serde(rename = "latency_ms")]
    pub latency: Latency,
    /// 2Δ + 2ℓ, for the epoch with the longest ℓ.
    #[serde(rename = "bound_ms", serialize_with = "milliseconds")]
    pub bound: Duration,
    /// From the first finalization of an epoch's closing to the first finalization in the next.
    #[serde(rename = "handover_ms")]
    pub handover: Handover,
    /// The final log.
    pub head: Head,
    /// Forks, and who was found guilty.
    #[serde(flatten)]
    pub forks: Forks,
    /// What only a simulation can tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulated: Option<Simulated>,
    /// The claims that were checked.
    #[serde(skip)]
    pub checked: Vec<Claim>,
}

/// The forks of a run, and who was found guilty.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Forks {
    /// The epochs in which correct processes output conflicting logs, or held conflicting certificates.
    pub forks: usize,
    /// The share of the forked committee's weight that was proven guilty: the least, if there were several.
    pub guilty_share: f64,
    /// The correct validators that some evidence names.
    pub correct_accused: usize,
    /// How often the chain started again.
    pub recoveries: usize,
    /// The name of everyone that some evidence names.
    pub guilty: Vec<String>,
    /// Their ids, in the same order. These are what [`verify`](crate::verify()) names them by.
    pub guilty_ids: Vec<ValidatorId>,
}

/// The figures of a simulated run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Simulated {
    /// The scenario's seed.
    pub seed: u64,
    /// How much virtual time passed.
    #[serde(rename = "time_ms", serialize_with = "milliseconds")]
    pub time: Duration,
    /// How often a process lost power.
    pub crashes: u64,
    /// How many checkpoints were certified.
    pub checkpoints: u64,
    /// What correct processes sent.
    pub traffic: Traffic,
    /// The most that any of them received, for each byte of the transactions that became final.
    pub received_per_payload_byte: Option<f64>,
    /// The most bytes that a correct process had in its queues, at any of its checkpoints, or with dust after any step.
    pub peak_buffered: usize,
    /// With dust, the most bytes that one correct process wrote to its store. Nearly all of them are due to the dust,
    /// unless the load is heavy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub most_written: Option<u64>,
    /// The correct processes that were halted by a fork when the run ended.
    pub halted: usize,
    /// A digest of every packet and its arrival. Equal runs have equal ones.
    pub fingerprint: Digest,
}

/// Counts of what was sent, with repeats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Packets, each with any number of messages.
    pub packets: u64,
    /// Messages of the inner protocol.
    pub protocol_messages: u64,
    /// All others: votes, batches, acknowledgements, sync, and packets with only a header.
    pub compiler_messages: u64,
    /// The bytes of all packets.
    pub bytes: u64,
    /// The most bytes that one process sent.
    pub most_sent: u64,
    /// The most that one received.
    pub most_received: u64,
}

/// Percentiles of latency, to three digits. All are zero if nothing was measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// The median.
    #[serde(serialize_with = "milliseconds")]
    pub p50: Duration,
    /// The 99th percentile.
    #[serde(serialize_with = "milliseconds")]
    pub p99: Duration,
    /// The longest.
    #[serde(serialize_with = "milliseconds")]
    pub max: Duration,
}

/// How long changes of epoch took. Both are zero if there was none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Handover {
    /// The median.
    #[serde(serialize_with = "milliseconds")]
    pub p50: Duration,
    /// The longest.
    #[serde(serialize_with = "milliseconds")]
    pub max: Duration,
}

fn milliseconds<S: Serializer>(duration: &Duration, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_f64(duration.as_micros() as f64 / 1000.0)
}

/// What a run tells as it goes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// Something to know about the run.
    Note(String),
    /// An epoch has closed.
    Epoch(EpochSummary),
    /// One line of a simulation's trace.
    Trace(String),
}

/// One closed epoch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EpochSummary {
    /// Its number.
    pub epoch: Epoch,
    /// How many members it had.
    pub members: usize,
    /// Those who were not in the epoch before.
    pub joined: Vec<String>,
    /// Those who were, and are not in this one.
    pub left: Vec<String>,
    /// The client transactions that it finalized.
    pub transactions: u64,
    /// The latencies measured while it lasted.
    pub latency: Latency,
    /// The protocol of the next epoch, if that is another.
    pub switches_to: Option<String>,
}

impl fmt::Display for EpochSummary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { epoch, members, transactions, latency, .. } = self;
        write!(f, "epoch {epoch:>3}: {members} validators, {transactions:>6} transactions")?;
        if latency.max > Duration::ZERO {
            write!(
                f,
                ", latency p50 {} p99 {}",
                ShortDuration(latency.p50),
                ShortDuration(latency.p99)
            )?;
        }
        for (verb, names) in [("joined", &self.joined), ("left", &self.left)] {
            match names.len() {
                0 => {}
                1..=4 => write!(f, "; {verb} {}", names.join(" "))?,
                count => write!(f, "; {verb} {} and {} more", names[..3].join(" "), count - 3)?,
            }
        }
        self.switches_to.iter().try_for_each(|next| write!(f, "; switches to {next}"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { epochs, committees, submitted, finalized, tx_per_s, head, .. } = self;
        let [p50, p99, max] =
            [self.latency.p50, self.latency.p99, self.latency.max].map(ShortDuration);
        writeln!(f, "epochs        {epochs} closed, {committees} different committees")?;
        writeln!(f, "transactions  {finalized} of {submitted} final, {tx_per_s} a second")?;
        if let Some(limit) = self.hashing_limit {
            writeln!(
                f,
                "hashing limit {limit} a second, of which that is {:.1}%",
                100.0 * tx_per_s / limit
            )?;
        }
        writeln!(
            f,
            "latency       p50 {p50}, p99 {p99}, max {max} (2Δ + 2ℓ is {})",
            ShortDuration(self.bound)
        )?;
        writeln!(
            f,
            "handover      p50 {}, max {}",
            ShortDuration(self.handover.p50),
            ShortDuration(self.handover.max)
        )?;
        writeln!(f, "log           {} entries, root {}", head.len, head.root)?;
        self.forks.write_lines(f)?;
        self.simulated.iter().try_for_each(|simulated| simulated.write_lines(f))?;
        self.checked.iter().try_for_each(|claim| {
            match self.failures.iter().find(|f| f.claim == *claim) {
                Some(failure) => write!(f, "\nFAILED  {failure}"),
                None => write!(f, "\nok      {claim}"),
            }
        })
    }
}

impl Forks {
    fn write_lines(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { forks, guilty_share, recoveries, guilty, guilty_ids, .. } = self;
        if *forks > 0 {
            writeln!(
                f,
                "forks         {forks}, naming at least {:.1}% of the weight; {recoveries} recoveries",
                guilty_share * 100.0
            )?;
        }
        if !guilty.is_empty() {
            writeln!(f, "guilty        {}", guilty.join(" "))?;
        }
        let mut named = guilty_ids.iter().zip(guilty);
        named.try_for_each(|(id, name)| writeln!(f, "              {id} is {name}"))
    }
}

impl Simulated {
    fn write_lines(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { seed, time, crashes, traffic, halted, .. } = *self;
        if halted > 0 {
            writeln!(f, "halted        {halted} of the correct processes, at the end")?;
        }
        writeln!(
            f,
            "simulated     {} with seed {seed}: {} packets, {crashes} crashes",
            ShortDuration(time),
            traffic.packets
        )?;
        if let Some(written) = self.most_written {
            let [peak, written] =
                [self.peak_buffered as f64, written as f64].map(|it| it / 1048576.0);
            writeln!(
                f,
                "dust          a process buffered at most {peak:.1} MiB, and wrote {written:.1} MiB"
            )?;
        }
        let rate = |bytes| bytes as f64 * 8e-6 / time.as_secs_f64().max(1e-9);
        writeln!(
            f,
            "traffic       at most {:.2} Mbit/s sent by a process, and {:.2} received",
            rate(traffic.most_sent),
            rate(traffic.most_received)
        )
    }
}
