//! Pages of runs that would take too long to make for real.

use std::time::Duration;

use certify::Epoch;
use simulator::timeline::{Committee, Cut, Fork, Point, Recovery, Role, Standing, Timeline};

use super::Page;
use crate::{Catalog, Report, Scenario, Simulator};

/// A short run of one validator, for a test to add to.
fn run() -> (Scenario, Timeline, Report) {
    let mut scenario = Scenario::default();
    scenario.validators = Some(1);
    let mut timeline = Timeline::default();
    let simulator = Simulator::new(&Catalog::reference());
    let report = simulator.run_recorded(&scenario, Some(&mut timeline), &mut drop).unwrap();
    (scenario, timeline, report)
}

/// A million transactions all over the run, with latencies from 1 ms to 1 s in no order.
fn load(timeline: &mut Timeline, end: Duration) {
    for number in 0..1_000_000u32 {
        let spread = f64::from(number.wrapping_mul(2_654_435_761)) / f64::from(u32::MAX);
        let latency = Duration::from_secs_f64(1000f64.powf(spread) / 1000.0);
        timeline.finalized.add(Point { submitted: end / 1_000_000 * number, latency });
    }
}

#[test]
fn a_million_transactions_make_a_small_page() {
    let (scenario, mut timeline, report) = run();
    let end = timeline.end;
    load(&mut timeline, end);
    let page = Page { scenario: &scenario, timeline: &timeline, report: &report }.render();
    assert!(page.contains("transactions in a cell") && page.contains("the slowest: "));
    assert!(page.len() < 300_000, "{}", page.len());
}

#[test]
fn a_page_is_bounded_with_too_much_of_everything() {
    let (scenario, _, report) = run();
    let (mut timeline, second) = (Timeline::default(), Duration::from_secs(1));
    let standing = |place| if place < 400 { Standing::Guilty } else { Standing::Correct };
    let role = |place| Role { name: format!("{place:x<100}"), standing: standing(place) };
    timeline.cast = (0..2000).map(role).collect();
    for epoch in 0..1500 {
        let shares = (0..1000).map(|member| ((member + epoch as usize * 77) % 2000, 0.001));
        let committee =
            Committee { protocol: "pbft".into(), tickets: false, shares: shares.collect() };
        timeline.epochs.open(Epoch(epoch.into()), second * epoch, committee);
        timeline.note(&format!("note {epoch}"));
    }
    for number in 0..100_000 {
        let (process, at) = (number as usize % 1000, second * number / 100);
        timeline.crash(process, at);
        timeline.start(process, at + second / 200);
        timeline.partitions.add(Cut::Links, at..at + second / 200);
    }
    timeline.forks.extend((0..30).map(|number| Fork {
        epoch: Epoch(number.into()),
        seen: second * number,
        diverged: true,
        guilty: (0..400).map(|place| (place, 0.001)).collect(),
        recovery: Some(Recovery { at: second * (number + 1), slashed: 400 }),
    }));
    load(&mut timeline, second * 1500);
    timeline.gst = second * 1000;
    timeline.finish(second * 1500);
    let page = Page { scenario: &scenario, timeline: &timeline, report: &report }.render();
    assert!(
        page.contains("100,000 crashes at 1,000 processes") && page.contains("holds 32 epochs")
    );
    assert!(page.len() < 1_000_000, "{}", page.len());
}

#[test]
fn only_a_transaction_over_the_bound_from_gst_is_marked_late() {
    let (scenario, mut timeline, report) = run();
    let (second, tick) = (Duration::from_secs(1), Duration::from_micros(1));
    timeline.gst = second * 2;
    for (submitted, allowed) in [(second, report.bound + second), (second * 3, report.bound)] {
        for (latency, late) in [(allowed, 0), (allowed + tick, 1)] {
            timeline.finalized = Default::default();
            timeline.finalized.add(Point { submitted, latency });
            let page = Page { scenario: &scenario, timeline: &timeline, report: &report }.render();
            assert_eq!(page.matches("<circle class=\"late\"").count(), late);
        }
    }
}
