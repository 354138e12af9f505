//! Many members with the least stake attack, and the chain withstands them.

use std::time::Duration;

use harness::{Catalog, Churn, Claim, EpochLength, Event, Report, Scenario, Simulator};

use crate::{PROTOCOLS, harness};

const MEBIBYTE: usize = 1 << 20;

fn scenario(rules: u32, dust: usize) -> Scenario {
    let mut scenario = Scenario::default();
    scenario.rules = rules;
    scenario.validators = Some(4);
    scenario.faults.dust = dust;
    scenario
}

/// The report and the events of a run in which every claim held.
#[track_caller]
fn run(scenario: &Scenario) -> (Report, Vec<Event>) {
    let mut events = Vec::new();
    let report = Simulator::new(&Catalog::reference()).run(scenario, &mut |it| events.push(it));
    let report = report.unwrap();
    assert!(report.ok, "{report}");
    (report, events)
}

#[test]
fn the_dust_keeps_its_seats_and_fills_queues_and_the_chain_goes_on() {
    for (protocol, rules) in PROTOCOLS.into_iter().zip([1, 2]) {
        let mut scenario = scenario(rules, 9);
        scenario.protocol = Some(protocol.into());
        scenario.epoch_length = Some(EpochLength::Exactly(Duration::from_secs(5)));
        scenario.epochs = 2.try_into().ok();
        let (report, events) = run(&scenario);
        assert!(report.checked.contains(&Claim::BoundedMemory) && report.finalized > 0);
        let sizes = events.iter().filter_map(|event| match event {
            Event::Epoch(epoch) => Some(epoch.members),
            _ => None,
        });
        assert!(sizes.take(2).eq([13, 13]));
        let simulated = report.simulated.unwrap();
        assert!(simulated.peak_buffered > 4 * MEBIBYTE, "{report}");
        assert!(simulated.most_written > Some(4 * MEBIBYTE as u64), "{report}");
    }
}

#[test]
fn dust_lengthens_a_recovery_under_version_1_and_not_under_version_2() {
    const DELTA_PRIME: f64 = 4.0;
    // With this seed the faulty release a proof to every member at once, and the time of that is in the trace.
    let halt = |rules, dust| {
        let mut scenario = scenario(rules, dust);
        scenario.seed = 1;
        scenario.churn = Churn::None;
        scenario.epochs = 1.try_into().ok();
        scenario.eaac = true;
        scenario.delta_prime = Some(Duration::from_secs_f64(DELTA_PRIME));
        scenario.faults.attack = Some("fork".into());
        scenario.faults.faulty = Some(0.6);
        let mut times = [None; 2];
        let simulator = Simulator::new(&Catalog::reference()).trace(true);
        let report = simulator.run(&scenario, &mut |event| {
            let Event::Trace(line) = event else { return };
            for (time, text) in times.iter_mut().zip(["warns: epoch 1 forked", "goes back to"]) {
                if time.is_none() && line.contains(text) {
                    *time = line.split_whitespace().next().unwrap().parse::<f64>().ok();
                }
            }
        });
        let report = report.unwrap();
        assert!(report.ok, "{report}");
        ((times[1].unwrap() - times[0].unwrap()) / DELTA_PRIME).round()
    };
    // Three of the four relay, in rounds of 4Δ′. Under version 1 each dust member adds a round of 2Δ′.
    assert_eq!([halt(2, 0), halt(2, 6)], [12.0, 12.0]);
    assert_eq!([halt(1, 0), halt(1, 6)], [6.0, 18.0]);
}

#[test]
fn dust_that_cannot_be_seated_or_cannot_be_a_sliver_is_refused() {
    harness("sim --dust 1018", &[]).refused("at most 1024 seats, and the validators take 7");
    harness("sim --dust 5 --mapping tickets", &[]).refused("needs the weighted mapping");
    harness("sim --dust 5 --mapping per-unit", &[]).refused("needs the weighted mapping");
    harness("sim --dust 1000 --rules 2 --faulty 0.05", &[]).refused("more than may be faulty");
}
