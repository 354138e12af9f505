//! Whole runs that reach code which the light load of chaos seeds seldom does.

use std::time::Duration;

use crate::{Catalog, Churn, Event, Rate, Scenario, Simulator};

#[test]
fn followers_that_wake_far_behind_read_ahead_in_time_although_a_source_is_faulty() {
    for attack in ["garbage", "withhold"] {
        let mut scenario = Scenario {
            validators: Some(4),
            followers: 3,
            churn: Churn::None,
            rate: Some(Rate::PerSecond(30)),
            duration: Some(Duration::from_secs(12)),
            delta: Some(Duration::from_millis(40)),
            ..Scenario::default()
        };
        scenario.faults.attack = Some(attack.into());
        scenario.faults.sleep = true;
        scenario.faults.delay = Some(Duration::from_millis(4));
        scenario.faults.disk_latency = Some(Duration::from_millis(1));
        let mut has_read_ahead = false;
        let simulator = Simulator::new(&Catalog::reference()).trace(true);
        let report = simulator.run(&scenario, &mut |event| {
            let asks = |line: &str| line.contains("RequestRange") && !line.contains("count: 0");
            has_read_ahead |= matches!(event, Event::Trace(line) if asks(&line));
        });
        let report = report.unwrap();
        assert!(report.ok && has_read_ahead, "{attack}: {report}");
    }
}
