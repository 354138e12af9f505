//! Numbers and names as the page writes them.

use indicatif::HumanCount;
use maud::{Markup, html};
use simulator::timeline::{Span, Standing};

use super::Page;

/// The most characters of a name. Any address of 20 bytes fits.
const LONGEST_NAME: usize = 56;

/// Such as `1 epoch` or `1,200 epochs`.
pub(super) fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{} {}", HumanCount(count), if count == 1 { one } else { many })
}

pub(super) fn percent(share: f64) -> String {
    match share * 100.0 {
        ..0.01 => "<0.01%".into(),
        percent @ ..1.0 => format!("{percent:.2}%"),
        percent => format!("{percent:.1}%"),
    }
}

/// At most `most` characters of `text`. The middle goes, since addresses differ only towards their ends.
pub(super) fn elided(text: &str, most: usize) -> String {
    let chars: Vec<_> = text.chars().collect();
    if chars.len() <= most {
        return text.into();
    }
    let tail = most / 4;
    let head = most.saturating_sub(tail + 1);
    chars[..head].iter().chain(&['…']).chain(&chars[chars.len() - tail..]).collect()
}

/// Such as `3` or `17–32`.
pub(super) fn numbers(span: &Span) -> String {
    if span.count == 1 { span.first.to_string() } else { format!("{}–{}", span.first, span.last) }
}

/// What to say of a span that a recovery has touched.
pub(super) fn fate(span: &Span) -> Option<&'static str> {
    span.undone.then_some(if span.count == 1 { "undone" } else { "with a recovery" })
}

/// The word for a standing, which is also its class in the style sheet.
pub(super) fn standing_word(standing: Standing) -> &'static str {
    match standing {
        Standing::Guilty => "guilty",
        Standing::Faulty => "faulty",
        Standing::Correct => "correct",
    }
}

impl Page<'_> {
    pub(super) fn name(self, place: usize) -> String {
        elided(&self.timeline.cast[place].name, LONGEST_NAME)
    }

    pub(super) fn standing(self, place: usize) -> Standing {
        self.timeline.cast[place].standing
    }

    /// A name in a box of its own, so that it neither reorders what is around it nor passes for that.
    pub(super) fn tag(self, place: usize) -> Markup {
        html! { bdi.name.(standing_word(self.standing(place))) { (self.name(place)) } }
    }

    /// What the shares of a committee are shares of.
    pub(super) fn measure(self) -> &'static str {
        let mut tickets = self.timeline.epochs.spans().iter().map(|span| span.committee.tickets);
        match (tickets.clone().any(|tickets| tickets), tickets.all(|tickets| tickets)) {
            (false, _) => "stake",
            (true, true) => "tickets",
            (true, false) => "stake or tickets",
        }
    }
}
