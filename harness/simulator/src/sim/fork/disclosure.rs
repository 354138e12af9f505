//! The faulty hand out a proof of their own fork before the correct have found one.

use certify::{Fork, Witness};
use epoch_compiler::{Packet, wire::Frame};
use log_core::{ConsistencyProof, Digest, Head};

use super::proofs::{Proof, proof_frame, testimony_frame};
use super::script::{Scene, Script, encode, signers};
use crate::world::World;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Disclosure {
    /// Every correct member gets a conclusive proof.
    Proof,
    /// That proof fills a packet, so a testimony that held it as it is could not be sent.
    PaddedProof,
    /// The plain proof is followed by a testimony that fills a packet, so a relay could not add its signature.
    PaddedTestimony,
    /// Some members get a proof that does not show that both branches are final, although they are.
    WeakProof,
}

/// A disclosure that waits for its proof. It is `None` once it has been made.
struct Pending(Option<Disclosure>);

impl Disclosure {
    pub fn script(self) -> Box<dyn Script> {
        Box::new(Pending(Some(self)))
    }

    fn make(self, Proof { fork, epoch }: &Proof, scene: &mut Scene) {
        let (now, world, members) = (scene.now, scene.world, scene.correct_members(epoch));
        match self {
            Self::Proof => {
                scene.deliver(epoch, now, &members, &[proof_frame(fork.clone())]);
                scene.note("the faulty release a proof to every member");
            }
            Self::PaddedProof => {
                scene.deliver(epoch, now, &members, &[padded(fork, world, proof_frame)]);
                scene.note("the faulty release a padded proof");
            }
            Self::PaddedTestimony => {
                let signers = signers(epoch, world);
                let Some(author) = signers.get(..1) else { return };
                let testimony =
                    padded(fork, world, |fork| testimony_frame(fork, true, author, epoch));
                scene.deliver(epoch, now, &members, &[proof_frame(fork.clone())]);
                scene.deliver(epoch, now + world.delta(), &members, &[testimony]);
                scene.note("the faulty release a padded testimony");
            }
            Self::WeakProof => {
                let some = scene.some_correct_members(epoch);
                scene.deliver(epoch, now, &some, &[proof_frame(fork.clone())]);
                scene.note("the faulty release a weak proof to some members");
            }
        }
    }
}

impl Script for Pending {
    fn act(&mut self, scene: &mut Scene) {
        let proof = match self.0 {
            None => None,
            Some(Disclosure::WeakProof) => scene.proofs.weak(),
            Some(_) => scene.proofs.conclusive(),
        };
        // It waits until the correct have diverged, since an earlier halt would prevent that.
        if let Some(proof) = proof.filter(|_| scene.has_forked)
            && let Some(disclosure) = self.0.take()
            && !scene.correct().any(|(_, validator)| validator.is_halted())
        {
            disclosure.make(proof, scene);
        }
    }
}

/// The frame that `wrap` makes of `fork`, with an unused witness that brings its packet just under the limit.
fn padded(fork: &Fork, world: &World, wrap: impl Fn(Fork) -> Frame) -> Frame {
    /// The length of the witness's path takes one byte when it is empty, and three when it is full.
    const LONGER_LENGTH: usize = 2;
    let with_hashes = |count| {
        let proof = ConsistencyProof { path: vec![Digest::default(); count] };
        wrap(Fork { witness: Some(Witness { prefix: Head::empty(), proof }), ..fork.clone() })
    };
    let [empty, one] = [0, 1].map(|count| encode(world, &[with_hashes(count)]).len());
    with_hashes((Packet::MAX_SIZE - empty - LONGER_LENGTH) / (one - empty))
}
