//! Timers, and the liveness bound that follows from them. The crate's docs derive both.

use std::time::Duration;

use malachite_types::TimeoutKind;
use quit_enhance::{Context, Roster, Timer};

/// The timers of a round: Malachite's three, and one of the adapter's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alarm {
    Propose,
    Prevote,
    Precommit,
    /// Starts together with the precommit timeout, and fires the propose and prevote timeouts when it runs out. So
    /// every id has cast its votes early enough for any lock to reach the next leader.
    LastCall,
}

/// The timer on which the `Herald` forwards proofs of decisions to the ids that may have missed them.
pub(crate) const HERALD: Timer = Timer(Alarm::ALL.len() as u64);

impl Alarm {
    pub const ALL: [Self; 4] = [Self::Propose, Self::Prevote, Self::Precommit, Self::LastCall];

    pub fn timer(self) -> Timer {
        Timer(self as u64)
    }

    /// Malachite's timeouts that elapse when this timer fires.
    pub fn timeouts(self) -> &'static [TimeoutKind] {
        match self {
            Self::Propose => &[TimeoutKind::Propose],
            Self::Prevote => &[TimeoutKind::Prevote],
            Self::Precommit => &[TimeoutKind::Precommit],
            Self::LastCall => &[TimeoutKind::Propose, TimeoutKind::Prevote],
        }
    }

    pub fn set<M>(self, delta: Duration, cx: &mut Context<M>) {
        cx.set_timer(self.timer(), delta.saturating_mul(self.delays()));
    }

    /// The timer's length, in message delays.
    fn delays(self) -> u32 {
        if self == Self::Precommit { 6 } else { 3 }
    }
}

pub(crate) fn liveness_bound(roster: &Roster, delta: Duration) -> Duration {
    let streak = u128::from(roster.faulty_streak());
    let rounds = (streak + 3) + streak * (streak + 3) / 2 + 1;
    let round = Alarm::Propose.delays() + Alarm::Prevote.delays() + Alarm::Precommit.delays() + 4;
    let delays = u32::try_from(3 + rounds * u128::from(round));
    delays.map_or(Duration::MAX, |delays| delta.saturating_mul(delays))
}
