//! The pieces that panels are drawn with.

use std::fmt::Write;

use maud::{Markup, html};

use super::axis::LEFT;
use crate::page::wording::elided;

/// A little over the usual width of a character.
pub(super) const CHARACTER: f64 = 7.2;

/// Rounds a length to a tenth of a pixel, which keeps the SVG short.
pub(super) fn px(length: f64) -> f64 {
    (length * 10.0).round() / 10.0
}

/// Many rectangles as the data of one path, which is far shorter than an element for each.
#[derive(Default)]
pub(super) struct Boxes(pub String);

impl Boxes {
    pub fn add(&mut self, (x, width): (f64, f64), (top, bottom): (f64, f64)) {
        _ = write!(self.0, "M{x} {}h{width}V{}h-{width}z", px(top), px(bottom));
    }
}

pub(super) fn fits(text: &str, width: f64) -> bool {
    text.chars().count() as f64 * CHARACTER <= width
}

/// A name, centred on `y` and shortened to `width`. Whatever its glyphs, it is clipped to that.
pub(super) fn name(name: &str, extent: (f64, f64), y: f64) -> Markup {
    clipped(extent, y, html! { text y="11" { (elided(name, (extent.1 / CHARACTER) as usize)) } })
}

/// Draws a name in the left margin, shortened to fit.
pub(super) fn name_in_margin(name: &str, y: f64) -> Markup {
    let width = LEFT - 8.0;
    let name = elided(name, (width / CHARACTER) as usize - 1);
    clipped((0.0, width), y, html! { text.end x=(width) y="11" { (name) } })
}

fn clipped((x, width): (f64, f64), y: f64, text: Markup) -> Markup {
    html! { svg x=(px(x)) y=(px(y - 7.0)) width=(px(width)) height="14" { (text) } }
}

/// A label in the left margin, centred on `y`.
pub(super) fn margin(label: &str, y: f64) -> Markup {
    html! { text.tick.end x=(LEFT - 8.0) y=(px(y + 4.0)) { (label) } }
}

/// The heading of a panel, which takes its first [`HEADING`] of height.
pub(super) fn heading(title: &str, detail: &str) -> Markup {
    html! { text.heading x=(LEFT) y="22" { (title) tspan.tick dx="8" { (detail) } } }
}

pub(super) const HEADING: f64 = 30.0;
