//! How many of the batches that a message named the dust hands over, each time that it is asked for them.
//!
//! A receiver hashes every batch that arrives, even one that it then refuses. To supply all of them at every fetch would
//! make a run slow, so a member supplies more while they are being taken, and waits longer while they are not.

use log_core::Digest;

const MAX_AT_ONCE: usize = 64;

#[derive(Default)]
pub(super) struct Supply {
    /// The batches of the last answer.
    last: Vec<Digest>,
    /// How many answers in a row were refused.
    refusals: u32,
    /// How many more fetches go unanswered.
    to_skip: u32,
}

impl Supply {
    /// Those of the `missing` batches to send now.
    pub fn choose(&mut self, missing: &[Digest]) -> &[Digest] {
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return &[];
        }
        let taken = self.last.iter().filter(|digest| !missing.contains(digest)).count();
        self.refusals = if taken == 0 && !self.last.is_empty() { self.refusals + 1 } else { 0 };
        self.to_skip = 4_u32.saturating_pow(self.refusals) - 1;
        self.last = missing.iter().copied().take((taken * 4).clamp(1, MAX_AT_ONCE)).collect();
        &self.last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_grow_while_they_are_taken_and_become_rare_while_they_are_not() {
        let mut missing: Vec<_> = (0..128).map(|byte| Digest([byte; 32])).collect();
        let mut supply = Supply::default();
        let taken = [(); 3].map(|()| missing.drain(..supply.choose(&missing).len()).count());
        assert_eq!(taken, [1, 4, 16]);
        let refused = [(); 7].map(|()| supply.choose(&missing).len());
        assert_eq!(refused, [64, 1, 0, 0, 0, 1, 0]);
    }
}
