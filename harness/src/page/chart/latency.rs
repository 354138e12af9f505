//! Each transaction's latency over its time of submission, against the bound.

use std::{collections::BTreeMap, time::Duration};

use indicatif::HumanCount;
use maud::{Markup, html};
use protocol_kit::internal::ShortDuration;
use simulator::timeline::{Cell, Point, Scatter};

use super::axis::{Axis, LEFT, RIGHT, round_time};
use super::drawing::{Boxes, HEADING, heading, margin, px};
use super::{Page, Panel};
use crate::Claim;

const HEIGHT: f64 = 176.0;
/// The scale starts no lower than this power of ten, in microseconds, and spans no more than so many.
const LOWEST: u32 = 1;
const MAX_DECADES: u32 = 8;
/// The style sheet has this many shades for cells.
const SHADES: u32 = 5;
/// How many straight pieces draw the bound before GST.
const PIECES: u32 = 48;

/// A logarithmic scale, in powers of ten of a microsecond.
#[derive(Clone, Copy)]
struct Scale {
    bottom: u32,
    top: f64,
}

impl Scale {
    fn new(least: Duration, most: Duration) -> Self {
        let power = |time: Duration| (time.as_micros().max(1) as f64).log10();
        let top = power(most).max(f64::from(LOWEST) + 1.0);
        let bottom = (power(least).min(top - 1.0) as u32)
            .max((top as u32).saturating_sub(MAX_DECADES))
            .max(LOWEST);
        // The label of the bound needs room above it.
        Self { bottom, top: top + (top - f64::from(bottom)) * 0.14 }
    }

    fn y(self, latency: Duration) -> f64 {
        let (power, bottom) = ((latency.as_secs_f64() * 1e6).log10(), f64::from(self.bottom));
        px(HEADING + HEIGHT * (1.0 - ((power - bottom) / (self.top - bottom)).clamp(0.0, 1.0)))
    }

    fn ticks(self) -> impl Iterator<Item = Duration> {
        (self.bottom..=self.top as u32)
            .map(|power| Duration::from_micros(10u64.saturating_pow(power)))
    }
}

impl Page<'_> {
    pub(super) fn latency(self, axis: Axis) -> Panel {
        let scatters = [&self.timeline.finalized, &self.timeline.unfinished];
        let least = scatters.iter().flat_map(|s| s.cells()).map(|cell| cell.latency.start).min();
        let slowest = scatters.iter().filter_map(|s| s.slowest()).map(|point| point.latency).max();
        let most = self.allowed(Duration::ZERO).max(slowest.unwrap_or_default());
        let scale = Scale::new(least.unwrap_or(most).min(self.report.bound), most);
        let markup = html! {
            (heading("Latency", "of each transaction, by when it was submitted"))
            rect.plot x=(LEFT) y=(HEADING) width=(RIGHT - LEFT) height=(HEIGHT) {}
            @for tick in scale.ticks() {
                path.grid d={ "M" (LEFT) " " (scale.y(tick)) "H" (RIGHT) } {}
                (margin(&round_time(tick), scale.y(tick)))
            }
            @for (span, _) in self.spans().skip(1) {
                path.grid d={ "M" (axis.x(span.opened)) " " (HEADING) "v" (HEIGHT) } {}
            }
            g.final { (self.scatter(scatters[0], "final after", axis, scale)) }
            g.unfinished { (self.scatter(scatters[1], "not final after", axis, scale)) }
            (self.bound(axis, scale))
        };
        Panel { height: HEADING + HEIGHT + 2.0, has_heading: true, markup }
    }

    /// How long a transaction that is submitted then may take: until GST, and 2Δ + 2ℓ more.
    fn allowed(self, submitted: Duration) -> Duration {
        let gst = self.timeline.gst.min(self.timeline.end);
        gst.saturating_sub(submitted).saturating_add(self.report.bound)
    }

    fn is_promised(self) -> bool {
        self.report.checked.contains(&Claim::FinalInTime)
    }

    fn bound(self, axis: Axis, scale: Scale) -> Markup {
        let gst = self.timeline.gst.min(axis.end());
        let times = (0..=PIECES).map(|piece| gst / PIECES * piece).chain([axis.end()]);
        let mut corners: Vec<_> =
            times.map(|time| format!("{},{}", axis.x(time), scale.y(self.allowed(time)))).collect();
        corners.dedup();
        // The line may still be falling where its label starts.
        let label = px(scale.y(self.allowed(axis.end() / 4 * 3)) - 6.0);
        html! {
            g.bound.unchecked[!self.is_promised()] {
                polyline points=(corners.join(" ")) {}
                text.end x=(RIGHT - 6.0) y=(label) {
                    "2Δ + 2ℓ = " (ShortDuration(self.report.bound).to_string())
                    @if !self.is_promised() { ", not checked in this run" }
                }
            }
        }
    }

    fn scatter(self, scatter: &Scatter, verb: &str, axis: Axis, scale: Scale) -> Markup {
        let dot = |Point { submitted, latency }, slowest: bool| {
            html! {
                circle.late[latency > self.allowed(submitted)].slowest[slowest]
                    cx=(axis.x(submitted)) cy=(scale.y(latency)) r="3.2" {
                    title {
                        @if slowest { "the slowest: " }
                        "submitted at " (ShortDuration(submitted).to_string()) ", " (verb) " " (ShortDuration(latency).to_string())
                    }
                }
            }
        };
        html! {
            @match scatter.points() {
                Some(points) => @for point in points { (dot(*point, false)) },
                None => {
                    (self.cells(scatter, axis, scale))
                    @if let Some(point) = scatter.slowest() { (dot(point, true)) }
                }
            }
        }
    }

    /// One path for each shade. A cell is late if all of it is over the bound.
    fn cells(self, scatter: &Scatter, axis: Axis, scale: Scale) -> Markup {
        let fullest = fullest(scatter);
        let mut paths = BTreeMap::<_, Boxes>::new();
        for Cell { submitted, latency, count } in scatter.cells() {
            let depth = (count as f64).ln_1p() / (fullest as f64).ln_1p();
            let shade = ((depth * f64::from(SHADES)) as u32).min(SHADES - 1);
            let late = latency.start > self.allowed(submitted.start);
            // Whatever is under the scale lies along its foot.
            let bottom = scale.y(latency.start);
            let top = scale.y(latency.end).min(bottom - 1.5);
            paths.entry((shade, late)).or_default().add(axis.extent(&submitted), (top, bottom));
        }
        html! {
            @for ((shade, late), boxes) in paths {
                path.cells.(format!("s{shade}")).late[late] d=(boxes.0) {}
            }
        }
    }

    pub(super) fn latency_legend(self) -> Markup {
        let (finalized, unfinished) = (&self.timeline.finalized, &self.timeline.unfinished);
        let late = match finalized.points() {
            Some(points) => points.iter().any(|p| p.latency > self.allowed(p.submitted)),
            None => finalized.slowest().is_some_and(|p| p.latency > self.allowed(p.submitted)),
        };
        html! {
            @if finalized.points().is_some() {
                li { i.dot {} "a transaction" }
            } @else {
                li { i.ramp {} "1 to " (HumanCount(fullest(finalized)).to_string()) " transactions in a cell" }
                li { i.dot.slowest {} "the slowest" }
            }
            @if late { li { i.dot.late {} "over the bound" } }
            @if unfinished.total() > 0 {
                li { i.dot.unfinished {} (HumanCount(unfinished.total()).to_string()) " not final at the end" }
            }
        }
    }

    pub(super) fn latency_caption(self) -> Markup {
        html! {
            p {
                "Latency runs from submission to finality at the process that took the transaction."
                @if !self.timeline.gst.is_zero() { " The bound counts from GST for one submitted before." }
                @if self.report.forks.recoveries > 0 { " One that a recovery took back is shown again when it returns." }
                @if !self.is_promised() {
                    " The bound is checked only in simulations with full epochs and no fork."
                }
            }
        }
    }
}

fn fullest(scatter: &Scatter) -> u64 {
    scatter.cells().map(|cell| cell.count).max().unwrap_or(0)
}
