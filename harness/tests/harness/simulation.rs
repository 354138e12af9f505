//! The paper's claims, on the reference protocols.

use std::{num::NonZeroU64, ops::Range, time::Duration};

use harness::{
    Catalog, Churn, Claim, EpochLength, Event, Rate, Report, Scenario, Simulator, conform,
};
use log_core::Kind;

use crate::PROTOCOLS;

fn four(protocol: &str) -> Scenario {
    let mut scenario = Scenario::default();
    (scenario.protocol, scenario.validators) = (Some(protocol.into()), Some(4));
    scenario
}

fn simulate(scenario: &Scenario) -> Report {
    Simulator::new(&Catalog::reference()).run(scenario, &mut drop).unwrap()
}

#[track_caller]
fn passes(scenario: &Scenario) -> Report {
    let report = simulate(scenario);
    assert!(report.ok && report.finalized > 0, "{report}\n{scenario:?}");
    report
}

fn chaos(seeds: Range<u64>) {
    let catalog = Catalog::reference();
    for protocol in PROTOCOLS {
        let make = |seed| Scenario::chaos(&catalog, Some(protocol), seed);
        let sweep = Simulator::new(&catalog).sweep(seeds.clone(), make, |_, _| {}).unwrap();
        assert!(sweep.ok, "{protocol}: {:?}", sweep.failures);
    }
}

#[test]
fn a_few_chaos_seeds_pass() {
    chaos(100..130);
}

#[test]
#[ignore = "takes minutes"]
fn hundreds_of_chaos_seeds_pass() {
    chaos(1000..1200);
}

#[test]
fn tendermint_conforms() {
    conform::<inner_tendermint::Tendermint>(Default::default()).unwrap();
}

#[test]
fn pbft_conforms() {
    conform::<inner_pbft::Pbft>(Default::default()).unwrap();
}

#[test]
fn the_slowest_leader_keeps_its_place_and_a_silent_one_is_passed_over_before_any_timeout() {
    // In the protocol's message delays: the least that a slow leader costs, and the timeouts that would replace it.
    const DELAY: Duration = Duration::from_millis(300);
    for (protocol, least, timeouts) in [("tendermint", 2, 3 + 6), ("pbft", 14, 16)] {
        let mut scenario = four(protocol);
        (scenario.epochs, scenario.churn) = (NonZeroU64::new(6), Churn::None);
        scenario.faults.delay = Some(Duration::from_millis(1));
        let mut latency = |attack: &str| {
            scenario.faults.attack = Some(attack.into());
            passes(&scenario).latency.max
        };
        let (slow, silent) = (latency("slow"), latency("silent"));
        assert!(DELAY * least < slow && slow < DELAY * timeouts, "{protocol}: {slow:?}");
        assert!(silent < DELAY * 3, "{protocol}: {silent:?}");
    }
}

#[test]
fn the_attacks_on_consistency_succeed_with_too_much_stake() {
    for protocol in PROTOCOLS {
        for attack in ["twins", "equivocate"] {
            let forks = (0..40).any(|seed| {
                let mut scenario = four(protocol);
                (scenario.seed, scenario.churn, scenario.faults.faulty) =
                    (seed, Churn::None, Some(0.5));
                (scenario.faults.attack, scenario.faults.gst) =
                    (Some(attack.into()), Some(Duration::from_secs(20)));
                let conflicts = |detail: &str| {
                    attack == "equivocate" && detail.contains("not what a quorum certified")
                };
                simulate(&scenario)
                    .failures
                    .iter()
                    .any(|f| f.claim == Claim::NoDivergence || conflicts(&f.detail))
            });
            assert!(forks, "{attack} never split {protocol}");
        }
    }
}

#[test]
fn crashes_and_loss_at_any_point_lose_nothing() {
    for protocol in PROTOCOLS {
        let mut scenario = four(protocol);
        (scenario.churn, scenario.faults.crashes, scenario.faults.loss) =
            (Churn::Replace, 0.01, Some(0.1));
        assert!(passes(&scenario).simulated.unwrap().crashes > 20);
    }
}

#[test]
fn a_partition_of_hundreds_of_timeouts_causes_no_storm_and_heals_at_once() {
    for protocol in PROTOCOLS {
        let mut scenario = four(protocol);
        let gst = Duration::from_secs(3000);
        (scenario.churn, scenario.epochs) = (Churn::None, NonZeroU64::new(1));
        (scenario.faults.gst, scenario.faults.loss) = (Some(gst), Some(1.0));
        let simulated = passes(&scenario).simulated.unwrap();
        assert!(simulated.time < gst + Duration::from_secs(15), "{simulated:?}");
        assert!(simulated.traffic.packets < 12 * gst.as_secs(), "{simulated:?}");
    }
}

#[test]
fn an_idle_chain_sends_only_a_slow_heartbeat() {
    for protocol in PROTOCOLS {
        let traffic = |seconds| {
            let mut scenario = four(protocol);
            (scenario.churn, scenario.rate) = (Churn::None, Some(Rate::PerSecond(0)));
            scenario.duration = Some(Duration::from_secs(seconds));
            scenario.epoch_length = Some(EpochLength::Exactly(Duration::from_secs(1000)));
            simulate(&scenario).simulated.unwrap().traffic
        };
        // Each of the four probes one peer every 16Δ, and gets an answer.
        let (early, late) = (traffic(16), traffic(176));
        assert_eq!(late.protocol_messages, 0);
        assert!((760..=840).contains(&(late.packets - early.packets)), "{early:?}, {late:?}");
    }
}

#[test]
fn replace_makes_each_committee_disjoint_from_the_last() {
    let (mut scenario, mut changes) = (four("pbft"), Vec::new());
    (scenario.churn, scenario.epochs) = (Churn::Replace, NonZeroU64::new(10));
    let report = Simulator::new(&Catalog::reference()).run(&scenario, &mut |event| {
        if let Event::Epoch(epoch) = event {
            changes.push((epoch.members, epoch.joined.len(), epoch.left.len()));
        }
    });
    assert_eq!((report.unwrap().committees, &changes[1..]), (10, &[(4, 4, 4); 9][..]));
}

#[test]
fn a_users_log_property_is_checked_across_epochs() {
    let finishes =
        |log: &log_core::Log| log.iter().filter(|entry| entry.kind == Kind::System).count();
    let simulator = Simulator::new(&Catalog::reference())
        .property("small entries", |_, log| log.iter().all(|entry| entry.payload.len() < 1000))
        .property("one epoch", move |_, log| finishes(log) <= 4);
    let report = simulator.run(&four("pbft"), &mut drop).unwrap();
    let failure = report
        .failures
        .iter()
        .find(|failure| matches!(failure.claim, Claim::LogProperty(_)))
        .unwrap();
    assert_eq!((&failure.claim, report.epochs), (&Claim::LogProperty("one epoch".into()), 2));
}

#[test]
fn the_built_in_properties_can_be_false() {
    use harness::properties::{no_repeats, signed};
    let log = |payloads: &[&[u8]]| {
        payloads.iter().map(|payload| log_core::Entry::client(payload)).collect()
    };
    let chain = epoch_compiler::ChainId(Default::default());
    assert!(no_repeats(&log(&[b"a", b"b"])) && !no_repeats(&log(&[b"a", b"b", b"a"])));
    assert!(signed(&chain, &log(&[b"a"])) && !signed(&chain, &log(&[b"\xffledger\x01unsigned"])));
}

#[test]
fn a_run_drains_although_followers_always_trail_the_latest_closing() {
    let mut scenario = four("tendermint");
    (scenario.churn, scenario.followers, scenario.validators) = (Churn::None, 2, Some(1));
    scenario.epoch_length = Some(EpochLength::Exactly(Duration::from_millis(50)));
    scenario.faults.delay = Some(Duration::from_millis(100));
    assert!(passes(&scenario).epochs < 100);
}

#[test]
fn with_a_window_of_one_nothing_is_repeated_by_a_member_that_enters_late() {
    for seed in 0..12 {
        let mut scenario = four("tendermint");
        (scenario.seed, scenario.window, scenario.faults.crashes) =
            (seed, NonZeroU64::new(1), 0.005);
        scenario.epoch_length = Some(EpochLength::Exactly(Duration::from_secs(4)));
        _ = passes(&scenario);
    }
}

#[test]
fn a_batch_is_offered_even_if_every_epoch_is_shorter_than_the_wait_for_that() {
    let mut scenario = four("pbft");
    (scenario.validators, scenario.followers) = (Some(1), 2);
    scenario.epoch_length = Some(EpochLength::Exactly(Duration::from_millis(200)));
    (scenario.faults.gst, scenario.faults.loss) = (Some(Duration::from_secs(1)), Some(1.0));
    assert!(passes(&scenario).epochs < 50);
}

#[test]
fn system_entries_alone_do_not_expire_a_batch() {
    for protocol in PROTOCOLS {
        // Each member's FINISH and key change pass through a window of one in every round trip.
        let mut scenario = four(protocol);
        (scenario.window, scenario.key_erasure) = (NonZeroU64::new(1), true);
        (scenario.churn, scenario.followers) = (Churn::None, 2);
        scenario.epoch_length = Some(EpochLength::Exactly(Duration::from_millis(200)));
        scenario.faults.delay = Some(Duration::from_millis(100));
        _ = passes(&scenario);
    }
}

#[test]
fn a_switch_of_protocol_loses_nothing_and_takes_no_longer_than_another_handover() {
    for [first, next] in [["pbft", "tendermint"], ["tendermint", "pbft"]] {
        for churn in [Churn::None, Churn::Replace] {
            let mut scenario = four(first);
            (scenario.churn, scenario.epochs) = (churn, NonZeroU64::new(3));
            (scenario.rate, scenario.faults.delay) =
                (Some(Rate::PerSecond(200)), Some(Duration::from_millis(10)));
            scenario.epoch_length = Some(EpochLength::Exactly(Duration::from_millis(500)));
            let usual = [first, next].map(|protocol| {
                scenario.protocol = Some(protocol.into());
                passes(&scenario).handover.max
            });
            (scenario.protocol, scenario.switch_to) = (Some(first.into()), Some(next.into()));
            let report = passes(&scenario);
            assert_eq!(report.protocols, [first, next, next]);
            assert!(report.handover.max <= usual[0].max(usual[1]), "{report}\n{usual:?}");
        }
    }
}

#[test]
fn tickets_tolerate_faulty_stake_just_under_a_quarter() {
    for protocol in PROTOCOLS {
        let mut scenario = four(protocol);
        scenario.validators = None;
        scenario.stakes = [83; 12].into_iter().chain([4]).map(stake::Stake).collect();
        (scenario.mapping, scenario.faults.attack) = ("tickets".parse().ok(), Some("twins".into()));
        let mut notes = Vec::new();
        let report = Simulator::new(&Catalog::reference())
            .run(&scenario, &mut |event| notes.push(format!("{event:?}")));
        assert!(report.unwrap().ok && notes[0].contains("faulty with 24."), "{notes:?}");
    }
}

/// Four validators, a fixed δ of 10 ms, and 512-byte transactions at this rate.
fn timed(protocol: &str, rate: u32, churn: Churn) -> Report {
    let mut scenario = four(protocol);
    (scenario.churn, scenario.rate, scenario.tx_size) = (churn, Some(Rate::PerSecond(rate)), 512);
    scenario.epoch_length =
        Some(EpochLength::Exactly(Duration::from_millis(if rate > 1 { 400 } else { 60_000 })));
    (scenario.duration, scenario.faults.delay) =
        (Some(Duration::from_secs(2)), Some(Duration::from_millis(10)));
    passes(&scenario)
}

#[test]
fn latency_handover_and_traffic_are_as_few_delays_and_copies_as_promised() {
    for protocol in PROTOCOLS {
        let delays = |count: u64| Duration::from_millis(10 * count);
        assert!(timed(protocol, 1, Churn::None).latency.max <= delays(5));
        let (same, disjoint) =
            (timed(protocol, 5000, Churn::None), timed(protocol, 5000, Churn::Replace));
        assert!(same.epochs >= 3 && same.handover.max <= delays(4), "{same}");
        assert!(disjoint.committees >= 3 && disjoint.handover.max <= delays(6), "{disjoint}");
        assert!(
            (0.75..=1.1).contains(&same.simulated.unwrap().received_per_payload_byte.unwrap()),
            "{same:?}"
        );
    }
}

#[test]
fn distance_and_a_narrow_link_each_slow_a_chain() {
    let mut scenario = four("tendermint");
    (scenario.tx_size, scenario.faults.delay) = (100_000, Some(Duration::from_millis(1)));
    let near = passes(&scenario).latency.p50;
    scenario.faults.bandwidth = 100.try_into().ok();
    let narrow = passes(&scenario).latency.p50;
    (scenario.faults.bandwidth, scenario.faults.delay, scenario.faults.wan) = (None, None, true);
    assert!(narrow >= near + Duration::from_millis(8) && passes(&scenario).latency.p50 > near * 10);
}
