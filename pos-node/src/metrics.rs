//! The node's Prometheus metrics. The network and the driver count, and `/metrics` renders the counts
//! together with the latest [`Status`].

use std::sync::{Arc, atomic::AtomicU64};
use std::{ops::Deref, time::Duration};

use epoch_compiler::{Output, Stall};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{
    counter::Counter, family::Family, gauge::ConstGauge, gauge::Gauge,
};
use prometheus_client::{encoding::text, registry::Registry};

use crate::{stall, status::Status};

/// Each missing member is a series of its own, so only this many of the heaviest are named.
const MAX_NAMED_MEMBERS: usize = 100;

/// Clones share the same counters.
#[derive(Clone)]
pub(crate) struct Metrics(Arc<Counters>);

#[derive(Default)]
pub(crate) struct Counters {
    pub sent_bytes: Counter,
    pub received_bytes: Counter,
    pub dropped_packets: Counter,
    pub refused: Counter,
    accepted: Counter,
    finalized: Counter,
    warnings: Counter,
    accusations: Counter,
    step: Seconds,
    sync: Seconds,
}

/// A histogram of durations, with buckets from 10 µs to about 2.6 s.
struct Seconds(Histogram);

impl Default for Seconds {
    fn default() -> Self {
        Self(Histogram::new(exponential_buckets(1e-5, 4.0, 10)))
    }
}

impl Deref for Metrics {
    type Target = Counters;

    fn deref(&self) -> &Counters {
        &self.0
    }
}

impl Metrics {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    /// `work` is the time that the step took, and `sync` the wait for the disk after it.
    pub fn record_step(&self, work: Duration, sync: Duration, output: &Output) {
        self.step.0.observe(work.as_secs_f64());
        self.sync.0.observe(sync.as_secs_f64());
        let batches = output.finalized.iter().flat_map(|finalized| &finalized.segment.batches);
        self.finalized.inc_by(batches.map(|batch| batch.len() as u64).sum());
        self.accepted.inc_by(output.accepted.iter().map(|batch| batch.len() as u64).sum());
        self.warnings.inc_by(output.warnings.len() as u64);
        self.accusations.inc_by(output.accusations.len() as u64);
    }

    /// Renders the OpenMetrics text format. Without a status it leaves out the validator's gauges.
    pub fn render(&self, status: Option<&Status>, peers: usize) -> String {
        let mut registry = Registry::with_prefix("pos");
        for (name, help, counter) in [
            ("sent_bytes", "Bytes of packets sent to peers", &self.sent_bytes),
            ("received_bytes", "Bytes of packets from peers", &self.received_bytes),
            ("dropped_packets", "Packets that found their queue full", &self.dropped_packets),
            (
                "accepted_transactions",
                "Transactions of this node's clients made durable",
                &self.accepted,
            ),
            ("refused_transactions", "Transactions of this node's clients refused", &self.refused),
            ("finalized_entries", "Entries added to the log", &self.finalized),
            ("warnings", "Warnings of the validator", &self.warnings),
            ("accusations", "Proofs of guilt that this node has come to hold", &self.accusations),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register("step_seconds", "The work of each step", self.step.0.clone());
        registry.register(
            "sync_seconds",
            "How long each step's output waited for the disk",
            self.sync.0.clone(),
        );
        if let Some(status) = status {
            register_stall(&mut registry, status.stall.as_deref());
        }
        let gauges = status.into_iter().flat_map(|status| {
            let relaunches = status.relaunches().count() as u64;
            let recoveries = status.recoveries.len() as u64 - relaunches;
            [
                ("epoch", "The current epoch", status.epoch.number().0),
                ("sequence", "The last certified checkpoint", status.sequence.0),
                ("log_entries", "The length of the log", status.head.len),
                ("pending_entries", "Entries that wait to be finalized", status.pending as u64),
                ("members", "The size of the committee", status.epoch.committee().size() as u64),
                ("validating", "Whether this node signs in this epoch", status.validating.into()),
                (
                    "halted",
                    "Whether the proof of a fork has halted this node",
                    status.halted.into(),
                ),
                (
                    "sitting_out",
                    "Whether this node is a member and signs nothing",
                    status.sitting_out.is_some().into(),
                ),
                (
                    "stalled",
                    "Whether there is work and nothing is finalized",
                    status.stall.is_some().into(),
                ),
                ("recoveries", "How often the log has gone back", recoveries),
                ("relaunches", "How often the chain has been relaunched", relaunches),
                ("rules", "The version of the chain's rules", status.rules.version().into()),
            ]
        });
        for (name, help, value) in gauges.chain([("peers", "Connected nodes", peers as u64)]) {
            registry.register(name, help, ConstGauge::new(value));
        }
        let mut rendered = String::new();
        text::encode(&mut rendered, &registry).expect("a string takes any text");
        rendered
    }
}

/// A weight may not fit 64 bits, so these gauges are floats.
fn register_stall(registry: &mut Registry, stall: Option<&Stall>) {
    let weight = stall.map_or(0.0, |stall| stall.missing_weight.0 as f64);
    registry.register("missing_weight", "The weight that a stall lacks", ConstGauge::new(weight));
    let members = Family::<[(&str, String); 2], Gauge<f64, AtomicU64>>::default();
    for absentee in stall.iter().flat_map(|stall| &stall.missing).take(MAX_NAMED_MEMBERS) {
        let labels =
            [("id", absentee.id.to_string()), ("reason", stall::code(absentee.reason).into())];
        members.get_or_create(&labels).set(absentee.weight.0 as f64);
    }
    registry.register(
        "missing_member_weight",
        "The weight of each member that a stall lacks",
        members,
    );
}
