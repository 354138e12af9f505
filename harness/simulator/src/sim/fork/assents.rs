//! The twins send no assent and no ruling. The faulty assent only to chosen members, and then to whichever
//! verdict that member has signed.

use std::collections::BTreeSet;

use certify::{EpochCommittee, Verdict};
use epoch_compiler::Output;
use epoch_compiler::wire::{Frame, Notice};
use log_core::Digest;

use super::proofs::reported;
use super::script::{Scene, Script, signers};
use crate::sim::attacks::frames;

/// The correct members that get assents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Recipients {
    Nobody,
    Some,
    All,
}

pub(super) struct Assents {
    recipients: Recipients,
    /// `None` until a correct process has reported the fork.
    case: Option<Case>,
}

struct Case {
    epoch: EpochCommittee,
    /// The recipients that have yet to sign a verdict.
    waiting: BTreeSet<usize>,
}

impl Assents {
    pub fn new(recipients: Recipients) -> Self {
        Self { recipients, case: None }
    }
}

impl Script for Assents {
    fn observe(&mut self, process: usize, output: &Output, scene: &mut Scene) {
        if self.case.is_none()
            && let Some((_, epoch)) = reported(output)
        {
            let waiting = match self.recipients {
                Recipients::Nobody => Vec::new(),
                Recipients::Some => scene.some_correct_members(epoch),
                Recipients::All => scene.correct_members(epoch),
            };
            self.case = Some(Case { epoch: epoch.clone(), waiting: waiting.into_iter().collect() });
        }
        if let Some(Case { epoch, waiting }) = &mut self.case
            && waiting.contains(&process)
            && let Some(verdict) = assented(output)
        {
            waiting.remove(&process);
            let message = Verdict::signed_bytes(&verdict, epoch);
            let assents = signers(epoch, scene.world).into_iter().map(|signer| {
                let signature = signer.identity.signing_key.sign(&message);
                Frame::Notice(Notice::Assent(epoch.number(), signer.member, verdict, signature))
            });
            scene.deliver(epoch, scene.now, &[process], &assents.collect::<Vec<_>>());
        }
    }
}

/// The digest of the verdict that a process assents to in this output.
pub(super) fn assented(output: &Output) -> Option<Digest> {
    output.packets.iter().flat_map(frames).find_map(|frame| match frame {
        Frame::Notice(Notice::Assent(_, _, verdict, _)) => Some(verdict),
        _ => None,
    })
}
