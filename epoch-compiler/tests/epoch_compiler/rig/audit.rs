//! What must hold of every process's output in every test, across any restart.

use std::collections::BTreeMap;

use certify::{Checkpoint, Epoch, EpochId, Sequence};
use epoch_compiler::Finalized;
use epoch_compiler::wire::{Envelope, Frame};

use super::Sent;

#[derive(Default)]
pub struct Audit {
    votes: BTreeMap<(usize, Epoch, Sequence), Checkpoint>,
    messages: BTreeMap<(usize, Epoch, u64), Envelope>,
    acknowledged: BTreeMap<(usize, usize, Epoch), u64>,
    logs: BTreeMap<(Log, Sequence), Checkpoint>,
}

/// The last relaunch and the number of recoveries. Each of them begins another log, which uses the same numbers again.
type Log = (Option<EpochId>, usize);

impl Audit {
    pub fn sent(&mut self, Sent { from, to, frame }: &Sent) {
        match frame {
            Frame::Vote(vote) => {
                let voted = vote.checkpoint;
                let first = self.votes.entry((*from, voted.epoch, voted.sequence)).or_insert(voted);
                assert_eq!(*first, voted, "{from} voted twice");
            }
            Frame::Message { epoch, number, envelope, .. } => {
                let first = self.messages.entry((*from, *epoch, *number));
                let same = first.or_insert_with(|| envelope.clone()) == envelope;
                assert!(same, "{from} sent two messages as number {number} of epoch {epoch}");
            }
            Frame::Ack(epoch, number) => {
                let last = self.acknowledged.insert((*from, *to, *epoch), *number);
                assert!(last <= Some(*number), "{from} lost a message that it had acknowledged");
            }
            _ => {}
        }
    }

    /// Forgets what this identifier has sent and acknowledged, but not its votes.
    pub fn forget_streams_of(&mut self, who: usize) {
        self.messages.retain(|(from, ..), _| *from != who);
        self.acknowledged.retain(|(from, ..), _| *from != who);
    }

    pub fn finalized(&mut self, log: Log, finalized: &Finalized) {
        let checkpoint = *finalized.segment.certificate.checkpoint();
        let first = self.logs.entry((log, checkpoint.sequence)).or_insert(checkpoint);
        assert_eq!(*first, checkpoint, "the log forked");
    }
}
