//! Measures the compiled protocol on a network with no faults, for the kit's checks of responsiveness and message
//! complexity.

use std::time::Duration;

use protocol_kit::Rule;
use protocol_kit::internal::{DELAY, DELTA, Finding};
use stake::{Mapping, Stake};

use crate::{Churn, EpochLength, Rate, Report, Scenario, Simulator};

/// Messages that the compiler may add to a decision, for each pair of validators. It needs a vote, an
/// acknowledgement and at times a probe with its answer.
const MAX_MESSAGES_PER_PAIR: f64 = 6.0;

fn run(simulator: &Simulator, scenario: &Scenario) -> Result<Report, Finding> {
    let report =
        simulator.run(scenario, &mut drop).map_err(|error| (Rule::Compiled, error.to_string()))?;
    report.failures.first().map_or(Ok(()), |failure| Err((Rule::Compiled, failure.to_string())))?;
    Ok(report)
}

/// No faults, this many equal validators, and `count` transactions at this `rate`.
fn calm(
    validators: usize,
    (delay, delta): (Duration, Duration),
    count: u32,
    rate: u32,
) -> Scenario {
    let mut scenario = Scenario {
        stakes: vec![Stake(1); validators],
        mapping: Some(Mapping::PerUnit),
        churn: Churn::None,
        duration: Some(Duration::from_secs(count.into()) / rate),
        rate: Some(Rate::PerSecond(rate)),
        delta: Some(delta),
        ..Scenario::default()
    };
    scenario.faults.delay = Some(delay);
    scenario
}

/// The longest latency of a transaction, over several changes to a disjoint committee.
pub(super) fn compiled_latency(
    simulator: &Simulator,
    delay: Duration,
    delta: Duration,
) -> Result<Duration, Finding> {
    let rate = (Duration::from_secs(1).as_nanos() / (delay * 10).as_nanos()) as u32;
    let epoch_length = Some(EpochLength::Exactly(delay * 93));
    let scenario =
        Scenario { churn: Churn::Replace, epoch_length, ..calm(4, (delay, delta), 40, rate) };
    Ok(run(simulator, &scenario)?.latency.max)
}

/// Counts what the compiler sends besides the protocol's messages, at 4, 16 and 64 validators.
pub(super) fn message_complexity(simulator: &Simulator) -> Result<(), Finding> {
    for validators in [4, 16, 64] {
        let simulated =
            run(simulator, &calm(validators, (DELAY, DELTA), 4, 2))?.simulated.unwrap_or_default();
        let each = simulated.traffic.compiler_messages as f64 / simulated.checkpoints.max(1) as f64;
        if each > MAX_MESSAGES_PER_PAIR * (validators * validators) as f64 {
            return Err((
                Rule::MessageComplexity,
                format!("It adds {each:.0} a decision among {validators} validators"),
            ));
        }
    }
    Ok(())
}
