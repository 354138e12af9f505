//! Records when the log reached each length. `transactions` uses that to date a batch's anchor, when it decides
//! whether a transaction was late.

use std::{collections::VecDeque, time::Duration};

#[derive(Default)]
pub(super) struct Growth {
    /// Each length that is remembered, and since when the log has had it.
    steps: VecDeque<(u64, Duration)>,
    /// Lengths up to this one have been dropped from `steps`.
    forgotten: u64,
}

impl Growth {
    pub fn push(&mut self, len: u64, at: Duration) {
        self.steps.push_back((len, at));
    }

    pub fn pop(&mut self) {
        self.steps.pop_back();
    }

    /// When the log first had `len` entries. If that has been forgotten it returns zero, so that no delay is excused
    /// by mistake.
    pub fn reached(&self, len: u64) -> Duration {
        let step = self.steps.get(self.steps.partition_point(|(reached, _)| *reached < len));
        step.filter(|_| len > self.forgotten).map_or(Duration::ZERO, |(_, since)| *since)
    }

    pub fn forget_up_to(&mut self, len: u64) {
        self.forgotten = self.forgotten.max(len);
        self.steps.drain(..self.steps.partition_point(|(reached, _)| *reached <= len));
    }

    #[cfg(test)]
    pub fn remembered(&self) -> usize {
        self.steps.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forgetting_keeps_later_answers_and_makes_no_earlier_one_later() {
        let mut growth = Growth::default();
        [(10, 1), (20, 2), (20, 3), (30, 4)]
            .into_iter()
            .for_each(|(len, at)| growth.push(len, Duration::from_secs(at)));
        let answers =
            |growth: &Growth| [5, 10, 15, 16, 20, 21, 31].map(|len| growth.reached(len).as_secs());
        assert_eq!(answers(&growth), [1, 1, 2, 2, 2, 4, 0]);
        growth.forget_up_to(15);
        assert_eq!((answers(&growth), growth.remembered()), ([0, 0, 0, 2, 2, 4, 0], 3));
    }
}
