//! Collects durations in a histogram, for the percentiles in a report.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::Latency;

/// A histogram in microseconds, with the exact maximum.
pub(crate) struct Latencies(Histogram<u64>, Duration);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new(3).expect("three digits are supported"), Duration::ZERO)
    }
}

impl Latencies {
    pub fn record(&mut self, latency: Duration) {
        self.0.record(latency.as_micros() as u64).expect("the histogram grows as needed");
        self.1 = self.1.max(latency);
    }

    pub fn summary(&self) -> Latency {
        let at = |quantile| Duration::from_micros(self.0.value_at_quantile(quantile)).min(self.1);
        Latency { p50: at(0.5), p99: at(0.99), max: self.1 }
    }
}
