//! Checks that no two correct processes go on with conflicting logs, however many branches there are.

use std::time::Duration;

use certify::{Checkpoint, Sequence, Verdict};
use log_core::{Digest, Hasher};

/// The history of each process: its checkpoints, and the restarts between them.
pub(crate) struct Branches {
    histories: Vec<Vec<Step>>,
    /// When the current conflict between running processes began, if there is one.
    conflict_since: Option<Duration>,
}

#[derive(Clone)]
struct Step {
    /// The process's last checkpoint after this step.
    sequence: Sequence,
    /// A digest of this step and all before it.
    digest: Digest,
}

impl Branches {
    pub fn new(processes: usize) -> Self {
        Self { histories: vec![Vec::new(); processes], conflict_since: None }
    }

    pub fn finalize(&mut self, process: usize, checkpoint: &Checkpoint) {
        let encoded = postcard::to_stdvec(checkpoint).expect("plain data encodes");
        self.push(process, checkpoint.sequence, Hasher::new("checkpoint").bytes(&encoded).finish());
    }

    /// Notes that `verdict` has taken a process back to checkpoint `sequence`.
    pub fn restart(&mut self, process: usize, sequence: Sequence, verdict: &Verdict) {
        self.histories[process].retain(|step| step.sequence <= sequence);
        self.push(process, sequence, verdict.digest());
    }

    fn push(&mut self, process: usize, sequence: Sequence, event: Digest) {
        let history = &mut self.histories[process];
        let before = history.last().map(|step| step.digest).unwrap_or_default();
        let digest = Hasher::new("history").digest(&before).digest(&event).finish();
        history.push(Step { sequence, digest });
    }

    /// Returns two `running` processes whose logs conflict, if conflicts have lasted for longer than `grace`.
    pub fn lasting_conflict(
        &mut self,
        running: &[usize],
        now: Duration,
        grace: Duration,
    ) -> Option<[usize; 2]> {
        let conflict = self.conflict(running);
        self.conflict_since = conflict.and(self.conflict_since.or(Some(now)));
        conflict.filter(|_| self.conflict_since.is_some_and(|since| now - since > grace))
    }

    /// Histories are consistent if each is a prefix of the longest.
    fn conflict(&self, processes: &[usize]) -> Option<[usize; 2]> {
        let longest = *processes.iter().max_by_key(|process| self.histories[**process].len())?;
        let strays = |process: &&usize| {
            let mut steps = self.histories[**process].iter().zip(&self.histories[longest]);
            steps.next_back().is_some_and(|(own, other)| own.digest != other.digest)
        };
        processes.iter().find(strays).map(|stray| [*stray, longest])
    }
}

#[cfg(test)]
mod tests {
    use certify::Epoch;
    use log_core::Head;

    use super::*;

    const GRACE: Duration = Duration::from_secs(10);

    /// Processes whose checkpoints have these roots.
    fn branches(logs: &[&[u8]]) -> Branches {
        let mut branches = Branches::new(logs.len());
        for (process, roots) in logs.iter().enumerate() {
            for (len, root) in (1..).zip(*roots) {
                let head = Head { len, root: Digest([*root; 32]) };
                let checkpoint =
                    Checkpoint { epoch: Epoch(1), sequence: Sequence(len), head, closing: None };
                branches.finalize(process, &checkpoint);
            }
        }
        branches
    }

    #[test]
    fn logs_conflict_unless_one_is_a_prefix_even_if_they_end_alike() {
        let branches = branches(&[&[], &[1], &[1, 2, 3], &[1, 9, 3]]);
        assert_eq!(branches.conflict(&[0, 1, 2]), None);
        assert_eq!(branches.conflict(&[0, 1, 2, 3]), Some([2, 3]));
    }

    #[test]
    fn a_restart_conflicts_with_what_it_undid_and_with_another_restart() {
        let verdict = |epoch| Verdict { epoch: Epoch(epoch), proofs: Vec::new(), restart: None };
        let mut branches = branches(&[&[1, 2], &[1, 9], &[1, 2], &[1, 2]]);
        branches.restart(0, Sequence(1), &verdict(1));
        branches.restart(1, Sequence(1), &verdict(1));
        branches.restart(2, Sequence(1), &verdict(2));
        let conflicts = [1, 2, 3].map(|other| branches.conflict(&[0, other]).is_some());
        assert_eq!(conflicts, [false, true, true]);
    }

    #[test]
    fn only_an_unbroken_conflict_between_running_processes_lasts() {
        let mut branches = branches(&[&[1], &[2]]);
        let mut lasts = |running: &[usize], seconds| {
            branches.lasting_conflict(running, Duration::from_secs(seconds), GRACE).is_some()
        };
        assert!(!lasts(&[0, 1], 0) && !lasts(&[0, 1], 10));
        assert!(!lasts(&[0], 11));
        assert!(!lasts(&[0, 1], 12) && lasts(&[0, 1], 23));
    }
}
