//! Stretches of time in rows, such as when each process was down, in bounded memory.

use std::{collections::BTreeMap, ops::Range, time::Duration};

/// Once there are more spells than this, plus one for each row, the closest ones in a row are merged.
const MAX_SPELLS: usize = 1000;

pub struct Spells<Row> {
    rows: BTreeMap<Row, Vec<Spell>>,
    len: usize,
    /// A gap shorter than this is closed.
    grain: Duration,
}

pub struct Spell {
    pub time: Range<Duration>,
    /// How many original spells have been merged into this one.
    pub count: u64,
}

impl<Row> Default for Spells<Row> {
    fn default() -> Self {
        Self { rows: BTreeMap::new(), len: 0, grain: Duration::ZERO }
    }
}

impl<Row: Ord> Spells<Row> {
    /// Adds a spell, which must start no earlier than the last one in its row.
    pub fn add(&mut self, row: Row, time: Range<Duration>) {
        self.rows.entry(row).or_default().push(Spell { time, count: 1 });
        self.len += 1;
        while self.len > MAX_SPELLS + self.rows.len() {
            self.close_gaps();
            if self.len > MAX_SPELLS * 3 / 4 + self.rows.len() {
                self.grain = (self.grain * 2).max(Duration::from_micros(1));
            }
        }
    }

    fn close_gaps(&mut self) {
        for spells in self.rows.values_mut() {
            spells.dedup_by(|next, last| {
                let near = next.time.start.saturating_sub(last.time.end) < self.grain;
                if near {
                    last.time.end = last.time.end.max(next.time.end);
                    last.count += next.count;
                }
                near
            });
        }
        self.len = self.rows.values().map(Vec::len).sum();
    }

    /// Drops whatever comes after the time that `end` gives for its row.
    pub fn cut_off(&mut self, end: impl Fn(&Row) -> Duration) {
        self.rows.retain(|row, spells| {
            spells.retain(|spell| spell.time.start < end(row));
            spells.iter_mut().for_each(|spell| spell.time.end = spell.time.end.min(end(row)));
            !spells.is_empty()
        });
        self.len = self.rows.values().map(Vec::len).sum();
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = (&Row, &[Spell])> + Clone {
        self.rows.iter().map(|(row, spells)| (row, &spells[..]))
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joined_spells_still_cover_and_count_every_one() {
        let time = |n: u64| Duration::from_millis(n * n)..Duration::from_millis(n * n + 1);
        let mut spells = Spells::default();
        (0..20_000).for_each(|number| spells.add(number % 3, time(number)));
        assert!((MAX_SPELLS / 10..=MAX_SPELLS + 3).contains(&spells.len));
        let all = spells.rows().flat_map(|(_, spells)| spells);
        assert_eq!(all.map(|spell| spell.count).sum::<u64>(), 20_000);
        for number in 0..20_000 {
            let (row, time) = (&spells.rows[&(number % 3)], time(number));
            let latest = row.partition_point(|spell| spell.time.start <= time.start) - 1;
            assert!(row[latest].time.end >= time.end);
        }
    }
}
