//! The time axis that all panels share. It maps times to positions, and draws the ticks.

use std::{ops::Range, time::Duration};

use indicatif::HumanCount;
use maud::html;

use super::{Panel, drawing::px};

/// The width of a picture, and the part of it that time takes.
pub(super) const WIDTH: f64 = 1100.0;
pub(super) const LEFT: f64 = 104.0;
pub(super) const RIGHT: f64 = 1076.0;
const MAX_TICKS: u128 = 10;

/// From the start of the run to `end`.
#[derive(Clone, Copy)]
pub(super) struct Axis {
    end: Duration,
}

impl Axis {
    pub fn new(end: Duration) -> Self {
        Self { end: end.max(Duration::from_micros(10)) }
    }

    pub fn shows(self, time: Duration) -> bool {
        time <= self.end
    }

    pub fn end(self) -> Duration {
        self.end
    }

    pub fn x(self, time: Duration) -> f64 {
        px(LEFT + (RIGHT - LEFT) * time.div_duration_f64(self.end).min(1.0))
    }

    /// Where a stretch of time starts and how wide it is, though never too narrow to see.
    pub fn extent(self, time: &Range<Duration>) -> (f64, f64) {
        let start = self.x(time.start);
        (start, px((self.x(time.end) - start).max(1.0)))
    }

    pub fn ruler(self) -> Panel {
        let end = self.end.as_micros();
        let mut steps = (0..).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u128.pow(power)));
        let step = steps.find(|step| end / step <= MAX_TICKS).unwrap_or(end) as u64;
        let ticks = (0..=end as u64 / step).map(|tick| Duration::from_micros(tick * step));
        let markup = html! {
            path.axis d={ "M" (LEFT) " 4H" (RIGHT) } {}
            @for time in ticks {
                path.axis d={ "M" (self.x(time)) " 4v5" } {}
                text.tick.middle x=(self.x(time)) y="22" { (round_time(time)) }
            }
        };
        Panel { height: 28.0, has_heading: false, markup }
    }
}

/// Formats a round time, such as that of a tick, without dropping any digit.
pub(super) fn round_time(time: Duration) -> String {
    match time.as_micros() as u64 {
        0 => "0".into(),
        micros @ ..1_000 => format!("{micros} µs"),
        micros @ ..1_000_000 => format!("{} ms", micros as f64 / 1e3),
        micros @ ..1_000_000_000 => format!("{} s", micros as f64 / 1e6),
        _ => format!("{} s", HumanCount(time.as_secs())),
    }
}
