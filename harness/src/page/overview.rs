//! The page's words about the run as a whole: what it was, its figures and its verdicts.

use indicatif::HumanCount;
use maud::{Markup, html};
use protocol_kit::internal::ShortDuration;
use stake_file::internal::printable;

use super::{Page, wording::counted};
use crate::{Claim, Failure};

impl<'a> Page<'a> {
    pub(super) fn title(self) -> String {
        let mut protocols: Vec<_> = self.report.protocols.iter().map(String::as_str).collect();
        protocols.dedup();
        let validators = counted(self.report.validators as u64, "validator", "validators");
        format!("{} with {validators}", protocols.join(", then "))
    }

    pub(super) fn outcome(self) -> String {
        match (self.report.failures.len(), self.claims().count()) {
            (0, all) => format!("all {all} checks held"),
            (failed, all) => format!("{failed} of {all} checks failed"),
        }
    }

    /// The failures, and then the claims that held.
    fn claims(self) -> impl Iterator<Item = (&'a Claim, Option<&'a Failure>)> {
        let failures = &self.report.failures;
        let held = self.report.checked.iter().filter(|c| failures.iter().all(|f| f.claim != **c));
        let failed = failures.iter().map(|failure| (&failure.claim, Some(failure)));
        failed.chain(held.map(|claim| (claim, None)))
    }

    fn settings(self) -> Vec<String> {
        let (scenario, time) = (self.scenario, ShortDuration(self.timeline.end));
        let driver = match self.report.simulated {
            Some(simulated) => format!("{time} simulated with seed {}", simulated.seed),
            None => format!("{time} on threads, in real time"),
        };
        let faults = &scenario.faults;
        let optional = [
            faults.attack.as_ref().map(|attack| format!("attack: {attack}")),
            faults.wan.then(|| "six regions".into()),
            faults.bandwidth.map(|rate| format!("{rate} Mbit/s")),
            faults.disk_latency.map(|latency| format!("syncs of up to {}", ShortDuration(latency))),
            faults.loss.map(|chance| format!("loss of {chance} until GST")),
            scenario.eaac.then(|| "EAAC".into()),
            scenario.key_erasure.then(|| "key erasure".into()),
        ];
        let always = [driver, format!("Δ = {}", ShortDuration(self.timeline.delta))];
        always.into_iter().chain(optional.into_iter().flatten()).collect()
    }

    pub(super) fn header(self) -> Markup {
        let report = self.report;
        let figure = |name: &str, value: String, detail: String| {
            html! { div { dt { (name) } dd { b { (value) } small { (detail) } } } }
        };
        let measured = self.timeline.finalized.total() > 0;
        let latency = |time| if measured { ShortDuration(time).to_string() } else { "none".into() };
        let rate = match report.tx_per_s {
            rate @ ..100.0 => rate.to_string(),
            rate => HumanCount(rate.round() as u64).to_string(),
        };
        html! {
            header {
                div {
                    h1 { (self.title()) }
                    p { (self.settings().join(" · ")) }
                }
                a #outcome .(if report.ok { "held" } else { "failed" }) href="#verdicts" {
                    (self.outcome())
                }
            }
            @for failure in &report.failures {
                p.alarm { b { "Failed: " } (printable(&failure.to_string())) }
            }
            dl.figures {
                (figure(
                    "Epochs closed",
                    HumanCount(report.epochs).to_string(),
                    counted(report.committees as u64, "committee", "different committees"),
                ))
                (figure(
                    "Transactions final",
                    HumanCount(report.finalized).to_string(),
                    format!("of {} · {rate}/s", HumanCount(report.submitted)),
                ))
                (figure(
                    "Median latency",
                    latency(report.latency.p50),
                    format!("p99 {}", latency(report.latency.p99)),
                ))
                (figure(
                    "Longest latency",
                    latency(report.latency.max),
                    format!("2Δ + 2ℓ is {}", ShortDuration(report.bound)),
                ))
                (figure(
                    "Forks",
                    report.forks.forks.to_string(),
                    format!(
                        "{} guilty, {}",
                        report.forks.guilty.len(),
                        counted(report.forks.recoveries as u64, "recovery", "recoveries"),
                    ),
                ))
            }
        }
    }

    pub(super) fn verdicts(self) -> Markup {
        html! {
            section #verdicts {
                h2 { "Verdicts" }
                ul {
                    @for (claim, failure) in self.claims() {
                        @match failure {
                            Some(failure) => li.failed {
                                b { "FAILED" } span { (printable(&failure.to_string())) }
                            },
                            None => li.held { b { "ok" } span { (claim.to_string()) } },
                        }
                    }
                }
                @if !self.report.checked.contains(&Claim::NoDivergence) {
                    p.aside { "The attack sets out to fork the chain, so consistency is not among the checks." }
                }
            }
        }
    }

    pub(super) fn footer(self) -> Markup {
        let head = self.report.head;
        html! {
            footer {
                @for note in &self.timeline.notes { p { "Note: " (printable(note)) } }
                p {
                    "The log has " (counted(head.len, "entry", "entries")) " and the root "
                    code { (head.root.to_string()) }
                }
                @if let Some(simulated) = self.report.simulated {
                    p { "The run has the fingerprint " code { (simulated.fingerprint.to_string()) } }
                }
                p { "Written by harness " (env!("CARGO_PKG_VERSION")) }
            }
        }
    }
}
