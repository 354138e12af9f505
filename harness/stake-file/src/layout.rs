//! Finding a table's separator and header, from its first rows.

use std::cmp::Reverse;

use super::columns::{is_chosen, names_stake, names_validator};
use super::decimal::is_number;
use super::records::{self, Record, Separator};

/// In order of preference: a comma is the likeliest to be part of a cell.
const SEPARATORS: [Separator; 4] =
    [Separator::Byte(b'\t'), Separator::Byte(b';'), Separator::Byte(b','), Separator::Byte(b'|')];
const SAMPLE_BYTES: usize = 256 << 10;
const SAMPLE_ROWS: usize = 200;

pub(super) struct Layout {
    pub separator: Separator,
    /// What comes before the header, or before the data if there is none.
    pub title: Vec<Record>,
    pub header: Option<Record>,
    /// Whether the header was recognised by a known word, and not only by its position.
    pub certain: bool,
    /// The first rows of data.
    pub data: Vec<Record>,
}

impl Layout {
    pub fn of(text: &str, column: Option<&str>) -> Option<Self> {
        let text = &text[..text.floor_char_boundary(SAMPLE_BYTES)];
        let samples = SEPARATORS.map(|separator| (separator, sample(text, separator)));
        let headed = samples.iter().filter_map(|(separator, rows)| {
            let (merit, place) = header(rows, column, 2)?;
            Some((Reverse(merit), place, *separator, rows))
        });
        if let Some((_, place, separator, rows)) = headed.min_by_key(|(merit, ..)| *merit) {
            return Some(Self::split(separator, rows.clone(), Some(place), place + 1, true));
        }

        // A list comes first, since its numbers may hold commas and spaces.
        let others = [Separator::Nothing, Separator::Spaces];
        let [list, spaced] = others.map(|separator| (separator, sample(text, separator)));
        let samples: Vec<_> = [list].into_iter().chain(samples).chain([spaced]).collect();
        let numeric =
            |rows: &[Record]| rows.iter().filter(|row| !row.has_hash() && row.has_number()).count();
        // The separator that finds the most numbers is not always right, since it may find an extra one in a title.
        let most = samples.iter().map(|(_, rows)| numeric(rows)).max()?;
        let (separator, rows) = samples.into_iter().find(|(_, rows)| numeric(rows) * 2 >= most)?;
        let narrowest = if separator == Separator::Nothing { 1 } else { 2 };
        if let Some((_, place)) = header(&rows, column, narrowest) {
            return Some(Self::split(separator, rows, Some(place), place + 1, true));
        }
        let widths = rows.iter().filter(|row| row.has_number()).map(|row| row.cells.len());
        let width =
            widths.clone().max_by_key(|width| widths.clone().filter(|w| w == width).count())?;
        let start = rows.iter().position(|row| {
            row.has_number()
                && (row.cells.len() == width || (!row.has_hash() && row.cells.len() > 1))
        })?;
        let above = start.checked_sub(1);
        let header =
            above.filter(|above| rows[*above].cells.len() == width && !rows[*above].has_hash());
        Some(Self::split(separator, rows, header, start, false))
    }

    fn split(
        separator: Separator,
        mut title: Vec<Record>,
        header: Option<usize>,
        start: usize,
        certain: bool,
    ) -> Self {
        let mut data = title.split_off(start);
        if data.iter().any(|row| !row.has_hash()) {
            data.retain(|row| !row.has_hash());
        }
        let header = header.map(|place| title.remove(place));
        Self { separator, title, header, certain, data }
    }
}

/// The first rows that are not blank. A fault among them is found again when all are read.
fn sample(text: &str, separator: Separator) -> Vec<Record> {
    let mut rows = Vec::new();
    _ = records::each(text, separator, |row| {
        rows.extend((!row.is_blank()).then_some(row));
        if rows.len() < SAMPLE_ROWS { Ok(()) } else { Err(String::new()) }
    });
    rows
}

/// Why a row is taken for the header, weightiest first. A title can have the same words.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    /// It has the column that was asked for.
    chosen: bool,
    /// A number stands right under its word for the stake.
    over_number: bool,
    /// It has a word for the validator as well.
    named: bool,
    /// It is as wide as the row under it.
    aligned: bool,
    filled: usize,
}

/// The row of at least `narrowest` cells that is the likeliest to head a column of stakes.
fn header(rows: &[Record], column: Option<&str>, narrowest: usize) -> Option<(Merit, usize)> {
    let merit = |(place, row): (usize, &Record)| {
        let below = &rows[place + 1..];
        let next = below.iter().find(|next| !next.has_hash()).or(below.first());
        let chosen = |cell: &str| !is_number(cell) && column.is_some_and(|c| is_chosen(cell, c));
        let cells = || row.cells.iter().enumerate();
        let stakes: Vec<_> =
            cells().filter(|(_, cell)| chosen(cell) || names_stake(cell)).collect();
        let over_number = |next: &Record| stakes.iter().any(|(at, _)| is_number(next.cell(*at)));
        let merit = Merit {
            chosen: stakes.iter().any(|(_, cell)| chosen(cell)),
            over_number: next.is_some_and(over_number),
            named: cells().any(|(_, cell)| names_validator(cell) && !names_stake(cell)),
            aligned: next.is_some_and(|next| next.cells.len() == row.cells.len()),
            filled: cells().filter(|(_, cell)| !cell.is_empty()).count(),
        };
        let wide =
            row.cells.len().min(next.map_or(usize::MAX, |next| next.cells.len())) >= narrowest;
        // Neither a validator with "stake" in its name, nor a title over rows of another kind.
        let plausible = match row.has_number() {
            true => merit.named && merit.over_number,
            false => merit.named || merit.over_number || merit.chosen || narrowest == 1,
        };
        (!stakes.is_empty() && wide && plausible).then_some((merit, place))
    };
    rows.iter().enumerate().filter_map(merit).min_by_key(|(merit, _)| Reverse(*merit))
}
