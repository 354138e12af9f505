//! The epochs and the validators, as tables.

use std::collections::BTreeSet;

use indicatif::HumanCount;
use maud::{Markup, html};
use protocol_kit::internal::ShortDuration;
use simulator::timeline::{Movers, Span};

use super::Page;
use super::wording::{fate, numbers, percent, standing_word};

/// A table with more rows starts folded.
const MAX_UNFOLDED: usize = 16;
const MAX_VALIDATORS: usize = 200;

impl Page<'_> {
    pub(super) fn epoch_table(self) -> Markup {
        let spans = self.timeline.epochs.spans();
        html! {
            details #epochs open[spans.len() <= MAX_UNFOLDED] {
                summary { "Epochs" }
                table {
                    tr {
                        th { "epoch" } th { "protocol" } th.number { "opened" } th.number { "lasted" }
                        th.number { "validators" } th.number { "transactions" }
                        th { "joined" } th { "left" }
                    }
                    @for (index, (span, time)) in self.spans().enumerate() {
                        tr {
                            td {
                                (numbers(span))
                                @if let Some(fate) = fate(span) { " " small { (fate) } }
                                @if index + 1 == spans.len() { " " small { "not closed" } }
                            }
                            td { (span.committee.protocol) }
                            td.number { @if index == 0 { "0" } @else { (ShortDuration(time.start).to_string()) } }
                            td.number { (ShortDuration(time.end.saturating_sub(time.start)).to_string()) }
                            td.number { (span.committee.shares.len()) }
                            td.number { (HumanCount(span.transactions).to_string()) }
                            td.movers { (self.movers(&span.joined)) }
                            td.movers { (self.movers(&span.left)) }
                        }
                    }
                }
            }
        }
    }

    fn movers(self, Movers { count, named }: &Movers) -> Markup {
        html! {
            @for place in named { (self.tag(*place)) " " }
            @if *count > named.len() { "and " (count - named.len()) " more" }
        }
    }

    pub(super) fn validator_table(self) -> Markup {
        let spans = self.timeline.epochs.spans();
        let shares = spans.iter().flat_map(|span| &span.committee.shares);
        let places: BTreeSet<_> = shares.map(|(place, _)| *place).collect();
        let ends: Vec<_> = spans.iter().step_by(spans.len().saturating_sub(1).max(1)).collect();
        let share = |span: &Span, place| {
            let found = span.committee.shares.iter().find(|(member, _)| *member == place);
            found.map_or("–".into(), |(_, share)| percent(*share))
        };
        html! {
            details #validators open[places.len() <= MAX_UNFOLDED] {
                summary { "Validators" }
                table {
                    tr {
                        th { "name" } th { "standing" }
                        @for span in &ends {
                            th.number {
                                (if span.committee.tickets { "tickets" } else { "stake" })
                                " in epoch " (span.first.0)
                            }
                        }
                    }
                    @for place in places.iter().copied().take(MAX_VALIDATORS) {
                        tr {
                            td { (self.tag(place)) } td { (standing_word(self.standing(place))) }
                            @for span in &ends { td.number { (share(span, place)) } }
                        }
                    }
                }
                @if places.len() > MAX_VALIDATORS {
                    p.aside { "And " (places.len() - MAX_VALIDATORS) " more." }
                }
            }
        }
    }
}
