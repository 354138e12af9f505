//! Two branches with one sequence number and one root, which differ only in the id of their next epoch.
//!
//! The faulty hold their FINISH entries back until one more would close the epoch. During a short split one side
//! then decides an empty checkpoint and that FINISH, and the other decides the same two in the other order.
//! No transaction follows for an epoch, since it would give the branches different roots.

use std::collections::BTreeSet;
use std::time::Duration;

use certify::{EpochCommittee, Sequence};
use epoch_compiler::Output;
use epoch_compiler::wire::{self, Frame};
use log_core::{Batch, Digest};

use super::script::{Effect, Scene, Script, signers};
use super::splits::Split;
use crate::world::World;

/// The side whose empty checkpoint comes after the closing.
pub(super) const CLOSES_FIRST: bool = true;

pub(super) struct Mirror {
    epoch: EpochCommittee,
    /// The ids of the FINISH entries that must be final before the next stage.
    awaited: BTreeSet<Digest>,
    /// The faulty FINISH entries that leave the epoch just short of a quorum.
    early: Vec<Batch>,
    /// The one that then completes the quorum. It is `None` if the correct are a quorum by themselves.
    last: Option<Batch>,
    max_split: Duration,
    epoch_length: Duration,
    stage: Stage,
}

enum Stage {
    AwaitingCorrect,
    AwaitingFaulty,
    Split {
        /// The last checkpoint that the sides share.
        shared: Sequence,
        /// The sides that have yet to get their second batch.
        behind: Vec<bool>,
    },
    Over,
}

impl Mirror {
    pub fn new(
        epoch: &EpochCommittee,
        world: &World,
        max_split: Duration,
        epoch_length: Duration,
    ) -> Self {
        let committee = epoch.committee();
        let mut finishers = committee.tally();
        let mut awaited = BTreeSet::new();
        for (member, id, _) in committee.members().filter(|(_, id, _)| !world.is_faulty(id)) {
            finishers.add(committee, member);
            // This only computes the id by which the member's own entry is recognised.
            awaited.extend(wire::finish(epoch, &world.actors[world.places[id]].identity).ids());
        }
        let mut early = Vec::new();
        for signer in signers(epoch, world) {
            if finishers.weight() < committee.thresholds().quorum() {
                finishers.add(committee, signer.member);
                early.push(wire::finish(epoch, signer.identity));
            }
        }
        let last = early.pop();
        let stage = Stage::AwaitingCorrect;
        Self { epoch: epoch.clone(), awaited, early, last, max_split, epoch_length, stage }
    }

    /// Gives the correct members of one side a batch to order.
    fn feed(&self, side: bool, batch: Batch, scene: &mut Scene) {
        let mut members = scene.correct_members(&self.epoch);
        members.retain(|process| scene.sides[*process] == side);
        scene.deliver(&self.epoch, scene.now, &members, &[Frame::Batch(batch)]);
    }

    /// The checkpoint that every correct process has reached in this epoch, if none has anything left to order.
    fn at_rest(&self, scene: &Scene) -> Option<Sequence> {
        let sequence = scene.correct().next()?.1.sequence();
        let rests = scene.correct().all(|(_, validator)| {
            validator.sequence() == sequence
                && validator.pending() == 0
                && validator.epoch().id() == self.epoch.id()
        });
        rests.then_some(sequence)
    }
}

impl Script for Mirror {
    fn observe(&mut self, _: usize, output: &Output, _: &mut Scene) {
        for id in output.finalized.iter().flat_map(|finalized| finalized.segment.ids()) {
            self.awaited.remove(&id);
        }
    }

    fn act(&mut self, scene: &mut Scene) {
        let Some(last) = self.last.as_ref().filter(|_| self.awaited.is_empty()) else { return };
        match std::mem::replace(&mut self.stage, Stage::Over) {
            Stage::AwaitingCorrect => {
                for finish in &self.early {
                    self.awaited.extend(finish.ids());
                    self.feed(CLOSES_FIRST, finish.clone(), scene);
                    self.feed(!CLOSES_FIRST, finish.clone(), scene);
                }
                self.stage = Stage::AwaitingFaulty;
            }
            Stage::AwaitingFaulty => {
                let Some(shared) = self.at_rest(scene) else {
                    self.stage = Stage::AwaitingFaulty;
                    return;
                };
                let end = scene.now + self.max_split;
                scene.effects.push(Effect::Split(Split::in_two(scene.now..end)));
                scene.effects.push(Effect::IdleUntil(end + self.epoch_length));
                self.feed(CLOSES_FIRST, last.clone(), scene);
                self.feed(!CLOSES_FIRST, filtered_out(), scene);
                self.stage = Stage::Split { shared, behind: vec![CLOSES_FIRST, !CLOSES_FIRST] };
            }
            Stage::Split { shared, mut behind } if scene.is_split => {
                let ready: Vec<_> = behind
                    .extract_if(.., |side| has_reached(*side, shared.next(), scene))
                    .collect();
                for side in ready {
                    let second = if side == CLOSES_FIRST { filtered_out() } else { last.clone() };
                    self.feed(side, second, scene);
                }
                if [true, false].into_iter().all(|side| has_reached(side, shared.plus(2), scene)) {
                    scene.effects.push(Effect::HealFirstSplit);
                    if is_mirrored(scene) {
                        scene
                            .note("the branches have one sequence and one root, and two epoch ids");
                    }
                } else {
                    self.stage = Stage::Split { shared, behind };
                }
            }
            Stage::Split { .. } | Stage::Over => {}
        }
    }
}

/// A batch that the log's filter drops whole, so that deciding it makes an empty checkpoint.
fn filtered_out() -> Batch {
    Batch::of_transactions(0, [b"\xffledger\x01unsigned"]).expect("one short transaction fits")
}

fn has_reached(side: bool, sequence: Sequence, scene: &Scene) -> bool {
    let mut processes = scene.correct().filter(|(process, _)| scene.sides[*process] == side);
    processes.all(|(_, validator)| validator.sequence() >= sequence)
}

/// Whether all correct processes agree on the sequence and the root, and not on the epoch's id.
fn is_mirrored(scene: &Scene) -> bool {
    let Some((_, first)) = scene.correct().next() else { return false };
    let tip = (first.sequence(), first.head());
    scene.correct().all(|(_, other)| (other.sequence(), other.head()) == tip)
        && scene.correct().any(|(_, other)| other.epoch().id() != first.epoch().id())
}
