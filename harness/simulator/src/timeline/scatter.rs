//! Transactions by when they were submitted and how long they took, in bounded memory.

use std::{ops::Range, time::Duration};

/// Up to this many transactions are also kept individually, so that a small run is drawn as points.
const MAX_POINTS: u64 = 500;
const MAX_COLUMNS: u64 = 256;
/// Rows start at a microsecond, and the last is at over thirty years.
const ROWS: usize = 200;
const ROWS_AN_OCTAVE: f64 = 4.0;

#[derive(Default)]
pub struct Scatter {
    total: u64,
    points: Vec<Point>,
    /// Counts by time of submission, and in each by the logarithm of latency.
    columns: Vec<[u64; ROWS]>,
    /// A column is two to the power of this many microseconds wide.
    doublings: u32,
    slowest: Option<Point>,
    /// The latest point, with its column and row. Under load thousands of consecutive points are equal, and then only
    /// a count has to change.
    latest: Option<(Point, (usize, usize))>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub submitted: Duration,
    pub latency: Duration,
}

/// How many transactions fall within two ranges.
pub struct Cell {
    pub submitted: Range<Duration>,
    pub latency: Range<Duration>,
    pub count: u64,
}

impl Scatter {
    pub fn add(&mut self, point: Point) {
        self.total += 1;
        if self.total <= MAX_POINTS {
            self.points.push(point);
        }
        let (column, row) = match self.latest {
            Some((latest, cell)) if latest == point => cell,
            _ => self.locate(point),
        };
        self.columns[column][row] += 1;
    }

    /// Makes room for a point that differs from the latest, and gives its column and row.
    fn locate(&mut self, point: Point) -> (usize, usize) {
        if self.slowest.is_none_or(|slowest| point.latency > slowest.latency) {
            self.slowest = Some(point);
        }
        let micros = point.submitted.as_micros() as u64;
        while micros >> self.doublings >= MAX_COLUMNS {
            self.widen();
        }
        let column = (micros >> self.doublings) as usize;
        if column >= self.columns.len() {
            self.columns.resize(column + 1, [0; ROWS]);
        }
        let row = (point.latency.as_micros().max(1) as f64).log2() * ROWS_AN_OCTAVE;
        let cell = (column, (row as usize).min(ROWS - 1));
        self.latest = Some((point, cell));
        cell
    }

    fn widen(&mut self) {
        let sum = |pair: &[[u64; ROWS]]| {
            std::array::from_fn(|row| pair.iter().map(|column| column[row]).sum())
        };
        self.columns = self.columns.chunks(2).map(sum).collect();
        self.doublings += 1;
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn slowest(&self) -> Option<Point> {
        self.slowest
    }

    /// Every transaction, if there are few.
    pub fn points(&self) -> Option<&[Point]> {
        (self.total <= MAX_POINTS).then_some(&self.points)
    }

    /// The cells that hold any, by time and then by latency.
    pub fn cells(&self) -> impl Iterator<Item = Cell> {
        let time = |column: u64| Duration::from_micros(column << self.doublings);
        let latency = |row: u32| {
            Duration::from_nanos(((f64::from(row) / ROWS_AN_OCTAVE).exp2() * 1e3) as u64)
        };
        self.columns.iter().zip(0..).flat_map(move |(counts, column)| {
            counts.iter().zip(0..).filter(|(count, _)| **count > 0).map(move |(count, row)| Cell {
                submitted: time(column)..time(column + 1),
                latency: latency(row)..latency(row + 1),
                count: *count,
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cell_counts_exactly_the_transactions_in_it_however_often_columns_widen() {
        let point = |number: u64| Point {
            submitted: Duration::from_micros(number.pow(3)),
            latency: Duration::from_micros(1 + number * number * 7919 % 10_000_019),
        };
        let (points, mut scatter) =
            ((0..600).map(|number| point(number / 2)).collect::<Vec<_>>(), Scatter::default());
        points[..500].iter().for_each(|point| scatter.add(*point));
        assert_eq!(scatter.points(), Some(&points[..500]));
        points[500..].iter().for_each(|point| scatter.add(*point));
        assert_eq!(scatter.points(), None);

        assert!((128..=MAX_COLUMNS).contains(&(scatter.columns.len() as u64)));
        assert_eq!(scatter.cells().map(|cell| cell.count).sum::<u64>(), 600);
        for Cell { submitted, latency, count } in scatter.cells() {
            let inside =
                |p: &&Point| submitted.contains(&p.submitted) && latency.contains(&p.latency);
            assert_eq!(points.iter().filter(inside).count() as u64, count);
        }
        assert_eq!(scatter.slowest(), points.into_iter().max_by_key(|point| point.latency));
    }
}
