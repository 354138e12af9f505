//! Checks that latency follows the real delay δ and not its bound Δ. The kit applies it to a protocol alone, and the
//! simulator to the compiled protocol.

use std::time::Duration;

use super::ShortDuration;
use crate::breach::{Finding, Rule};

/// The usual δ of a measurement.
pub const DELAY: Duration = Duration::from_millis(10);
/// The usual Δ of a measurement.
pub const DELTA: Duration = Duration::from_millis(200);

/// Checks that `latency`, a function of δ and Δ, follows δ and does not move when Δ is multiplied by 100.
pub fn responsiveness(
    latency: impl Fn(Duration, Duration) -> Result<Duration, Finding>,
) -> Result<(), Finding> {
    let (usual, patient, fast) =
        (latency(DELAY, DELTA)?, latency(DELAY, DELTA * 100)?, latency(DELAY / 4, DELTA)?);
    if usual.abs_diff(patient) <= DELAY && fast <= usual / 2 {
        return Ok(());
    }
    let [usual, patient, fast] = [usual, patient, fast].map(ShortDuration);
    let detail = format!(
        "The longest is {usual} at δ = {DELAY:?}, {patient} with Δ a hundred times as long, and {fast} with δ a quarter"
    );
    Err((Rule::Responsiveness, detail))
}
