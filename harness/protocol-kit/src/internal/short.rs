//! Durations as messages and reports print them.

use std::{fmt, time::Duration};

/// A duration to about three digits.
pub struct ShortDuration(pub Duration);

impl fmt::Display for ShortDuration {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&match self.0.as_secs_f64() {
            seconds if seconds >= 100.0 => format!("{seconds:.0} s"),
            seconds if seconds >= 1.0 => format!("{seconds:.1} s"),
            seconds if seconds >= 0.1 => format!("{:.0} ms", seconds * 1e3),
            seconds => format!("{:.1} ms", seconds * 1e3),
        })
    }
}
