//! The time that the driver gives the validator. It counts from 1970, and never goes back.
//!
//! It advances with the machine's uptime. A chain that recovers from forks judges proofs by deadlines that
//! must hold across pauses and restarts, so on such a chain it also follows the wall clock:
//!
//! - When the wall clock jumps ahead, as it does after a virtual machine was paused, the time jumps with it.
//! - When the wall clock steps back, the time runs on, so that timers fire and deadlines keep their length. It runs
//!   very slightly slow until the wall clock has caught up.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

/// A smaller jump of the wall clock is not reported, since the thread may merely have been descheduled
/// between reading the two clocks.
const TOLERANCE: Duration = Duration::from_secs(1);
/// While it is ahead of the wall clock, the time runs slow by one part in this many. NTP corrects a
/// clock at the same rate.
const SLEW: u32 = 2000;

/// The machine's two clocks at one moment.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    /// The time since 1970. It can jump either way.
    pub wall: Duration,
    /// The time since some fixed moment. It never goes back.
    pub uptime: Duration,
}

impl Reading {
    pub fn of_system() -> Self {
        // These clocks go on counting while the machine is suspended, which `Instant` may not.
        #[cfg(target_os = "linux")]
        const UPTIME: ClockId = ClockId::Boottime;
        #[cfg(not(target_os = "linux"))]
        const UPTIME: ClockId = ClockId::Monotonic;
        // The wall clock is read first, so that a delay between the two cannot make it seem ahead.
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { wall, uptime: clock_gettime(UPTIME).try_into().unwrap_or_default() }
    }
}

/// Which of the machine's clocks the time follows. It always starts at the wall clock.
#[derive(Clone, Copy)]
pub(super) enum Follow {
    Uptime,
    /// The uptime and the wall clock, which is read at least once in every `poll`.
    WallClock {
        poll: Duration,
    },
}

/// How far the wall clock has moved apart from the uptime, between two readings.
#[derive(Debug, PartialEq)]
enum Jump {
    Ahead(Duration),
    Back(Duration),
}

pub(super) struct Clock<R = fn() -> Reading> {
    read: R,
    follow: Follow,
    last: Reading,
    now: Duration,
}

impl<R: Fn() -> Reading> Clock<R> {
    pub fn new(read: R, follow: Follow) -> Self {
        let last = read();
        Self { read, follow, last, now: last.wall }
    }

    /// Reads the time, and logs a warning if the wall clock has jumped.
    pub fn now(&mut self) -> Duration {
        match self.update() {
            Some(Jump::Ahead(by)) => tracing::warn!(
                ?by,
                "the system clock has jumped ahead: it was set, or the machine was paused. The node may misjudge \
                 whether the proof of a recent fork is timely"
            ),
            Some(Jump::Back(by)) => tracing::warn!(
                ?by,
                "the system clock was set back, and the node's time runs on ahead of it. After a restart within \
                 that time, the node may misjudge whether the proof of a fork is timely"
            ),
            None => {}
        }
        self.now
    }

    /// How long to sleep when the next timer is due at `deadline`. A sleeping thread does not notice a
    /// jump of the wall clock, so a clock that follows it sleeps for at most `poll`.
    pub fn sleep_for(&mut self, deadline: Duration) -> Duration {
        let left = deadline.saturating_sub(self.now());
        match self.follow {
            Follow::Uptime => left,
            Follow::WallClock { poll } => left.min(poll),
        }
    }

    fn update(&mut self) -> Option<Jump> {
        let reading = (self.read)();
        let before = std::mem::replace(&mut self.last, reading);
        let elapsed = reading.uptime.saturating_sub(before.uptime);
        if let Follow::Uptime = self.follow {
            self.now += elapsed;
            return None;
        }
        self.now = reading.wall.max(self.now + (elapsed - elapsed / SLEW));
        let expected = before.wall + elapsed;
        match reading.wall.abs_diff(expected) {
            by if by < TOLERANCE => None,
            by if reading.wall > expected => Some(Jump::Ahead(by)),
            by => Some(Jump::Back(by)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const HOUR: Duration = Duration::from_secs(3600);
    const START: Duration = Duration::from_secs(1_800_000_000);
    const EAAC: Follow = Follow::WallClock { poll: SECOND };

    /// Two clocks that move only when told to.
    struct Machine(Cell<Reading>);

    impl Machine {
        fn new() -> Self {
            Self(Cell::new(Reading { wall: START, uptime: HOUR }))
        }

        fn clock(&self, follow: Follow) -> Clock<impl Fn() -> Reading> {
            Clock::new(|| self.0.get(), follow)
        }

        fn run_for(&self, time: Duration) {
            self.0.update(|last| Reading { wall: last.wall + time, uptime: last.uptime + time });
        }

        fn set_wall(&self, wall: Duration) {
            self.0.update(|last| Reading { wall, ..last });
        }
    }

    #[test]
    fn it_follows_a_jump_ahead_and_reports_it_once() {
        let machine = Machine::new();
        let mut clock = machine.clock(EAAC);
        machine.set_wall(START + HOUR);
        assert_eq!((clock.update(), clock.now), (Some(Jump::Ahead(HOUR)), START + HOUR));
        machine.run_for(HOUR);
        assert_eq!((clock.update(), clock.now), (None, START + 2 * HOUR));
    }

    #[test]
    fn a_small_jump_is_followed_without_a_report() {
        let machine = Machine::new();
        let mut clock = machine.clock(EAAC);
        machine.set_wall(START + SECOND / 2);
        assert_eq!((clock.update(), clock.now), (None, START + SECOND / 2));
    }

    #[test]
    fn after_a_step_back_it_runs_on_and_meets_the_wall_clock_in_the_end() {
        let machine = Machine::new();
        let mut clock = machine.clock(EAAC);
        machine.set_wall(START - HOUR);
        assert_eq!((clock.update(), clock.now), (Some(Jump::Back(HOUR)), START));
        machine.run_for(SECOND);
        assert_eq!((clock.update(), clock.now), (None, START + Duration::from_micros(999_500)));
        machine.run_for(SLEW * HOUR);
        assert_eq!(clock.now(), machine.0.get().wall);
    }

    #[test]
    fn a_step_back_that_is_undone_adds_no_time() {
        let machine = Machine::new();
        let mut clock = machine.clock(EAAC);
        machine.set_wall(START - HOUR);
        machine.run_for(SECOND);
        clock.now();
        machine.set_wall(START + SECOND);
        assert_eq!(clock.now(), START + SECOND);
    }

    #[test]
    fn a_sleep_ends_soon_enough_to_notice_a_jump() {
        let machine = Machine::new();
        let mut clock = machine.clock(EAAC);
        assert_eq!(clock.sleep_for(START + SECOND / 2), SECOND / 2);
        assert_eq!(clock.sleep_for(START + HOUR), SECOND);
        machine.set_wall(START + 2 * HOUR);
        assert_eq!(clock.sleep_for(START + HOUR), Duration::ZERO);
    }

    #[test]
    fn a_chain_that_needs_no_true_time_ignores_the_wall_clock() {
        let machine = Machine::new();
        let mut clock = machine.clock(Follow::Uptime);
        for (wall, seconds) in [(START + HOUR, 1), (START - HOUR, 2)] {
            machine.set_wall(wall);
            machine.run_for(SECOND);
            assert_eq!((clock.update(), clock.now), (None, START + seconds * SECOND));
        }
        assert_eq!(clock.sleep_for(clock.now + HOUR), HOUR);
    }
}
