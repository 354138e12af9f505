//! Each committee as a stack of shares. The faulty are at the bottom, to be read against a third.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};
use simulator::timeline::{Span, Standing};

use super::axis::{Axis, LEFT, RIGHT};
use super::drawing::{self, Boxes, CHARACTER, margin, px};
use super::{Page, Panel};
use crate::page::wording::{percent, standing_word};

const HEIGHT: f64 = 240.0;
/// The most members that are drawn apart in one column, and in all.
const MAX_BANDS_PER_COLUMN: usize = 128;
const MAX_BANDS: usize = 2400;
/// The style sheet has this many tones for each standing.
const TONES: usize = 6;
/// The least width and height of a band with its share written in it, and the least width for its name too.
const LABELLED: (f64, f64) = (48.0, 10.0);
const NAMED: f64 = 76.0;

/// Who a band stands for, in the order of the stack.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    One(usize),
    /// All who are too small to draw apart.
    Rest,
}

/// One holder's part of every column.
struct Band {
    boxes: Boxes,
    least: f64,
    most: f64,
}

fn y(share: f64) -> f64 {
    px(HEIGHT * (1.0 - share).max(0.0))
}

impl Page<'_> {
    pub(super) fn shares(self, axis: Axis) -> Panel {
        let (mut bands, mut labels) = (BTreeMap::new(), Vec::new());
        for (span, time) in self.spans() {
            let (x, width) = axis.extent(&time);
            let (width, mut below) = (px((width - 1.0).max(1.0)), 0.0);
            let stack = self.stack(span);
            let indent = self.indent(&stack, width);
            for ((standing, holder), share) in stack {
                let new = || Band { boxes: Boxes::default(), least: share, most: share };
                let band = bands.entry((standing, holder)).or_insert_with(new);
                band.boxes.add((x, width), (y(below + share), y(below)));
                (band.least, band.most) = (band.least.min(share), band.most.max(share));
                if width >= LABELLED.0 && share * HEIGHT >= LABELLED.1 {
                    let extent = (x + indent, width - indent);
                    labels.push(self.band_label(holder, share, extent, y(below + share / 2.0)));
                }
                below += share;
            }
        }
        let markup = html! {
            @for (rank, ((standing, holder), band)) in bands.iter().enumerate() {
                @let tone = if *holder == Holder::Rest { "rest".into() } else { format!("t{}", rank % TONES) };
                path.band.(standing_word(*standing)).(tone) d=(band.boxes.0) {
                    title {
                        (self.holder(*holder)) "\n" (standing_word(*standing)) ", " (percent(band.least))
                        @if percent(band.least) != percent(band.most) { " to " (percent(band.most)) }
                    }
                }
            }
            @for (_, time) in self.spans().filter(|(span, _)| span.undone) {
                @let (x, width) = axis.extent(&time);
                rect.veil x=(x) width=(width) height=(HEIGHT) {}
            }
            @for (share, label) in [(1.0 / 3.0, "⅓"), (2.0 / 3.0, "⅔")] {
                path.third d={ "M" (LEFT - 4.0) " " (y(share)) "H" (RIGHT) } {}
                (margin(label, y(share)))
            }
            (margin("0", HEIGHT - 4.0))
            (margin("100%", 8.0))
            g.shares { @for label in labels { (label) } }
        };
        Panel { height: HEIGHT, has_heading: false, markup }
    }

    /// The shares of one column, from the bottom.
    fn stack(self, span: &Span) -> BTreeMap<(Standing, Holder), f64> {
        let apart = MAX_BANDS_PER_COLUMN.min(MAX_BANDS / self.timeline.epochs.spans().len());
        let mut shares = span.committee.shares.clone();
        shares.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        let mut stack = BTreeMap::new();
        for (rank, (place, share)) in shares.into_iter().enumerate() {
            let holder = if rank < apart { Holder::One(place) } else { Holder::Rest };
            *stack.entry((self.standing(place), holder)).or_default() += share;
        }
        stack
    }

    /// What puts the labels of a column in its middle, clear of the lines that gather where epochs open.
    fn indent(self, stack: &BTreeMap<(Standing, Holder), f64>, width: f64) -> f64 {
        let labelled = stack.iter().filter(|(_, share)| *share * HEIGHT >= LABELLED.1);
        let longest = labelled.map(|((_, holder), _)| self.holder(*holder).chars().count()).max();
        let needed = LABELLED.0 + (longest.unwrap_or(0) + 2) as f64 * CHARACTER;
        ((width - needed.max(NAMED)) / 2.0).floor().max(0.0)
    }

    fn holder(self, holder: Holder) -> String {
        match holder {
            Holder::One(place) => self.name(place),
            Holder::Rest => "smaller validators".into(),
        }
    }

    fn band_label(self, holder: Holder, share: f64, (x, width): (f64, f64), y: f64) -> Markup {
        html! {
            text.end x=(px(x + LABELLED.0 - 6.0)) y=(px(y + 4.0)) { (percent(share)) }
            @if width >= NAMED {
                (drawing::name(&self.holder(holder), (x + LABELLED.0, width - LABELLED.0 - 2.0), y))
            }
        }
    }

    pub(super) fn shares_legend(self) -> Markup {
        let standings: BTreeSet<_> = self.timeline.cast.iter().map(|role| role.standing).collect();
        html! {
            @for standing in standings.into_iter().rev() {
                li {
                    i.(standing_word(standing)) {}
                    @match standing {
                        Standing::Correct => "correct",
                        Standing::Faulty => "faulty",
                        Standing::Guilty => "proven guilty",
                    }
                }
            }
        }
    }
}
