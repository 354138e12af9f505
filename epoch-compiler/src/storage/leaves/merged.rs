//! Merged copies of short runs of leaves.
//!
//! Each segment stores its own run. If segments have one entry each, a reboot would read a million records to fill the
//! window. So consecutive short runs are also stored as one. A merged run is only a shortcut, and may be missing.

use super::Leaves;
use crate::Error;
use crate::storage::{Disk, Key, Records, Table};

/// A run with at least this many entries is worth a read of its own.
const LONG: usize = 128;
const MIN_MERGED: usize = 4;
const MAX_MERGED: usize = 128;

/// It has the number of the last run that it holds, so whatever removes that run removes it too.
fn key(end: u64) -> Key {
    Key::at(Table::Leaves, end, 1)
}

/// Gathers the short runs at the end of the log.
#[derive(Default)]
pub(crate) struct Merger(Option<Gathered>);

struct Gathered {
    leaves: Leaves,
    runs: usize,
}

impl Merger {
    /// Takes the leaves of a segment that has just been stored.
    pub fn add(&mut self, leaves: Leaves, disk: &mut Disk) -> Result<(), Error> {
        // They do not follow on if the log has been taken back, and then what was gathered may be undone.
        self.0.take_if(|gathered| gathered.leaves.end() != leaves.start());
        let is_long = leaves.len() >= LONG;
        match &mut self.0 {
            _ if is_long || leaves.len() == 0 => {}
            None => self.0 = Some(Gathered { leaves, runs: 1 }),
            Some(gathered) => {
                gathered.leaves.append(leaves);
                gathered.runs += 1;
            }
        }
        match self.0.take_if(|gathered| is_long || gathered.runs == MAX_MERGED) {
            Some(Gathered { leaves, runs: MIN_MERGED.. }) => disk.write(key(leaves.end()), &leaves),
            _ => Ok(()),
        }
    }
}

impl Leaves {
    /// Like [`read`](Self::read), but takes the merged run that ends at this position if there is one.
    pub fn read_longest(store: &dyn Records, end: u64) -> Result<Option<Self>, Error> {
        Self::read_at(store, key(end))?.map_or_else(|| Self::read(store, end), |it| Ok(Some(it)))
    }

    /// Removes the merged runs that end after position `len`. Call it before the log is taken back to there. Another branch
    /// writes its own runs over any that a crash has left, but would not write over a merged one.
    pub fn remove_merged_after(len: u64, disk: &mut Disk) -> Result<(), Error> {
        let later = disk.store().keys(Key::span(Table::Leaves, len + 1..=u64::MAX))?;
        let mut merged = later.into_iter().filter(|it| *it == key(it.number));
        merged.try_for_each(|key| disk.remove(key..=key))
    }

    fn append(&mut self, next: Self) {
        let offset = self.len() as u32;
        self.systems.extend(next.systems.iter().map(|index| offset + index));
        self.ids.extend(next.ids);
    }
}

#[cfg(test)]
mod tests {
    use log_core::{Digest, Frontier, Hasher, Kind};

    use super::*;
    use crate::fixture::Fixture;

    type Entries = Vec<(Kind, Digest)>;

    /// Appends runs of these lengths to `log`, with ids that depend on `branch`.
    fn grow(
        log: &mut Entries,
        lengths: &[usize],
        branch: u64,
        merger: &mut Merger,
        disk: &mut Disk,
    ) {
        for length in lengths {
            let (start, mut before) = (log.len(), Frontier::new());
            before.extend(log.iter().map(|(_, id)| *id));
            log.extend((start..start + length).map(|position| {
                let kind = if position % 5 == 0 { Kind::System } else { Kind::Client };
                (kind, Hasher::new("id").number(branch).number(position as u64).finish())
            }));
            let leaves = Leaves::new(before, 0, log[start..].iter().copied());
            leaves.write(disk).and_then(|()| merger.add(leaves, disk)).unwrap();
        }
    }

    /// The entries up to `end`, and how many runs they were read in.
    fn read_back(mut end: u64, disk: &Disk) -> (Entries, usize) {
        let mut runs = Vec::new();
        while end > 0 {
            runs.push(Leaves::read_longest(disk.store(), end).unwrap().unwrap());
            end = runs[runs.len() - 1].start();
        }
        (runs.iter().rev().flat_map(Leaves::entries).collect(), runs.len())
    }

    #[test]
    fn many_short_runs_are_read_back_as_a_few() {
        Fixture::default().step(|io| {
            let lengths =
                [&[1; 2 * MAX_MERGED][..], &[2, 0, 3, 1, 1, LONG, 1, 1, LONG, 1]].concat();
            let mut log = Vec::new();
            grow(&mut log, &lengths, 0, &mut Merger::default(), &mut io.disk);
            assert_eq!(read_back(log.len() as u64, &io.disk), (log, 8));
        });
    }

    #[test]
    fn runs_that_have_been_undone_are_not_merged_with_those_in_their_place() {
        Fixture::default().step(|io| {
            let (mut log, mut merger) = (Vec::new(), Merger::default());
            grow(&mut log, &[1; 10], 0, &mut merger, &mut io.disk);
            log.truncate(6);
            grow(&mut log, &[1; MAX_MERGED], 1, &mut merger, &mut io.disk);
            assert_eq!(read_back(log.len() as u64, &io.disk), (log, 7));
        });
    }
}
