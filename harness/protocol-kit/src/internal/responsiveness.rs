//! The check that latency follows the real delay δ and not its bound Δ. It is made of a protocol alone, and by the
//! simulator of the compiled protocol.

use std::time::Duration;

use super::Short;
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
    let [usual, patient, fast] = [usual, patient, fast].map(Short);
    let detail = format!(
        "The longest is {usual} at δ = {DELAY:?}, {patient} with Δ a hundred times as long, and {fast} with δ a quarter"
    );
    Err((Rule::Responsiveness, detail))
}
