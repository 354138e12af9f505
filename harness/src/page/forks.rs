//! Each fork with its guilty and its recovery, in words.

use maud::{Markup, html};
use protocol_kit::internal::ShortDuration;
use simulator::timeline::{Fork, Recovery, Standing};

use super::Page;
use super::wording::{counted, percent};

const MAX_FORKS: usize = 10;
const MAX_NAMES: usize = 100;

impl Page<'_> {
    pub(super) fn forks(self) -> Markup {
        let forks = &self.timeline.forks;
        let in_forks: Vec<_> =
            forks.iter().flat_map(|fork| &fork.guilty).map(|(place, _)| *place).collect();
        let others: Vec<_> = (0..self.timeline.cast.len())
            .filter(|place| self.standing(*place) == Standing::Guilty && !in_forks.contains(place))
            .map(|place| self.tag(place))
            .collect();
        html! {
            @if !forks.is_empty() || !others.is_empty() {
                section #forks {
                    h2 { @if forks.is_empty() { "The guilty" } @else { "Forks" } }
                    @for fork in forks.iter().take(MAX_FORKS) { (self.fork(fork)) }
                    @if forks.len() > MAX_FORKS { p { "And " (forks.len() - MAX_FORKS) " more." } }
                    @if !others.is_empty() {
                        article {
                            p { "Proven to have signed conflicting checkpoints, without a fork:" }
                            (names(&others))
                        }
                    }
                }
            }
        }
    }

    fn fork(self, fork: &Fork) -> Markup {
        let share: f64 = fork.guilty.iter().map(|(_, share)| share).sum();
        let guilty: Vec<_> = fork
            .guilty
            .iter()
            .map(|(place, share)| html! { (self.tag(*place)) small { (percent(*share)) } })
            .collect();
        html! {
            article.fork {
                p {
                    b { "Epoch " (fork.epoch.0) " forked" } ", as first seen at "
                    (ShortDuration(fork.seen).to_string())
                    @if fork.diverged {
                        ": correct processes output conflicting logs. "
                    } @else {
                        ": two certificates conflict. "
                    }
                    @match fork.recovery {
                        Some(Recovery { at, slashed }) => {
                            b { "The chain recovered" } " at " (ShortDuration(at).to_string()) ", "
                            (ShortDuration(at.saturating_sub(fork.seen)).to_string())
                            " later: a ruling undid the epoch and slashed "
                            (counted(slashed as u64, "validator", "validators")) "."
                        }
                        None if self.scenario.eaac => "No recovery had undone it when the run ended.",
                        None => "Without EAAC there is no recovery.",
                    }
                }
                @if guilty.is_empty() {
                    p { "No proof of it was reported." }
                } @else {
                    p { "Proven guilty, with " (percent(share)) " of the committee's weight:" }
                    (names(&guilty))
                }
            }
        }
    }
}

fn names(names: &[Markup]) -> Markup {
    html! {
        ul.names {
            @for name in names.iter().take(MAX_NAMES) { li { (name) } }
            @if names.len() > MAX_NAMES { li { "and " (names.len() - MAX_NAMES) " more" } }
        }
    }
}
