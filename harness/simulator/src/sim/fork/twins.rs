//! Who hears whom when there are twins, and what a tactic keeps them from saying and hearing.

use epoch_compiler::wire::{Frame, Notice};
use epoch_compiler::{Output, Packet};

use super::tactic::Tactic;
use crate::sim::{Run, attacks::retain_frames};

/// The twin that is mute while twins act as one.
const SHADOW: Option<bool> = Some(true);

impl Run<'_> {
    fn tactic(&self) -> Tactic {
        self.fork.as_ref().map_or(Tactic::Plain, |fork| fork.tactic)
    }

    /// Whether each pair of twins acts as one correct validator: both get the same packets at the same times, and
    /// only one speaks. Otherwise they would fork the chain by chance before the split, where that is soon noticed.
    pub(in crate::sim) fn twins_act_as_one(&self) -> bool {
        let split = self.splits.first();
        match self.tactic() {
            Tactic::Plain => false,
            Tactic::LateProof { .. } => !split.is_some_and(|split| split.contains(&self.now)),
            _ => split.is_none_or(|split| self.now < split.start),
        }
    }

    /// Whether a packet gets from one node to another. A twin talks to its own side only. It hears the correct
    /// processes of the other side too, unless the network is split or it must not learn of the fork.
    pub(in crate::sim) fn reaches(&self, from: usize, to: usize) -> bool {
        if self.splits.is_everyone_alone(self.now) {
            return false;
        }
        let (from, to) = (&self.nodes[from], &self.nodes[to]);
        if self.twins_act_as_one() && (from.twin.is_some() || to.twin.is_some()) {
            return from.twin != SHADOW;
        }
        let [from_side, to_side] =
            [from, to].map(|node| node.twin.unwrap_or(self.sides[node.actor]));
        let is_barred = from.twin.is_some() || (to.twin.is_some() && self.tactic().is_quiet());
        from_side == to_side || !(is_barred || self.splits.is_split(self.now))
    }

    /// Collects the certificates in a twin's output, and removes what the tactic keeps it from saying.
    pub(in crate::sim) fn censor_twin(&mut self, node: usize, output: &mut Output) {
        let Some(fork) = &mut self.fork else { return };
        fork.proofs.collect(output, self.observer.consistency.log());
        let hides_votes =
            matches!(fork.tactic, Tactic::LateProof { .. }) && self.nodes[node].twin == SHADOW;
        for packet in &mut output.packets {
            let to_correct = !self.world.is_faulty(&packet.to);
            retain_frames(packet, |frame| match frame {
                Frame::Vote(_) | Frame::Confirm(_) if hides_votes && to_correct => false,
                Frame::Notice(Notice::Assent(..)) | Frame::Ruling(_) => {
                    fork.tactic == Tactic::Plain
                }
                _ => !fork.tactic.is_quiet() || keeps_chain_going(frame),
            });
        }
    }

    /// Removes what would halt a quiet twin from a packet for it. It still follows a restart.
    pub(in crate::sim) fn shield_twin(&self, packet: &mut Packet) {
        if self.tactic().is_quiet() && self.world.is_faulty(&packet.to) {
            retain_frames(packet, |frame| match frame {
                Frame::Ruling(ruling) => ruling.verdict.restart.is_some(),
                _ => keeps_chain_going(frame),
            });
        }
    }
}

/// Whether a frame serves to order, certify or fetch the log. All others serve to find forks and to settle them.
fn keeps_chain_going(frame: &Frame) -> bool {
    matches!(
        frame,
        Frame::Message { .. }
            | Frame::Ack(..)
            | Frame::Fetch(_)
            | Frame::Fetched(_)
            | Frame::Vote(_)
            | Frame::Confirm(_)
            | Frame::Batch(_)
            | Frame::Offer(_)
            | Frame::Want(_)
            | Frame::Wanted(_)
            | Frame::Probe
            | Frame::Request(_)
            | Frame::RequestRange { .. }
            | Frame::Declined(_)
            | Frame::Follow
            | Frame::Unfollow
            | Frame::Segment(_)
            | Frame::Pruned(_)
    )
}
