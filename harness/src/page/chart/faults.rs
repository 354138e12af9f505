//! Partitions and crashes, as lanes of bars.

use maud::{Markup, html};
use simulator::timeline::{Cut, Spell};

use super::axis::{Axis, LEFT, RIGHT};
use super::drawing::{Boxes, HEADING, heading, margin, name_in_margin, px};
use super::{Page, Panel};
use crate::page::wording::counted;

const LANE: f64 = 15.0;
const NARROWEST_BAR: f64 = 2.5;
/// The lanes of all processes get no more height than this, and lose their names if they must share it.
const MAX_HEIGHT: f64 = 24.0 * LANE;

/// A label, and what it means.
fn describe(cut: Cut) -> (&'static str, &'static str) {
    match cut {
        Cut::Attack => ("attack's split", "the attack keeps two halves of the network apart"),
        Cut::TwoSides => ("two sides", "two sides cannot reach each other"),
        Cut::OneWay => ("one way", "one side hears the other, and is not heard"),
        Cut::Links => ("some links", "links are down in no pattern"),
    }
}

impl Page<'_> {
    pub(super) fn partitions(self, axis: Axis) -> Panel {
        let shown = |(_, spells): &(_, &[Spell])| axis.shows(spells[0].time.start);
        let lanes: Vec<_> = self.timeline.partitions.rows().filter(shown).collect();
        if lanes.is_empty() {
            return Panel::default();
        }
        let markup = html! {
            (heading("Partitions", ""))
            @for (index, (cut, spells)) in lanes.iter().enumerate() {
                @let ((label, meaning), top) = (describe(**cut), HEADING + LANE * index as f64);
                g.partition {
                    title { (meaning) ": " (counted(count(spells.iter()), "time", "times")) }
                    (margin(label, top + LANE / 2.0 - 1.0))
                    (lane(spells.iter(), axis, (top, LANE)))
                }
            }
        };
        Panel { height: HEADING + LANE * lanes.len() as f64, has_heading: true, markup }
    }

    /// One lane, for when any process is down.
    pub(super) fn crashes_together(self, axis: Axis) -> Panel {
        let mut spells: Vec<_> = self.timeline.outages.rows().flat_map(|(_, row)| row).collect();
        spells.sort_by_key(|spell| spell.time.start);
        let lanes = html! {
            g.outage {
                (margin("any process", HEADING + LANE / 2.0 - 1.0))
                (lane(spells.into_iter(), axis, (HEADING, LANE)))
            }
        };
        self.crashes(LANE, lanes)
    }

    /// A lane for each process that crashed.
    pub(super) fn crashes_apart(self, axis: Axis) -> Panel {
        let rows = self.timeline.outages.rows();
        let (total, each) = match LANE * rows.len() as f64 {
            total @ ..=MAX_HEIGHT => (total, LANE),
            _ => (MAX_HEIGHT, MAX_HEIGHT / rows.len() as f64),
        };
        let lanes = html! {
            @if each < LANE { (margin("a row for each", HEADING + LANE / 2.0)) }
            @for (index, (place, spells)) in rows.enumerate() {
                @let (name, top) = (self.name(*place), HEADING + each * index as f64);
                g.outage {
                    title { (name) "\n" (counted(count(spells.iter()), "crash", "crashes")) }
                    @if each == LANE { (name_in_margin(&name, top + LANE / 2.0 - 1.0)) }
                    (lane(spells.iter(), axis, (top, each)))
                }
            }
        };
        self.crashes(total, lanes)
    }

    fn crashes(self, height: f64, lanes: Markup) -> Panel {
        let rows = self.timeline.outages.rows();
        let processes = counted(rows.len() as u64, "process", "processes");
        match count(rows.flat_map(|(_, spells)| spells)) {
            0 => Panel::default(),
            crashes => {
                let detail = format!("{} at {processes}", counted(crashes, "crash", "crashes"));
                let markup = html! { (heading("Crashes", &detail)) (lanes) };
                Panel { height: HEADING + height, has_heading: true, markup }
            }
        }
    }
}

fn count<'a>(spells: impl Iterator<Item = &'a Spell>) -> u64 {
    spells.map(|spell| spell.count).sum()
}

/// `spells` come in the order of their starts. Those that touch in the picture are one bar.
fn lane<'a>(
    spells: impl Iterator<Item = &'a Spell>,
    axis: Axis,
    (top, height): (f64, f64),
) -> Markup {
    let mut bars: Vec<_> =
        spells.filter(|s| axis.shows(s.time.start)).map(|s| axis.extent(&s.time)).collect();
    bars.dedup_by(|(x, width), (start, length)| {
        let touches = *x <= *start + *length;
        if touches {
            *length = px(length.max(*x + *width - *start));
        }
        touches
    });
    let (height, mut boxes) = (px(height * 0.85).max(0.3), Boxes::default());
    bars.into_iter()
        .for_each(|(x, width)| boxes.add((x, width.max(NARROWEST_BAR)), (top, top + height)));
    html! {
        rect.plot x=(LEFT) y=(px(top)) width=(RIGHT - LEFT) height=(height) {}
        path d=(boxes.0) {}
    }
}
