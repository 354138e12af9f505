//! GST, forks and recoveries, as lines through every panel with a flag on top.

use maud::{Markup, html};
use protocol_kit::internal::ShortDuration;

use super::Page;
use super::axis::{Axis, WIDTH};
use super::drawing::{CHARACTER, HEADING, px};

const ROW: f64 = 20.0;
/// Flags that would cover each other go in further rows, and beyond these there is only the line.
const MAX_ROWS: usize = 3;

pub(super) struct Moments(Vec<Moment>);

struct Moment {
    class: &'static str,
    label: String,
    x: f64,
    /// The flag's left edge and width, and its row if it has one.
    flag: (f64, f64),
    row: Option<usize>,
}

impl Page<'_> {
    pub(super) fn moments(self, axis: Axis) -> Moments {
        let timeline = self.timeline;
        let gst = Some((timeline.gst, "gst", "GST")).filter(|_| !timeline.gst.is_zero());
        let forks = timeline.forks.iter().map(|fork| (fork.seen, "fork", "fork"));
        let recoveries = timeline.forks.iter().filter_map(|fork| fork.recovery);
        let mut all: Vec<_> = forks
            .chain(recoveries.map(|recovery| (recovery.at, "recovery", "recovery")))
            .chain(gst)
            .filter(|(at, ..)| axis.shows(*at))
            .collect();
        all.sort();
        all.dedup();
        let mut taken = [f64::MIN; MAX_ROWS];
        let place = |(at, class, name)| {
            let (x, label) = (axis.x(at), format!("{name} at {}", ShortDuration(at)));
            let width = px(label.chars().count() as f64 * CHARACTER + 8.0);
            let left = px(if x + width > WIDTH { x - width } else { x });
            let row = taken.iter().position(|end| *end < left);
            row.into_iter().for_each(|row| taken[row] = left + width + 2.0);
            Moment { class, label, x, flag: (left, width), row }
        };
        Moments(all.into_iter().map(place).collect())
    }
}

impl Moments {
    /// What the flags take above the first panel.
    pub fn height(&self) -> f64 {
        let rows = self.0.iter().filter_map(|moment| moment.row).max().map_or(0, |last| last + 1);
        ROW * rows as f64
    }

    /// The lines end at `bottom`, and leave out the words of the headings that start at `headings`.
    pub fn draw(&self, headings: &[f64], bottom: f64) -> Markup {
        let top = |row: usize| ROW * row as f64 + 2.0;
        let gaps: String =
            headings.iter().map(|top| format!("V{}m0 {}", top + 9.0, HEADING - 11.0)).collect();
        html! {
            @for Moment { class, label, x, row, .. } in &self.0 {
                @let start = row.map_or(self.height(), top);
                path.moment.(class) d={ "M" (x) " " (start) (gaps) "V" (bottom + 4.0) } { title { (label) } }
            }
            @for Moment { class, label, flag: (left, width), row, .. } in &self.0 {
                @if let Some(row) = row {
                    g.flag.(class) {
                        rect x=(left) y=(top(*row)) width=(width) height=(ROW - 3.0) rx="2" {}
                        text.middle x=(px(left + width / 2.0)) y=(top(*row) + 12.5) { (label) }
                    }
                }
            }
        }
    }
}
