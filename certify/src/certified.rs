//! The paper's fully certified logs.
//!
//! A [`CertifiedLog`] is for a verifier that has every entry. One that has only certificates uses a [`LightClient`].

use core::ops::Deref;

use log_core::{Digest, Frontier, Head};

use crate::{
    Certificate, EpochCommittee, ExtendError, LightClient, Relaunch, Ruling, RulingOutcome,
    Succession,
};

/// A log that is *fully certified*: a quorum of its epoch signed it, and a quorum of each earlier epoch
/// signed the prefix that closed that epoch and named the next committee.
///
/// It works like a [`LightClient`], but is given the id of every entry, so it needs no Merkle proofs. It does not keep
/// the ids.
#[derive(Clone, Debug)]
pub struct CertifiedLog {
    client: LightClient,
    frontier: Frontier,
    /// The log as it stood when the previous epoch opened, and when the current one did. A recovery from a fork goes
    /// back to one of the two.
    openings: [Frontier; 2],
}

impl CertifiedLog {
    /// The genesis log, which is empty, of the chain with this [first](EpochCommittee::first) epoch.
    pub fn new(first: EpochCommittee) -> Self {
        Self {
            client: LightClient::new(first),
            frontier: Frontier::new(),
            openings: Default::default(),
        }
    }

    /// Appends the entries with these `ids`, which must lead to the head in `certificate`. A closing
    /// checkpoint, and no other, comes with its `succession`. Checkpoints in mid-epoch may be skipped.
    pub fn extend(
        &mut self,
        ids: impl IntoIterator<Item = Digest>,
        certificate: &Certificate,
        succession: Option<&Succession>,
    ) -> Result<(), ExtendError> {
        let mut frontier = self.frontier.clone();
        self.client.advance(certificate, succession, |certified: &Head| {
            frontier.extend(ids);
            let (certified, found) = (*certified, frontier.head());
            if found == certified {
                Ok(())
            } else {
                Err(ExtendError::WrongEntries { certified, found })
            }
        })?;
        if succession.is_some() {
            self.openings.swap(0, 1);
            self.openings[1] = frontier.clone();
        }
        self.frontier = frontier;
        Ok(())
    }

    /// Follows a ruling, as [`LightClient::recover`] does.
    pub fn recover(&mut self, ruling: &Ruling) -> Result<RulingOutcome, ExtendError> {
        // The index into `openings`: 1 for the current epoch, and 0 for the previous one.
        let opening = usize::from(ruling.verdict.epoch == self.epoch().number());
        let outcome = self.client.recover(ruling)?;
        if outcome == RulingOutcome::Restarted {
            self.frontier = self.openings[opening].clone();
            self.openings[1] = self.frontier.clone();
        }
        Ok(outcome)
    }

    /// Crosses a relaunch, as [`LightClient::relaunch`] does. The log must end at the relaunch's checkpoint.
    pub fn relaunch(&mut self, relaunch: &Relaunch) -> Result<(), ExtendError> {
        let (certified, found) = (relaunch.head, self.head());
        if found != certified {
            return Err(ExtendError::WrongEntries { certified, found });
        }
        self.client.relaunch(relaunch)?;
        self.openings[1] = self.frontier.clone();
        Ok(())
    }
}

impl Deref for CertifiedLog {
    type Target = LightClient;

    fn deref(&self) -> &LightClient {
        &self.client
    }
}
