//! What the dust says in each reference protocol. Any other protocol is sent bodies of the same sizes, which it is
//! unlikely to decode.

use std::{collections::BTreeMap, sync::Arc};

use inner_pbft::{Pbft, message as pbft};
use inner_tendermint::{Tendermint, message as tendermint};
use quit_enhance::parts::{Block, Quorum};
use quit_enhance::{Batch, Digest, PermissionedId, Protocol, Signature};
use serde::Serialize;

/// A height or a view that no run reaches.
const FAR: u64 = 1 << 40;
/// The most bytes in a message apart from its padding.
const FRAMING: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Language {
    Tendermint,
    Pbft,
    Other,
}

/// The bodies that have been encoded, by protocol, size and number of batches.
#[derive(Default)]
pub(super) struct Bodies(BTreeMap<(Language, usize, usize), Arc<[u8]>>);

impl Bodies {
    /// A far-ahead message of nearly `size` bytes, with room for this many batches.
    pub fn far_ahead(&mut self, language: Language, size: usize, batches: usize) -> Arc<[u8]> {
        let body = self.0.entry((language, size, batches));
        body.or_insert_with(|| language.far_ahead(size, batches)).clone()
    }
}

impl Language {
    pub fn of(protocol: &str) -> Self {
        if protocol == Tendermint::SPEC.name {
            Self::Tendermint
        } else if protocol == Pbft::SPEC.name {
            Self::Pbft
        } else {
            Self::Other
        }
    }

    /// A short message that pauses its sender, so that all later ones are queued.
    pub fn pausing(self) -> Arc<[u8]> {
        let place = pbft::Place { view: FAR, sequence: FAR };
        let (phase, signature) = (pbft::Phase::Commit, Signature([0; 64]));
        match self {
            Self::Pbft => encode(&pbft::Message::Vote(phase, place, Digest::default(), signature)),
            _ => self.far_ahead(0, 0),
        }
    }

    /// The padding is what takes the most memory for its bytes once it is decoded: an empty entry of a history takes 4
    /// bytes, and an empty group of a quorum 35.
    fn far_ahead(self, size: usize, batches: usize) -> Arc<[u8]> {
        let block = Block(vec![Batch::default(); batches]);
        let padding = size.saturating_sub(FRAMING + batches);
        match self {
            Self::Tendermint => {
                let group = |number: usize| {
                    let mut value = Digest::default();
                    value.0[..8].copy_from_slice(&(number as u64).to_be_bytes());
                    (Some(value), Vec::new())
                };
                let quorum = Quorum((0..padding / 35).map(group).collect());
                let body = tendermint::Body::Lock(block, quorum);
                encode(&tendermint::Message::Round { height: FAR, round: 1, body })
            }
            Self::Pbft => {
                let place = pbft::Place { view: 0, sequence: 0 };
                let entry = |block| pbft::Certified { place, block, quorum: Quorum::default() };
                let mut prepared = vec![entry(Block::default()); padding / 4];
                prepared.push(entry(block));
                let history = pbft::History { prepared, ..Default::default() };
                let start = pbft::NewView { view: FAR, summaries: Vec::new(), history };
                encode(&pbft::Message::NewView(Box::new(start)))
            }
            Self::Other => vec![0; size].into(),
        }
    }

    /// Proofs that an empty block was decided at `height`, with these false `votes`.
    pub fn forged_decisions(
        self,
        height: u64,
        votes: &[(PermissionedId, Signature)],
    ) -> Vec<Arc<[u8]>> {
        let block = Block::default();
        let log = block.digest();
        let quorum = Quorum([(Some(log), votes.to_vec())].into());
        match self {
            Self::Tendermint => {
                let proof = tendermint::Certified { round: 0, block, quorum };
                vec![encode(&tendermint::Message::Decision { height, proof })]
            }
            Self::Pbft => {
                let sequence = height.next_multiple_of(16);
                let stable = pbft::Stable { sequence, log, quorum: quorum.clone() };
                let place = pbft::Place { view: 0, sequence: height };
                let decision = pbft::Message::Decision(pbft::Certified { place, block, quorum });
                vec![encode(&decision), encode(&pbft::Message::Stable(stable))]
            }
            Self::Other => Vec::new(),
        }
    }
}

fn encode(message: &impl Serialize) -> Arc<[u8]> {
    postcard::to_stdvec(message).expect("plain data encodes").into()
}

#[cfg(test)]
mod tests {
    use epoch_compiler::wire::Envelope;

    use super::*;

    #[test]
    fn the_largest_bodies_are_just_within_the_limit() {
        for language in [Language::Tendermint, Language::Pbft] {
            let spare = Envelope::MAX_BODY - language.far_ahead(Envelope::MAX_BODY, 128).len();
            assert!(spare < 2 * FRAMING, "{spare}");
        }
    }
}
