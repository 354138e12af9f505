//! Words for a stalled chain, which the health check, the status, the metrics and the log all use.

use epoch_compiler::{Absence, Stall};

use crate::status::Status;

/// A name for scripts to match on.
pub(crate) fn code(reason: Absence) -> &'static str {
    match reason {
        Absence::Unreachable => "unreachable",
        Absence::SittingOut => "sitting-out",
        Absence::Halted => "halted",
        Absence::OtherEpoch(_) => "other-epoch",
        Absence::OtherRelaunch(_) => "other-relaunch",
        Absence::NotRelaunched => "not-relaunched",
        Absence::NotAcknowledging => "not-acknowledging",
        Absence::NoVote => "no-vote",
        _ => "other",
    }
}

/// Who is missing and what to do about it, if the chain has stalled.
pub(crate) fn describe(status: &Status) -> Option<String> {
    let stall = status.stall.as_deref()?;
    Some(format!("{stall}. {}", advice(stall, status)))
}

/// What the operator should do. It goes by the reason that too much weight has in common, so that a few members which
/// lie about themselves cannot change it.
pub(crate) fn advice(stall: &Stall, status: &Status) -> &'static str {
    let too_many = |has: &dyn Fn(Absence) -> bool| {
        let missing = stall.missing.iter().filter(|absentee| has(absentee.reason));
        missing.map(|absentee| absentee.weight.0).sum::<u128>() > stall.thresholds.faulty().0
    };
    if too_many(&|it| matches!(it, Absence::OtherRelaunch(_))) {
        "Their last relaunch is not this node's. Compare ids with their operators, and see \"When ids differ\" \
         in docs/relaunch.md"
    } else if too_many(&|it| it == Absence::NotRelaunched) {
        "Their operators must run the same `relaunch`, or take a copy of relaunches.json (docs/relaunch.md)"
    } else if status.halted || too_many(&|it| it == Absence::Halted) {
        "Unless the chain recovers from forks and does so now, the way out is `relaunch` (docs/relaunch.md)"
    } else if too_many(&|it| matches!(it, Absence::SittingOut | Absence::NoVote)) {
        "The epoch cannot end without them. Unless their operators can mend the cause, the way out is `relaunch` \
         (docs/relaunch.md)"
    } else if too_many(
        &|it| matches!(it, Absence::OtherEpoch(epoch) if epoch > status.epoch.number()),
    ) {
        "They are ahead, so it is this node that must catch up. Its log tells if peers have pruned what it needs"
    } else if too_many(&|_| true) {
        "Check this node's links, and bring those members back. If they are gone for good, the way out is \
         `relaunch --without` (docs/relaunch.md)"
    } else {
        "A quorum seems to be there, so check that packets and steps take less than the chain's delta"
    }
}
