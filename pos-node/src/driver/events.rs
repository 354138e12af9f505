//! Logs what an operator should know of each step.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use certify::ValidatorId;
use epoch_compiler::Output;

use crate::{stall, status::Status};

/// A stall with the same members missing is logged again after this long.
const STALL_REMINDER: Duration = Duration::from_secs(300);

pub(super) fn log_output(output: &Output) {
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

/// Logs a stall when it begins, changes and ends, and seldom in between.
#[derive(Default)]
pub(super) struct StallLog {
    last: Option<Logged>,
}

struct Logged {
    missing: BTreeSet<ValidatorId>,
    advice: &'static str,
    at: Instant,
}

impl StallLog {
    pub fn update(&mut self, status: &Status) {
        let Some(stall) = &status.stall else {
            if self.last.take().is_some() {
                tracing::info!(sequence = %status.sequence, "the stall is over");
            }
            return;
        };
        let missing = stall.missing.iter().map(|absentee| absentee.id).collect();
        let advice = stall::advice(stall, status);
        let is_known = |last: &Logged| {
            last.missing == missing && last.advice == advice && last.at.elapsed() < STALL_REMINDER
        };
        if !self.last.as_ref().is_some_and(is_known) {
            tracing::warn!("{stall}. {advice}");
            self.last = Some(Logged { missing, advice, at: Instant::now() });
        }
    }
}
