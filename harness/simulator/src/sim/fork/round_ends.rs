//! Testimony that reaches only some members, just as the Dolev-Strong round in which it counts ends.
//!
//! Each testimony would change the verdict if it could: it names a further culprit, or disputes that the proof
//! was timely. So members that end the broadcast with different values sign different verdicts.

use std::collections::BTreeSet;

use certify::{EpochCommittee, EpochId, Fork};
use epoch_compiler::Output;
use epoch_compiler::wire::{Frame, Notice};
use rand::{RngExt, seq::SliceRandom};

use super::proofs::{also_against, reported, testimony_frame};
use super::script::{Scene, Script, signers};
use crate::sim::attacks::frames;

/// The most faulty members that testify, which keeps large committees cheap to simulate.
const MAX_AUTHORS: usize = 8;

#[derive(Default)]
pub(super) struct RoundEnds {
    /// The first epoch that was reported to have forked, and what is released about it.
    plan: Option<(EpochId, Vec<Release>)>,
    /// The processes whose rounds have begun.
    started: BTreeSet<usize>,
    relayed: bool,
}

struct Release {
    testimony: Frame,
    /// The round in which it counts, which is the number of its signatures.
    round: u32,
    recipients: Vec<usize>,
}

impl Script for RoundEnds {
    fn observe(&mut self, process: usize, output: &Output, scene: &mut Scene) {
        // A member's rounds begin when it first holds a proof, which it then reports.
        if let Some((fork, epoch)) = reported(output)
            && let (id, releases) =
                self.plan.get_or_insert_with(|| (epoch.id(), plan(fork, epoch, scene)))
            && *id == epoch.id()
            && self.started.insert(process)
        {
            for release in releases.iter().filter(|release| release.recipients.contains(&process)) {
                let at = scene.near(scene.now + scene.delta_prime() * 2 * release.round);
                scene.deliver(epoch, at, &[process], std::slice::from_ref(&release.testimony));
            }
        }
        if let Some((_, releases)) = self.plan.as_ref().filter(|_| !self.relayed)
            && output.packets.iter().flat_map(frames).any(|frame| is_relay(&frame, releases))
        {
            self.relayed = true;
            scene.note("a correct member relays testimony that came as a round ended");
        }
    }
}

/// One testimony from each faulty member, and at times a second one that may contradict it.
fn plan(fork: &Fork, epoch: &EpochCommittee, scene: &mut Scene) -> Vec<Release> {
    let mut faulty = signers(epoch, scene.world);
    faulty.shuffle(scene.rng);
    let mut releases = Vec::new();
    for _ in 0..faulty.len().min(MAX_AUTHORS) {
        faulty.rotate_left(1);
        for _ in 0..scene.rng.random_range(1..=2) {
            let round = scene.rng.random_range(1..=faulty.len());
            let culprit = faulty[scene.rng.random_range(0..faulty.len())];
            let proof = also_against(culprit, fork, epoch);
            releases.push(Release {
                testimony: testimony_frame(proof, scene.rng.random(), &faulty[..round], epoch),
                round: round as u32,
                recipients: scene.some_correct_members(epoch),
            });
        }
    }
    releases
}

/// Whether `frame` is one of the released testimonies, with a further signature.
fn is_relay(frame: &Frame, releases: &[Release]) -> bool {
    let Frame::Notice(Notice::Testimony(relayed)) = frame else { return false };
    releases.iter().any(|release| match &release.testimony {
        Frame::Notice(Notice::Testimony(own)) => relayed.signatures.starts_with(&own.signatures),
        _ => false,
    })
}
