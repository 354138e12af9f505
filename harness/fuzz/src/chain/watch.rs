//! What must hold of everything that the subject outputs.

use std::collections::BTreeMap;

use certify::{Epoch, Sequence, Vote};
use epoch_compiler::wire::Frame;
use epoch_compiler::{Accusation, Damage, Error, Output, Packet, Warning};

use super::Scene;
use super::cast::{self, FAULTY, SUBJECT};

/// What an input has left true. Each oracle applies only under its premises.
#[derive(Clone, Copy)]
pub struct Premises {
    /// The adversary has one member's key, and has not altered the chain's state behind a valid checksum.
    pub minority: bool,
    /// The store is as the subject left it.
    pub intact: bool,
    /// The store can still show whether something that the subject said is forgotten.
    pub guarded: bool,
}

/// Something about which a correct member says only one thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Occasion {
    Message(Epoch, u64),
    Checkpoint(Epoch, Sequence),
}

/// The protocol's messages and the votes in an output, without what may differ between two copies of one.
pub fn statements(output: &Output) -> impl Iterator<Item = (Occasion, Frame)> {
    let frames = output.packets.iter().filter_map(Packet::read).flat_map(|(_, frames)| frames);
    frames.filter_map(|frame| match frame {
        Frame::Message { epoch, number, envelope, .. } => Some((
            Occasion::Message(epoch, number),
            Frame::Message { epoch, after: 0, number, envelope },
        )),
        Frame::Vote(Vote { checkpoint, .. }) | Frame::Confirm(Vote { checkpoint, .. }) => Some((
            Occasion::Checkpoint(checkpoint.epoch, checkpoint.sequence),
            Frame::Vote(Vote { checkpoint, signature: crate::forger::BLANK }),
        )),
        _ => None,
    })
}

pub struct Watch {
    pub premises: Premises,
    scene: Scene,
    /// What the subject has said since the scene began.
    pub said: BTreeMap<Occasion, Frame>,
}

impl Watch {
    pub fn new(scene: Scene, premises: Premises) -> Self {
        Self { premises, scene, said: BTreeMap::new() }
    }

    /// Checks the output of a step that began with the log at `last`.
    pub fn output(&mut self, output: &Output, last: Sequence) {
        output.packets.iter().for_each(check_packet);
        statements(output).for_each(|(occasion, frame)| self.statement(occasion, frame));
        output.warnings.iter().for_each(|warning| self.warning(warning));
        output.accusations.iter().for_each(|accusation| self.accusation(accusation));
        let mut last = output.recovered.as_ref().map_or(last, |recovery| recovery.sequence);
        for finalized in &output.finalized {
            last = last.next();
            assert_eq!(finalized.segment.sequence(), last, "the output has a gap");
            if self.premises.minority {
                // The correct members' recorded votes are for the recorded log alone.
                let rehearsal = self.scene.rehearsal();
                let expected = &rehearsal.finalized(last).expect("a quorum certified it").segment;
                let (certificate, checkpoint) =
                    (&finalized.segment.certificate, expected.certificate.checkpoint());
                assert_eq!(certificate.checkpoint(), checkpoint, "another log is final");
                assert!(finalized.segment.entries().eq(expected.entries()), "other entries");
                assert_eq!(certificate.verify(&rehearsal.epochs[&checkpoint.epoch]), Ok(()));
            }
        }
        assert!(output.recovered.is_none() || !self.premises.minority, "the log went back");
    }

    /// Checks that the subject may stop with this error.
    pub fn error(&self, error: &Error) {
        let excused = match error {
            Error::Diverged(_) => !self.premises.minority,
            Error::Damaged(_) | Error::Version { .. } | Error::OtherChain => !self.premises.intact,
            _ => false,
        };
        assert!(excused, "the validator stopped: {error}");
    }

    fn statement(&mut self, occasion: Occasion, frame: Frame) {
        let rehearsal = self.scene.rehearsal();
        if let Frame::Vote(Vote { checkpoint, .. }) = &frame
            && self.premises.minority
        {
            let decided = rehearsal.finalized(checkpoint.sequence);
            let decided = decided.map(|decided| decided.segment.certificate.checkpoint());
            assert_eq!(Some(checkpoint), decided, "it signed what no quorum decided");
        }
        let recorded = rehearsal.said.get(&occasion).filter(|(at, _)| *at < self.scene.moment());
        let earlier = recorded.map(|(_, frame)| frame).or(self.said.get(&occasion));
        if let Some(earlier) = earlier.filter(|_| self.premises.guarded) {
            assert_eq!(*earlier, frame, "it equivocated");
        }
        self.said.insert(occasion, frame);
    }

    fn warning(&self, warning: &Warning) {
        let Premises { minority, intact, .. } = self.premises;
        let excused = match warning {
            Warning::NotSigning { cause: Damage::Conflict(_) | Damage::Outdated, .. } => {
                !minority || !intact
            }
            Warning::NotSigning { .. } | Warning::CannotServe(_) | Warning::UnreadableBatch => {
                !intact
            }
            Warning::Halted(_) => !minority,
            Warning::Unsendable => false,
            _ => true,
        };
        assert!(excused, "{warning}");
    }

    fn accusation(&self, Accusation { evidence, epoch, .. }: &Accusation) {
        if !self.premises.intact && !self.premises.minority {
            return;
        }
        assert!(evidence.verify(epoch).is_ok(), "an accusation is unproven: {evidence:?}");
        for member in evidence.accused() {
            let who = epoch.committee().id(member).and_then(cast::who);
            assert!(who == Some(FAULTY) || !self.premises.minority, "{who:?} is framed");
        }
    }
}

/// It is from the subject, and a peer can read all of it.
fn check_packet(packet: &Packet) {
    assert!(packet.from == cast::id(SUBJECT) && packet.to != packet.from);
    let (header, frames) = packet.read().expect("its own packet has a header");
    assert!(header.with(&frames.collect::<Vec<_>>()) == packet.bytes, "a frame does not decode");
}
