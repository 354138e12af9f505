//! A member's part in agreeing on how a forked epoch ends: it testifies, relays the others' testimony, gives one verdict,
//! and collects assent to it.
//!
//! There is no second attempt. If a member could assent twice, the faulty could complete two verdicts.

use std::{collections::BTreeMap, time::Duration};

use certify::{EpochCommittee, Fork, Ruling, Signature, Signed, Verdict};
use log_core::Digest;
use stake::MemberIndex;

use super::{broadcast::Broadcasts, outbox::Audience, schedule::Schedule};
use crate::wire::{Notice, Testimony};
use crate::{ChainRules, Identity};

pub(super) struct Agreement {
    epoch: EpochCommittee,
    /// This process's members of that epoch. There is at least one.
    seats: Vec<(MemberIndex, Identity)>,
    pub broadcasts: Broadcasts,
    verdict: Option<Verdict>,
    assents: BTreeMap<MemberIndex, (Digest, Signature)>,
    /// Whether [`take_ruling`](Self::take_ruling) has returned the ruling.
    is_ruled: bool,
}

impl Agreement {
    /// Starts this process's part in the agreement. Returns `None` if it holds no seat in the forked epoch.
    pub fn new(
        epoch: &EpochCommittee,
        seats: Vec<(MemberIndex, Identity)>,
        started: Duration,
        delta_prime: Duration,
        rules: ChainRules,
    ) -> Option<Self> {
        let members = seats.iter().map(|(member, _)| *member);
        let schedule = Schedule::new(epoch, members, started, delta_prime, rules);
        (!seats.is_empty()).then(|| Self {
            epoch: epoch.clone(),
            seats,
            broadcasts: Broadcasts::new(schedule),
            verdict: None,
            assents: BTreeMap::new(),
            is_ruled: false,
        })
    }

    /// Starts the broadcast of each of this process's members, and returns what to send.
    pub fn testify(&mut self, proof: &Fork, timely: bool) -> Vec<(Notice, Audience)> {
        let mut notices = Vec::new();
        for seat in &self.seats {
            let unsigned = Testimony { proof: proof.clone(), timely, signatures: Vec::new() };
            let testimony = self.countersign(unsigned, seat);
            self.broadcasts.take(testimony.clone());
            notices.push(if self.broadcasts.schedule.is_relayer(seat.0) {
                (Notice::Testimony(Box::new(testimony)), Audience::Members)
            } else {
                self.pass_on(testimony)
            });
        }
        notices
    }

    pub fn wants_testimony(&self, testimony: &Testimony, now: Duration) -> bool {
        self.verdict.is_none() && self.broadcasts.wants(testimony, now)
    }

    pub fn is_genuine_testimony(&self, testimony: &Testimony) -> bool {
        let proof = &testimony.proof;
        testimony.is_signed(&self.epoch)
            && (self.broadcasts.holds(proof) || proof.verify(&self.epoch).is_ok())
    }

    /// Adds a testimony to its sender's broadcast, after the caller has checked that it is new and validly signed.
    /// Returns what to send, if a round is left to pass it on in.
    pub fn take_testimony(&mut self, testimony: Testimony) -> Option<(Notice, Audience)> {
        self.broadcasts.take(testimony.clone());
        self.broadcasts.schedule.has_round_after(&testimony).then(|| self.pass_on(testimony))
    }

    /// A relayer adds its signature and tells every member. A listener tells the relayers.
    fn pass_on(&self, testimony: Testimony) -> (Notice, Audience) {
        let relayer =
            self.seats.iter().find(|(seat, _)| self.broadcasts.schedule.is_relayer(*seat));
        let (testimony, audience) = match relayer {
            Some(seat) => (self.countersign(testimony, seat), Audience::Members),
            None => (testimony, Audience::Relayers),
        };
        (Notice::Testimony(Box::new(testimony)), audience)
    }

    fn countersign(
        &self,
        mut testimony: Testimony,
        (member, identity): &(MemberIndex, Identity),
    ) -> Testimony {
        let message = testimony.signed_bytes(testimony.member().unwrap_or(*member), &self.epoch);
        testimony.signatures.push((*member, identity.signing_key.sign(&message)));
        testimony
    }

    /// When the broadcasts end, if the verdict is yet to be given.
    pub fn verdict_due(&self) -> Option<Duration> {
        self.verdict.is_none().then(|| self.broadcasts.schedule.end())
    }

    pub fn verdict(&self) -> Option<&Verdict> {
        self.verdict.as_ref()
    }

    /// Fixes the verdict. If this process `assents` to it, returns the signatures to send.
    pub fn conclude(&mut self, verdict: Verdict, assents: bool) -> Vec<Notice> {
        let digest = self.verdict.insert(verdict).digest();
        let message = Verdict::signed_bytes(&digest, &self.epoch);
        let mut notices = Vec::new();
        for (member, identity) in self.seats.iter().filter(|_| assents) {
            let signature = identity.signing_key.sign(&message);
            self.assents.insert(*member, (digest, signature));
            notices.push(Notice::Assent(self.epoch.number(), *member, digest, signature));
        }
        notices
    }

    pub fn wants_assent(&self, member: MemberIndex) -> bool {
        !self.assents.contains_key(&member)
    }

    pub fn is_genuine_assent(
        &self,
        signer: MemberIndex,
        digest: &Digest,
        signature: &Signature,
    ) -> bool {
        let message = &Verdict::signed_bytes(digest, &self.epoch);
        self.epoch.verify(&[Signed { signer, message, signature }])
    }

    pub fn take_assent(&mut self, member: MemberIndex, digest: Digest, signature: Signature) {
        self.assents.insert(member, (digest, signature));
    }

    /// Returns this process's verdict as a ruling once a majority has assented to it, and `None` before and after.
    pub fn take_ruling(&mut self) -> Option<Ruling> {
        let verdict = self.verdict.as_ref().filter(|_| !self.is_ruled)?;
        let digest = verdict.digest();
        let assents = self.assents.iter().filter(|(_, (signed, _))| *signed == digest);
        let signatures: Vec<_> =
            assents.map(|(member, (_, signature))| (*member, *signature)).collect();
        self.is_ruled =
            verdict.is_majority(signatures.iter().map(|(member, _)| *member), &self.epoch);
        self.is_ruled.then(|| Ruling { verdict: verdict.clone(), signatures })
    }
}
