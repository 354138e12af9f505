//! Carries out each step's output, once the store has made durable what it rests on.
//!
//! This runs on whichever thread has finished the sync, so a packet leaves without waiting for the validator's thread.

use std::time::{Duration, Instant};

use certify::ValidatorId;
use epoch_compiler::{Output, Released, Warning};
use tokio::sync::watch;

use super::clients::{Clients, Request};
use super::events::{self, StallLog};
use crate::{metrics::Metrics, net::Network, status::Status};

/// What the driver knows of a step, apart from its output.
pub(super) struct Report {
    /// All but the node's role, which only the output tells.
    pub status: Status,
    /// The requests whose transactions the step has taken, in order.
    pub requests: Vec<Request>,
    /// How long the step took, and when it ended.
    pub work: Duration,
    pub ended: Instant,
}

pub(super) struct Publisher {
    id: ValidatorId,
    network: Network,
    metrics: Metrics,
    status: watch::Sender<Option<Status>>,
    clients: Clients,
    stall_log: StallLog,
    /// While the node is joining, the warnings that the driver has not looked at.
    pub unseen_warnings: Vec<Warning>,
}

impl Publisher {
    pub fn new(
        id: ValidatorId,
        network: Network,
        metrics: Metrics,
        status: watch::Sender<Option<Status>>,
    ) -> Self {
        let (clients, stall_log, unseen_warnings) = Default::default();
        Self { id, network, metrics, status, clients, stall_log, unseen_warnings }
    }

    pub fn publish(&mut self, report: Report, released: Released) {
        let Released { outcomes, mut output, .. } = released;
        self.metrics.record_step(report.work, report.ended.elapsed(), &output);
        if report.status.joining {
            self.unseen_warnings.extend_from_slice(&output.warnings);
        }
        // The status comes first, so that a client who is told of a position can read it at once.
        self.publish_status(report.status, &output);
        self.network.send(output.packets.drain(..));
        self.clients.register(report.requests, outcomes);
        self.clients.answer(&output);
        events::log_output(&output);
        self.status.borrow().iter().for_each(|status| self.stall_log.update(status));
    }

    /// Every change is visible at once, but only a new checkpoint or epoch, or the end of joining, wakes those who wait.
    fn publish_status(&self, mut status: Status, output: &Output) {
        let progress = |status: &Status| (status.epoch.id(), status.sequence, status.joining);
        self.status.send_if_modified(|published| {
            status.take_role(published.as_ref(), &self.id, output);
            let has_moved = published.as_ref().map(progress) != Some(progress(&status));
            *published = Some(status);
            has_moved || !output.entered.is_empty()
        });
    }
}
