//! Testimony that reaches only some members, just as the Dolev-Strong round in which it counts ends.
//!
//! Each testimony would change the verdict if it could: it names a further culprit, or disputes that the proof
//! was timely. So members that end the broadcast with different values sign different verdicts.
//!
//! Under version 2 relayers and listeners have different deadlines. A testimony then mostly goes to a single member, at
//! its own deadline or at that of the other kind, and at times has listeners' signatures as if they counted.

use std::collections::BTreeSet;

use certify::{EpochCommittee, EpochId, Fork, ValidatorId};
use epoch_compiler::wire::{Frame, Notice};
use epoch_compiler::{ChainRules, Output};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::proofs::{also_against, reported, testimony_frame};
use super::rounds::Rounds;
use super::script::{Scene, Script, Signer, signers};
use crate::sim::attacks::frames;

/// The most faulty members that testify, which keeps large committees cheap to simulate.
const MAX_AUTHORS: usize = 8;
/// For the same reason, the most signatures on a testimony of the dust.
const MAX_DUST_SIGNATURES: usize = 32;

#[derive(Default)]
pub(super) struct RoundEnds {
    /// Whether every dust member testifies twice, in place of a few of the faulty.
    by_dust: bool,
    /// The first epoch that was reported to have forked, and what is released about it.
    plan: Option<(EpochId, Vec<Release>)>,
    /// The processes whose rounds have begun.
    started: BTreeSet<usize>,
    /// Whether a listener has been seen to forward a release, and whether a relayer has been seen to sign one.
    forwarded: bool,
    relayed: bool,
}

struct Release {
    testimony: Frame,
    /// The dust sends its own testimony. Any faulty member sends the others'.
    sender: Option<ValidatorId>,
    /// The round at whose end it arrives.
    round: u32,
    recipients: Vec<usize>,
    /// Whether a listener gets it at the relayers' deadline, which is too late, and a relayer at the listeners'.
    swaps_deadlines: bool,
}

impl RoundEnds {
    pub fn by_dust() -> Self {
        Self { by_dust: true, ..Self::default() }
    }
}

impl Script for RoundEnds {
    fn observe(&mut self, process: usize, output: &Output, scene: &mut Scene) {
        let plan = if self.by_dust { plan_for_dust } else { plan };
        // A member's rounds begin when it first holds a proof, which it then reports.
        if let Some((fork, epoch)) = reported(output)
            && let (id, releases) =
                self.plan.get_or_insert_with(|| (epoch.id(), plan(fork, epoch, scene)))
            && *id == epoch.id()
            && self.started.insert(process)
            && let Some(member) = epoch.committee().member(&scene.world.actors[process].identity.id)
        {
            let rounds = Rounds::new(epoch, scene.world);
            for release in releases.iter().filter(|release| release.recipients.contains(&process)) {
                let at_relayer = rounds.is_relayer(member) != release.swaps_deadlines;
                let at = scene.near(scene.now + rounds.deadline(release.round, at_relayer));
                let testimony = std::slice::from_ref(&release.testimony);
                match release.sender {
                    Some(sender) => scene.deliver_from(sender, at, &[process], testimony),
                    None => scene.deliver(epoch, at, &[process], testimony),
                }
            }
        }
        let awaits_listener = !self.forwarded && scene.world.genesis.rules() != ChainRules::V1;
        let plan = self.plan.as_ref().filter(|_| !self.relayed || awaits_listener);
        let Some((_, releases)) = plan else { return };
        let whose = if self.by_dust { "the dust's testimony" } else { "testimony" };
        for frame in output.packets.iter().flat_map(frames) {
            match added_signatures(&frame, releases) {
                None => {}
                Some(0) => {
                    self.forwarded = true;
                    scene.note(format!("a correct listener forwards {whose} to the relayers"))
                }
                Some(_) => {
                    self.relayed = true;
                    scene
                        .note(format!("a correct member relays {whose} that came as a round ended"))
                }
            }
        }
    }
}

/// One testimony from each faulty member, and at times a second one that may contradict it.
fn plan(fork: &Fork, epoch: &EpochCommittee, scene: &mut Scene) -> Vec<Release> {
    let rounds = Rounds::new(epoch, scene.world);
    let mut faulty = signers(epoch, scene.world);
    faulty.shuffle(scene.rng);
    let mut releases = Vec::new();
    for _ in 0..faulty.len().min(MAX_AUTHORS) {
        faulty.rotate_left(1);
        for _ in 0..scene.rng.random_range(1..=2) {
            let (chain, round) = pick_chain(&faulty, &rounds, scene);
            let culprit = faulty[scene.rng.random_range(0..faulty.len())];
            let proof = also_against(culprit, fork, epoch);
            let testimony = testimony_frame(proof, scene.rng.random(), &chain, epoch);
            let mut recipients = scene.some_correct_members(epoch);
            if rounds.has_listeners() && scene.rng.random_ratio(3, 4) {
                recipients.truncate(1);
            }
            let swaps_deadlines = rounds.has_listeners() && scene.rng.random_ratio(1, 4);
            releases.push(Release { testimony, sender: None, round, recipients, swaps_deadlines });
        }
    }
    releases
}

/// Two values from each dust member, each for a single correct member. Each names its own author as a culprit, which
/// costs the author its seat unless both values reach everyone.
fn plan_for_dust(fork: &Fork, epoch: &EpochCommittee, scene: &mut Scene) -> Vec<Release> {
    let (world, rounds) = (scene.world, Rounds::new(epoch, scene.world));
    let (faulty, correct) = (signers(epoch, world), scene.correct_members(epoch));
    let mut releases = Vec::new();
    for author in faulty.iter().filter(|signer| world.is_dust(&signer.identity.id)) {
        let proof = also_against(*author, fork, epoch);
        let mut helpers = faulty.clone();
        helpers.retain(|helper| helper.member != author.member);
        helpers.shuffle(scene.rng);
        helpers.sort_by_key(|helper| !rounds.is_relayer(helper.member));
        helpers.insert(0, *author);
        helpers.truncate(MAX_DUST_SIGNATURES);
        for timely in [false, true] {
            let (chain, round) = pick_chain(&helpers, &rounds, scene);
            releases.push(Release {
                testimony: testimony_frame(proof.clone(), timely, &chain, epoch),
                sender: Some(author.identity.id),
                round,
                recipients: correct.choose(scene.rng).copied().into_iter().collect(),
                swaps_deadlines: false,
            });
        }
    }
    releases
}

/// The first of `faulty` and some of the others to relay its testimony, with the round that their signatures claim.
fn pick_chain<'a>(
    faulty: &[Signer<'a>],
    rounds: &Rounds,
    scene: &mut Scene,
) -> (Vec<Signer<'a>>, u32) {
    let with_listeners = rounds.has_listeners() && scene.rng.random_ratio(1, 4);
    let relays = faulty[1..].iter().filter(|it| with_listeners || rounds.is_relayer(it.member));
    let mut chain: Vec<_> = faulty[..1].iter().chain(relays).copied().collect();
    chain.truncate(scene.rng.random_range(1..=chain.len()));
    let relays = chain.len() as u32 - 1;
    (chain, if rounds.is_relayer(faulty[0].member) { relays + 1 } else { relays })
}

/// If `frame` is one of the released testimonies, how many signatures it has gained.
fn added_signatures(frame: &Frame, releases: &[Release]) -> Option<usize> {
    let Frame::Notice(Notice::Testimony(passed_on)) = frame else { return None };
    releases.iter().find_map(|release| match &release.testimony {
        Frame::Notice(Notice::Testimony(own)) => {
            passed_on.signatures.strip_prefix(&own.signatures[..]).map(<[_]>::len)
        }
        _ => None,
    })
}
