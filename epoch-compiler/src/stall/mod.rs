//! Noticing that the chain has stopped, and finding out who is missing.
//!
//! When work has waited for a while, the process asks every member for its [`Standing`]. It also asks after it has been
//! opened, because the answers show whether its store is an old copy.

mod report;

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use certify::{Sequence, ValidatorId};
use stake::Weight;

use crate::net::{packets::Link, peers::Peers};
use crate::timing::{Clock, Retry};
use crate::wire::{Activity, Frame, Standing};
use crate::{Pace, StakeFunction, active::ActiveEpoch, chain::Chain, io::Io};
pub use report::{Absence, Absentee, Stall};

/// The members are asked once work has waited this many Δ.
const BEFORE_ASKING: u32 = 16;
/// A stall is reported this many Δ later at the earliest, which leaves time to ask twice.
const BEFORE_REPORTING: u32 = 12;
/// A member is unreachable if it has been silent for this many Δ, which covers two of the slowest repeats.
const SILENCE: u32 = 36;
/// How often a process that has just been opened asks in one epoch. The first release never answers.
const AUDITS_PER_EPOCH: u8 = 3;

pub(crate) struct RollCall {
    /// Each member's last answer.
    answers: BTreeMap<ValidatorId, Standing>,
    retry: Retry,
    /// How often the members will still be asked in this epoch, stalled or not.
    audits: u8,
    /// Whether more than f of the weight has answered this run of the process from the epoch that it was validating. If
    /// so, it has reached the present, and need not ask in later epochs.
    is_audited: bool,
    /// The last checkpoint, and since when work has waited behind it.
    waiting: Option<(Sequence, Duration)>,
    /// The last checkpoint, and since when the draft after it has waited for votes.
    voting: Option<(Sequence, Duration)>,
    /// By when this epoch should have ended.
    epoch_due: Duration,
    liveness_bound: Duration,
    stall: Option<Stall>,
}

/// What the roll call needs to know of the rest of the process.
pub(crate) struct Situation<'a, S> {
    pub chain: &'a Chain<S>,
    pub peers: &'a Peers,
    pub activity: Activity,
    /// The epoch, if this process validates it.
    pub epoch: Option<&'a ActiveEpoch>,
    /// Whether batches are waiting that the chain owes a decision on.
    pub has_work: bool,
    /// Whether this process is a member, and any batch is waiting. One that sits the epoch out cannot tell whether a
    /// peer's batch is owed a decision, so such a batch shows a stall only if too much weight is missing.
    pub may_have_work: bool,
}

impl RollCall {
    pub fn new() -> Self {
        Self {
            answers: BTreeMap::new(),
            retry: Retry::AT_ONCE,
            audits: 0,
            is_audited: false,
            waiting: None,
            voting: None,
            epoch_due: Duration::MAX,
            liveness_bound: Duration::MAX,
            stall: None,
        }
    }

    /// Starts afresh in an epoch that runs at this `pace`, if the process knows its protocol.
    pub fn enter(&mut self, pace: Option<Pace>, validating: bool, clock: Clock) {
        *self = Self { is_audited: self.is_audited, ..Self::new() };
        if let Some(pace) = pace {
            self.epoch_due = clock.now.saturating_add(pace.length);
            self.liveness_bound = pace.liveness_bound;
        }
        if validating && !self.is_audited {
            self.audits = AUDITS_PER_EPOCH;
        }
    }

    /// The stall, unless the log has grown to `sequence` since it was noticed.
    pub fn stall(&self, sequence: Sequence) -> Option<&Stall> {
        self.stall.as_ref().filter(|_| self.waiting.is_some_and(|(last, _)| last == sequence))
    }

    /// Notes an answer. One from a peer that is no member is ignored.
    pub fn hear<S: StakeFunction>(
        &mut self,
        from: ValidatorId,
        standing: Standing,
        chain: &Chain<S>,
    ) {
        let committee = chain.epoch.committee();
        if committee.member(&from).is_none() {
            return;
        }
        self.answers.insert(from, standing);
        if !self.is_audited {
            let here = self.answers.iter().filter(|(_, it)| it.id == chain.epoch.id());
            let members = here.filter_map(|(id, _)| committee.member(id));
            let weight: u128 = members.map(|member| committee.weight(member).0).sum();
            if weight > committee.thresholds().faulty().0 {
                self.is_audited = true;
            }
        }
    }

    pub fn tick<S: StakeFunction>(&mut self, situation: &Situation<S>, io: &mut Io) {
        let (now, sequence) = (io.clock.now, situation.chain.sequence());
        let is_halted = situation.activity == Activity::Halted;
        let is_owed = situation.has_work || is_halted;
        self.waiting = match self.waiting {
            _ if !is_owed && !situation.may_have_work && now < self.epoch_due => None,
            Some((last, since)) if last == sequence => Some((last, since)),
            _ => Some((sequence, now)),
        };
        let has_draft = situation.epoch.is_some_and(|it| it.voters(situation.chain).is_some());
        let voting = self.voting.filter(|(last, _)| *last == sequence);
        self.voting = has_draft.then(|| voting.unwrap_or((sequence, now)));
        self.stall = None;
        let after = |since, deltas| Clock { now: since, ..io.clock }.after(deltas);
        let deadlines = self.waiting.map(|(_, since)| {
            (since, after(since, BEFORE_ASKING), after(since, BEFORE_ASKING + BEFORE_REPORTING))
        });
        let is_suspicious = deadlines.is_some_and(|(_, ask, _)| ask <= now);
        if !is_suspicious && self.audits == 0 {
            self.answers.clear();
            self.retry = Retry::AT_ONCE;
        } else if io.retry(&mut self.retry) {
            self.audits = self.audits.saturating_sub(1);
            let members = || situation.peers.to_members();
            let asked = |link: &Link| is_suspicious || !self.answers.contains_key(&link.remote);
            io.packets.broadcast(members().filter(asked), &Frame::AskStanding);
            if is_suspicious {
                // The first release answers only this.
                io.packets.broadcast(members(), &Frame::Probe);
            }
        }
        let Some((since, ask, report)) = deadlines else { return };
        if now < report {
            return io.wake_at(if now < ask { ask } else { report });
        }
        let stall = self.diagnose(since, situation, io.clock);
        // Members may be slower to end an idle epoch than this process expects, since it does not age while they are down.
        let is_late = is_owed && now >= since.saturating_add(self.liveness_bound);
        let lacks_quorum = stall.missing_weight > stall.thresholds.faulty();
        self.stall = (lacks_quorum || is_late || is_halted).then_some(stall);
    }

    fn diagnose<S: StakeFunction>(
        &self,
        since: Duration,
        situation: &Situation<S>,
        clock: Clock,
    ) -> Stall {
        let Situation { chain, peers, epoch, .. } = *situation;
        let heard_since = since.max(clock.now.saturating_sub(clock.delta.saturating_mul(SILENCE)));
        let (committee, mut missing) = (chain.epoch.committee(), Vec::new());
        // A draft that has only just been made, as when a slow round ends, lacks even the votes of the correct.
        let patience = clock.delta.saturating_mul(BEFORE_REPORTING);
        let is_overdue =
            self.voting.is_some_and(|(_, at)| clock.now >= at.saturating_add(patience));
        let voters = epoch.filter(|_| is_overdue).and_then(|epoch| epoch.voters(chain));
        for (member, id, weight) in committee.members() {
            let reason = if !peers.members().contains(id) {
                absence_of(situation.activity)
            } else if peers.last_heard(id) < heard_since {
                Some(Absence::Unreachable)
            } else if let Some(said) = self.answers.get(id).and_then(|it| absence_in(it, chain)) {
                Some(said)
            } else if epoch.is_some_and(|epoch| epoch.has_timed_out(member)) {
                Some(Absence::NotAcknowledging)
            } else {
                voters.as_ref().filter(|it| !it.contains(member)).map(|_| Absence::NoVote)
            };
            missing.extend(reason.map(|reason| Absentee { id: *id, weight, reason }));
        }
        missing.sort_by_key(|absentee| Reverse(absentee.weight));
        let missing_weight = Weight(missing.iter().map(|absentee| absentee.weight.0).sum());
        Stall { since, missing, missing_weight, thresholds: committee.thresholds() }
    }
}

fn absence_of(activity: Activity) -> Option<Absence> {
    match activity {
        Activity::Validating => None,
        Activity::Following => Some(Absence::SittingOut),
        Activity::Halted => Some(Absence::Halted),
    }
}

fn absence_in<S: StakeFunction>(standing: &Standing, chain: &Chain<S>) -> Option<Absence> {
    if standing.relaunch != chain.relaunches.last_crossed_id {
        Some(standing.relaunch.map_or(Absence::NotRelaunched, Absence::OtherRelaunch))
    } else if standing.id != chain.epoch.id() && standing.activity != Activity::Halted {
        Some(Absence::OtherEpoch(standing.epoch))
    } else {
        absence_of(standing.activity)
    }
}
