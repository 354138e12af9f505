//! A proof that only the faulty hold reaches some members near a deadline after the epoch's closing.
//!
//! The twins of one side keep their votes from the correct, so nothing becomes final there and no correct process
//! sees that side's certificate. The chain goes on from the other side, and closes the epoch.

use std::collections::BTreeMap;
use std::time::Duration;

use certify::Epoch;
use epoch_compiler::{Output, wire::Frame};
use rand::RngExt;

use super::proofs::{Proof, proof_frame, testimony_frame};
use super::script::{Scene, Script, signers};

pub(super) struct LateProof {
    /// The deadline to aim at, in multiples of Δ′ after a member closes the epoch.
    deadline: u32,
    /// When each process closed each epoch.
    closings: BTreeMap<(usize, Epoch), Duration>,
    plan: Option<Plan>,
}

struct Plan {
    frame: Frame,
    /// The recipients that have yet to close the epoch.
    waiting: Vec<usize>,
}

impl Plan {
    fn new(Proof { fork, epoch }: &Proof, scene: &mut Scene) -> Self {
        let frame = match signers(epoch, scene.world).get(..1) {
            Some(author) if scene.rng.random() => {
                testimony_frame(fork.clone(), true, author, epoch)
            }
            _ => proof_frame(fork.clone()),
        };
        Self { frame, waiting: scene.some_correct_members(epoch) }
    }
}

impl LateProof {
    pub fn new(deadline: u32) -> Self {
        Self { deadline, closings: BTreeMap::new(), plan: None }
    }
}

impl Script for LateProof {
    fn observe(&mut self, process: usize, output: &Output, scene: &mut Scene) {
        for finalized in &output.finalized {
            let checkpoint = finalized.segment.certificate.checkpoint();
            if checkpoint.completed() {
                self.closings.insert((process, checkpoint.epoch), scene.now);
            }
        }
    }

    fn act(&mut self, scene: &mut Scene) {
        let Some(proof) = scene.proofs.weak() else { return };
        let deadline = self.deadline;
        let Plan { frame, waiting } = self.plan.get_or_insert_with(|| Plan::new(proof, scene));
        waiting.retain(|process| {
            let Some(closed) = self.closings.get(&(*process, proof.epoch.number())) else {
                return true;
            };
            let at = scene.near(*closed + scene.delta_prime() * deadline);
            scene.deliver(&proof.epoch, at, &[*process], std::slice::from_ref(frame));
            scene.note(format!("the faulty keep a proof until {deadline}Δ′ after the closing"));
            false
        });
    }
}
