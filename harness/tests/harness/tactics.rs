//! Each tactic of the `fork` attack really happens, and the chain withstands it.

use std::{collections::BTreeSet, time::Duration};

use epoch_compiler::Packet;
use harness::{Catalog, Claim, EpochLength, Event, Report, Scenario, Simulator};

use crate::PROTOCOLS;

/// Seeds that differ by this much have one tactic.
const TURNS: u64 = 12;
/// For a tactic with variants, seeds that differ by this much have one after the other.
const NEXT_VARIANT: u64 = 6;
const PADDED_PROOF: u64 = 1;
const MIRRORED_CLOSINGS: u64 = 2;
const WITHHELD_ASSENTS: u64 = 3;
const ROUND_ENDS: u64 = 4;
const LATE_PROOF: u64 = 5;
const PADDED_TESTIMONY: u64 = 7;
const WEAK_PROOF_FIRST: u64 = 10;

const DELTA_PRIME: Duration = Duration::from_secs(20);

/// Two of four validators are faulty, under EAAC.
fn scenario(seed: u64) -> Scenario {
    let mut scenario = Scenario::default();
    scenario.seed = seed;
    scenario.validators = Some(4);
    scenario.eaac = true;
    scenario.delta_prime = Some(DELTA_PRIME);
    scenario.faults.attack = Some("fork".into());
    scenario.faults.faulty = Some(0.5);
    scenario
}

/// The first `count` scenarios that have the tactic of `seed`.
fn scenarios(seed: u64, count: u64) -> impl Iterator<Item = Scenario> {
    (0..count).map(move |turn| scenario(seed + turn * TURNS))
}

/// A run in which every claim held.
struct Run {
    report: Report,
    notes: Vec<String>,
    trace: Vec<String>,
}

impl Run {
    #[track_caller]
    fn of(scenario: &Scenario) -> Self {
        let (mut notes, mut trace) = (Vec::new(), Vec::new());
        let simulator = Simulator::new(&Catalog::reference()).trace(true);
        let report = simulator.run(scenario, &mut |event| match event {
            Event::Note(note) => notes.push(note),
            Event::Trace(line) => trace.push(line),
            _ => {}
        });
        let report = report.unwrap();
        assert!(report.ok, "{report}\n{notes:#?}");
        Self { report, notes, trace }
    }

    fn noted(&self, text: &str) -> bool {
        self.notes.iter().any(|note| note.contains(text))
    }

    /// The processes to which the guilty sent a frame whose description contains `text`.
    fn told_by_the_guilty(&self, text: &str) -> BTreeSet<&str> {
        let recipients = self.trace.iter().filter(|line| line.contains(text)).filter_map(|line| {
            let [_, from, "->", to, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
                return None;
            };
            let is_guilty = |name: &String| name == from.trim_end_matches('\'');
            self.report.forks.guilty.iter().any(is_guilty).then_some(to)
        });
        recipients.collect()
    }
}

#[test]
fn padding_fills_a_packet_and_does_not_stop_the_recovery() {
    for (seed, tactic) in [(PADDED_PROOF, "padded proof"), (PADDED_TESTIMONY, "padded testimony")] {
        let run = Run::of(&scenario(seed));
        assert!(run.noted(&format!("tactic: {tactic}")));
        assert!(run.noted(&format!("the faulty release a {tactic}")), "{:?}", run.notes);
        let traffic = run.report.simulated.unwrap().traffic;
        assert!(traffic.most_received > Packet::MAX_SIZE as u64, "{traffic:?}");
        assert_eq!(run.report.forks.recoveries, 1);
    }
}

#[test]
fn a_padded_proof_is_valid_and_halts_both_sides_during_the_split() {
    let run = Run::of(&scenario(PADDED_PROOF));
    let times = |text: &str| -> Vec<_> {
        let lines = run.trace.iter().filter(|line| line.contains(text));
        lines.filter_map(|line| line.split_whitespace().next()).take(2).collect()
    };
    assert_eq!(times("warns: epoch 1 forked"), times("Notice(Proof"));
    assert_eq!(times("Notice(Proof").len(), 2);
}

#[test]
fn mirrored_closings_are_found_without_traffic_or_help_from_the_twins() {
    for protocol in PROTOCOLS {
        let mut scenario = scenario(MIRRORED_CLOSINGS);
        scenario.protocol = Some(protocol.into());
        let run = Run::of(&scenario);
        assert!(run.noted("one sequence and one root, and two epoch ids"), "{:?}", run.notes);
        assert_eq!(run.report.forks.recoveries, 1);
        assert!(!run.told_by_the_guilty("Vote(").is_empty());
        for frame in ["Certified", "Compare", "Notice"] {
            assert_eq!(run.told_by_the_guilty(frame), BTreeSet::new(), "{frame}");
        }
    }
}

#[test]
fn assents_go_to_nobody_to_some_members_or_to_all() {
    let variants = ["for nobody", "for some members", "to each member's own verdict"];
    for (recipients, variant) in variants.into_iter().enumerate() {
        let run = Run::of(&scenario(WITHHELD_ASSENTS + recipients as u64 * NEXT_VARIANT));
        assert!(run.noted(&format!("tactic: assents {variant}")), "{:?}", run.notes);
        assert_eq!(run.told_by_the_guilty("Notice(Assent").len(), recipients);
        assert_eq!(run.report.forks.recoveries, 1);
    }
}

#[test]
fn testimony_at_the_end_of_a_round_is_taken_and_relayed() {
    for seed in [ROUND_ENDS, WEAK_PROOF_FIRST] {
        let run = Run::of(&scenario(seed));
        assert!(run.noted("a correct member relays testimony"), "{:?}", run.notes);
        assert_eq!(run.noted("release a weak proof"), seed == WEAK_PROOF_FIRST);
        assert_eq!(run.report.forks.recoveries, 1);
    }
}

#[test]
fn under_version_2_late_testimony_is_forwarded_by_listeners_and_relayed_by_relayers() {
    let runs = scenarios(ROUND_ENDS, 3).map(|mut scenario| {
        scenario.rules = 2;
        scenario.validators = Some(10);
        scenario.epochs = 1.try_into().ok();
        Run::of(&scenario)
    });
    let runs: Vec<_> = runs.collect();
    assert!(runs.iter().all(|run| run.report.forks.recoveries > 0));
    for note in ["a correct listener forwards testimony", "a correct member relays testimony"] {
        assert!(runs.iter().any(|run| run.noted(note)), "{note}");
    }
}

#[test]
fn a_late_proof_is_kept_until_each_deadline_and_ends_in_a_restart_or_a_dismissal() {
    let mut outcomes = BTreeSet::new();
    for (variant, deadline) in (0..).zip([2, 4, 6, 2, 4, 2, 4, 6, 2]) {
        let run = Run::of(&scenario(LATE_PROOF + variant * NEXT_VARIANT));
        assert!(run.noted(&format!("until {deadline}Δ′ after the closing")), "{:?}", run.notes);
        assert_eq!(run.report.forks.forks, 1);
        outcomes.insert(run.report.forks.recoveries);
    }
    assert_eq!(outcomes, [0, 1].into());
}

#[test]
fn each_way_to_break_delta_prime_is_tried_and_no_recovery_is_promised() {
    let mut outages = BTreeSet::new();
    for mut scenario in scenarios(ROUND_ENDS, 5) {
        scenario.faults.break_delta_prime = true;
        let Run { report, notes, .. } = Run::of(&scenario);
        assert!(report.checked.contains(&Claim::NoLastingFork));
        assert!(!report.checked.contains(&Claim::Recovery));
        outages.extend(notes.into_iter().filter(|note| note.starts_with("Δ′ is broken")));
    }
    assert_eq!(outages.len(), 5, "{outages:?}");
}

#[test]
fn a_split_heals_within_the_evidence_window_although_it_would_last_ten_epochs() {
    for mut scenario in scenarios(ROUND_ENDS, 3) {
        scenario.eaac = false;
        scenario.delta_prime = None;
        scenario.epoch_length = Some(EpochLength::Exactly(Duration::from_secs(3)));
        let run = Run::of(&scenario);
        assert!(run.noted("tactic: quiet twins") && run.report.forks.forks > 0, "{:?}", run.notes);
        assert!(run.report.epochs < 4, "{}", run.report);
    }
}
