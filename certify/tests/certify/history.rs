//! Logs, and what a committee can sign about them.

use certify::*;
use log_core::{Digest, Hasher, Tree};
use stake::MemberIndex;

use crate::fixture::Fixture;

/// A log of `len` entries. Every log has the same first `shared`, and the rest depend on `branch`.
pub fn branch(branch: u64, shared: u64, len: u64) -> Tree {
    let id = |at| Hasher::new("entry").number(at).number(branch * u64::from(at >= shared)).finish();
    (0..len).map(id).collect()
}

/// The log that every branch leaves.
pub fn trunk(len: u64) -> Tree {
    branch(0, 0, len)
}

pub fn succession(stakes: &[u128]) -> Succession {
    let members = Fixture::new(0, stakes).epoch.members().clone();
    Succession { members, protocol: Digest::default(), state: Digest::default() }
}

impl Fixture {
    /// The same, on a chain where only confirmations are final.
    pub fn confirming(self) -> Self {
        let (number, id, members) =
            (self.epoch.number(), self.epoch.id(), self.epoch.members().clone());
        Self { epoch: certify::EpochCommittee::new(number, id, members, Round::Confirm), ..self }
    }

    /// Any epoch whose members come from [`succession`].
    pub fn of(epoch: EpochCommittee) -> Self {
        Self { keys: Self::new(0, &vec![1; epoch.committee().size()]).keys, epoch }
    }

    pub fn at(&self, sequence: u64, log: &Tree) -> Checkpoint {
        Checkpoint { head: log.head(), ..self.checkpoint(sequence) }
    }

    pub fn closing(&self, sequence: u64, log: &Tree, next: &Succession) -> Checkpoint {
        Checkpoint { closing: Some(next.digest()), ..self.at(sequence, log) }
    }

    /// The certificate that `signers` make in `round`, if they are a quorum.
    pub fn signed_by(&self, signers: &[u32], round: Round, at: &Checkpoint) -> Option<Certificate> {
        let mut collector = Collector::new(round, &self.epoch, at.sequence);
        for signer in signers {
            let vote = at.sign(round, &self.epoch, &self.keys[*signer as usize]);
            collector.add(MemberIndex(*signer), vote).unwrap();
        }
        collector.certify(at)
    }

    pub fn finalize(&self, checkpoint: &Checkpoint) -> Certificate {
        let everyone: Vec<_> = (0..self.keys.len() as u32).collect();
        self.signed_by(&everyone, self.epoch.final_round(), checkpoint).unwrap()
    }

    pub fn guilt(&self, signer: u32, pair: [Checkpoint; 2], witness: Option<Witness>) -> Guilt {
        let votes = pair.map(|at| {
            (Round::Vote, at.sign(Round::Vote, &self.epoch, &self.keys[signer as usize]))
        });
        Guilt { signer: MemberIndex(signer), votes, witness }
    }

    /// Two checkpoints that give one length two roots.
    pub fn rivals(&self) -> [Checkpoint; 2] {
        [1, 2].map(|side| self.at(1, &branch(side, 0, 1)))
    }

    pub fn fork(&self, quorums: [&[u32]; 2], pair: [Checkpoint; 2]) -> Fork {
        let [a, b] = [0, 1].map(|side| self.signed_by(quorums[side], Round::Vote, &pair[side]));
        Fork::new(a.unwrap(), b.unwrap())
    }
}
