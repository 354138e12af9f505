//! The pictures: panels one above the other, along one axis of time.

mod axis;
mod drawing;
mod epochs;
mod faults;
mod latency;
mod moments;
mod shares;

use std::{ops::Range, time::Duration};

use maud::{Markup, html};
use simulator::timeline::Span;

use super::{Page, wording::counted};
use axis::{Axis, WIDTH};

/// A strip of a picture, drawn from a height of zero downwards.
#[derive(Default)]
struct Panel {
    height: f64,
    has_heading: bool,
    markup: Markup,
}

impl<'a> Page<'a> {
    /// Each span, with the time until the next.
    pub(super) fn spans(self) -> impl Iterator<Item = (&'a Span, Range<Duration>)> {
        let spans = self.timeline.epochs.spans();
        let ends = spans.iter().skip(1).map(|next| next.opened).chain([self.timeline.end]);
        spans.iter().zip(ends).map(|(span, end)| (span, span.opened..end))
    }

    pub(super) fn chart(self) -> Markup {
        let axis = Axis::new(self.timeline.end);
        let panels = [
            self.epoch_names(axis),
            self.shares(axis),
            self.joins_and_leaves(axis),
            self.latency(axis),
            self.partitions(axis),
            self.crashes_together(axis),
        ];
        let merged = self.timeline.epochs.spans().first().map_or(1, |span| span.count);
        html! {
            figure #timeline {
                (self.picture(axis, "Committees, latency and faults over the whole run", &panels))
                figcaption {
                    ul.legend { (self.shares_legend()) (self.latency_legend()) }
                    @if merged > 1 {
                        p { "A column holds " (counted(merged, "epoch", "epochs")) ", and shows the committee of the first." }
                    }
                    (self.latency_caption())
                }
            }
        }
    }

    /// The time before GST, which may be a sliver of the run, with the crashes of each process.
    pub(super) fn close_up(self) -> Markup {
        let timeline = self.timeline;
        if timeline.gst.is_zero() || (timeline.partitions.is_empty() && timeline.outages.is_empty())
        {
            return html! {};
        }
        let axis = Axis::new(timeline.gst.saturating_add(timeline.gst / 20).min(timeline.end));
        let panels = [self.partitions(axis), self.crashes_apart(axis)];
        html! {
            section #faults {
                h2 { "Before GST" }
                figure { (self.picture(axis, "Partitions and crashes before GST", &panels)) }
            }
        }
    }

    fn picture(self, axis: Axis, description: &str, panels: &[Panel]) -> Markup {
        let moments = self.moments(axis);
        let tops = panels
            .iter()
            .scan(moments.height(), |top, panel| Some(std::mem::replace(top, *top + panel.height)));
        let bottom = moments.height() + panels.iter().map(|panel| panel.height).sum::<f64>();
        let headings = panels.iter().zip(tops.clone()).filter(|(panel, _)| panel.has_heading);
        let headings: Vec<_> = headings.map(|(_, top)| top).collect();
        let ruler = axis.ruler();
        html! {
            div.scroll {
                svg viewBox={ "0 0 " (WIDTH) " " (bottom + ruler.height) } role="img" aria-label=(description) {
                    @for (panel, top) in panels.iter().zip(tops).chain([(&ruler, bottom)]) {
                        g transform={ "translate(0 " (top) ")" } { (panel.markup) }
                    }
                    (moments.draw(&headings, bottom))
                }
            }
        }
    }
}
