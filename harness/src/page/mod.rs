//! The page of `--report`: one HTML file with inline SVG and CSS, and no script.
//!
//! Everything goes through `maud`, which escapes what it is given. Only the style sheet is put in as it is.

mod chart;
mod file;
mod forks;
mod overview;
mod tables;
#[cfg(test)]
mod tests;
mod wording;

use maud::{DOCTYPE, Markup, PreEscaped, html};
use simulator::timeline::Timeline;

use crate::{Report, Scenario};
pub(crate) use file::PageFile;

/// The content security policy. Even if markup were injected into the page, it could run nothing and fetch nothing.
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'";

/// A run that has ended. The same run gives the same page.
#[derive(Clone, Copy)]
pub(crate) struct Page<'a> {
    pub scenario: &'a Scenario,
    pub timeline: &'a Timeline,
    pub report: &'a Report,
}

/// How every page starts.
fn opening() -> Markup {
    html! {
        (DOCTYPE)
        (PreEscaped("<!-- pos-harness report -->"))
    }
}

impl Page<'_> {
    fn render(self) -> String {
        let page = html! {
            (opening())
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta http-equiv="Content-Security-Policy" content=(POLICY);
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title()) ": " (self.outcome()) }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body {
                    (self.header())
                    (self.chart())
                    (self.forks())
                    (self.verdicts())
                    (self.close_up())
                    (self.epoch_table())
                    (self.validator_table())
                    (self.footer())
                }
            }
        };
        page.into_string() + "\n"
    }
}
