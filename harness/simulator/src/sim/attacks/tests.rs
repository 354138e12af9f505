//! Every attack does something, and breaks no claim.

use std::{num::NonZeroU64, time::Duration};

use epoch_compiler::{Output, Registry};
use inner_pbft::Pbft;
use log_core::Digest;
use protocol_kit::internal::random::Rng;
use quit_enhance::Protocol;
use rand::RngExt;

use super::{Attack, Schemer, Tamper, View, Wrapped, all, retain_frames};
use crate::{Catalog, Claim, Scenario, Simulator, catalog::Listing};

/// The fingerprint of a run under `attack`, in which every claim holds.
fn fingerprint(listing: &Listing, attack: &Attack, seed: u64) -> Digest {
    let under_test = Attack { name: "under test", ..attack.clone() };
    let catalog = Catalog::reference().with_attack_on(&listing.spec, under_test);
    let mut scenario = Scenario {
        seed,
        protocol: Some(listing.spec.name.into()),
        validators: Some(4),
        epochs: NonZeroU64::new(4),
        ..Scenario::default()
    };
    scenario.faults.attack = Some("under test".into());
    // Some attacks act only in a change of round or view, which takes an unreliable network.
    scenario.faults.gst = (seed % 2 == 1).then_some(Duration::from_secs(20));
    let report = Simulator::new(&catalog).run(&scenario, &mut drop).unwrap();
    assert!(report.ok && report.finalized > 0, "{}: {report}", attack.name);
    assert!(report.checked.contains(&Claim::FinalInTime));
    assert!(report.checked.contains(&Claim::EpochLength));
    report.simulated.unwrap().fingerprint
}

/// Whether the run differs from one whose faulty validators follow the protocol.
///
/// A run with no faulty validator is no baseline: the faulty serve no clients, and their decoy transactions add
/// packets and random draws. So the baseline has the same faulty validators, and as many decoys.
fn does_something(listing: &Listing, attack: &Attack, seed: u64) -> bool {
    let harmless = Attack { decoys: attack.decoys, ..Attack::named("harmless") };
    fingerprint(listing, attack, seed) != fingerprint(listing, &harmless, seed)
}

#[test]
fn every_attack_changes_the_run_and_breaks_no_claim() {
    for listing in Catalog::reference().listings() {
        for attack in all(listing).iter().filter(|attack| !attack.splits) {
            let (name, protocol) = (attack.name, listing.spec.name);
            // Some act only while a faulty validator leads, and with a stable leader none may.
            let acts = (0..8).any(|seed| does_something(listing, attack, seed));
            assert!(acts, "{name} did nothing to {protocol}");
        }
    }
}

/// Passes every input and every message on.
#[derive(Default)]
struct IdleSchemer;

impl<P: Protocol> Schemer<P> for IdleSchemer {}

/// Draws a random number for each frame, and keeps them all.
struct IdleTamper(Rng);

impl Tamper for IdleTamper {
    fn speak(&mut self, output: &mut Output, _: &View) {
        for packet in &mut output.packets {
            retain_frames(packet, |_| self.0.random_range(0..10) < 10);
        }
    }
}

#[test]
fn an_attack_that_does_nothing_is_caught() {
    let catalog = Catalog::reference();
    let listing = catalog.find("protocol", Some(Pbft::SPEC.name)).unwrap();
    let idle = [
        Attack::impostor("schemer", Registry::new().with::<Wrapped<Pbft, IdleSchemer>>()),
        Attack::tampering("tamper", |rng| Box::new(IdleTamper(rng))),
        Attack { decoys: 3, ..Attack::named("decoys") },
    ];
    for attack in idle {
        assert!(!(0..2).any(|seed| does_something(listing, &attack, seed)), "{}", attack.name);
    }
}
