//! The number of each epoch, and who joins and leaves as it opens.

use maud::{Markup, html};
use protocol_kit::internal::ShortDuration;
use simulator::timeline::{Movers, Span};

use super::axis::Axis;
use super::drawing::{self, CHARACTER, HEADING, fits, heading, margin, px};
use super::{Page, Panel};
use crate::page::wording::{counted, fate, numbers};

const ROW: f64 = 18.0;
/// The room that a triangle takes before its words.
const MARK: f64 = 12.0;

impl Page<'_> {
    pub(super) fn epoch_names(self, axis: Axis) -> Panel {
        let spans = self.timeline.epochs.spans();
        let switches = spans.windows(2).any(|s| s[0].committee.protocol != s[1].committee.protocol);
        let markup = html! {
            (heading("Committees", &format!("each member's share of the {}", self.measure())))
            (margin("epoch", HEADING + ROW / 2.0))
            @for (span, time) in self.spans() {
                @let (x, width) = axis.extent(&time);
                @let labels = labels(span, switches);
                g.epoch.undone[span.undone] {
                    title {
                        (labels[0]) "\n" (ShortDuration(time.start).to_string()) " to " (ShortDuration(time.end).to_string())
                        "\n" (counted(span.transactions, "transaction", "transactions"))
                    }
                    rect x=(x) y=(HEADING) width=(px((width - 1.0).max(1.0))) height=(ROW) {}
                    @if let Some(label) = labels.iter().find(|label| fits(label, width - 2.0)) {
                        text.middle x=(px(x + width / 2.0)) y=(HEADING + 13.0) { (label) }
                    }
                }
            }
        };
        Panel { height: HEADING + ROW + 2.0, has_heading: true, markup }
    }

    pub(super) fn joins_and_leaves(self, axis: Axis) -> Panel {
        if self.spans().all(|(span, _)| span.joined.count + span.left.count == 0) {
            return Panel { height: 4.0, ..Panel::default() };
        }
        let (upper, lower) = (4.0 + ROW / 2.0, 4.0 + ROW * 1.5);
        let markup = html! {
            (margin("joins", upper))
            (margin("leaves", lower))
            @for (span, time) in self.spans() {
                @let (x, width) = axis.extent(&time);
                @if span.joined.count > 0 {
                    g.join {
                        path d={ "M" (x) " " (upper + 4.0) "h9l-4.5-8z" } {}
                        (self.mover_words(&span.joined, "joined", (x, width), upper))
                    }
                }
                @if span.left.count > 0 {
                    g.leave {
                        path d={ "M" (x) " " (lower - 4.0) "h9l-4.5 8z" } {}
                        (self.mover_words(&span.left, "left", (x, width), lower))
                    }
                }
            }
        };
        Panel { height: 4.0 + ROW * 2.0, has_heading: false, markup }
    }

    /// Their names if there is room, or else how many they are.
    fn mover_words(self, movers: &Movers, verb: &str, (x, width): (f64, f64), y: f64) -> Markup {
        let names: Vec<_> = movers.named.iter().map(|place| self.name(*place)).collect();
        let (x, room) = (x + MARK, width - MARK);
        let longest = names.iter().map(|name| name.chars().count()).max().unwrap_or(0);
        let each = (room / movers.count as f64).min((longest + 2) as f64 * CHARACTER);
        let named = names.len() == movers.count && each >= longest.min(12) as f64 * CHARACTER + 4.0;
        let count = movers.count.to_string();
        let counts = [counted(movers.count as u64, "validator", "validators"), count];
        html! {
            title {
                (counts[0]) " " (verb)
                @for name in &names { "\n" (name) }
                @if movers.count > names.len() { "\n…" }
            }
            @if named {
                @for (index, name) in names.iter().enumerate() {
                    (drawing::name(name, (x + each * index as f64, each - 3.0), y))
                }
            } @else if let Some(count) = counts.iter().find(|count| fits(count, room)) {
                text.tick x=(px(x)) y=(y + 4.0) { (count) }
            }
        }
    }
}

/// Labels for a span, from the longest to the shortest.
fn labels(span: &Span, with_protocol: bool) -> [String; 4] {
    let numbers = numbers(span);
    let brief = fate(span).map_or(numbers.clone(), |fate| format!("{numbers}, {fate}"));
    let full = match with_protocol {
        true => format!("{brief} · {}", span.committee.protocol),
        false => brief.clone(),
    };
    [full, brief, numbers, span.first.to_string()]
}
