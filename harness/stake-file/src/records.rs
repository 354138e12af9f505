//! Splitting a table's text into rows of cells.

use std::borrow::Cow;

use super::decimal::is_number;

const MAX_COLUMNS: usize = 1000;
const LONGEST_LINE: usize = 64 << 10;

/// What stands between cells.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Separator {
    Byte(u8),
    /// Any run of white space.
    Spaces,
    /// A line is one cell.
    Nothing,
}

/// A row of a table.
#[derive(Clone)]
pub(super) struct Record {
    /// Where it starts, from 1.
    pub line: usize,
    pub cells: Vec<String>,
}

impl Record {
    /// The cell in this column, which is empty if the row ends before it.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |cell| cell)
    }

    pub fn has_number(&self) -> bool {
        self.cells.iter().any(|cell| is_number(cell))
    }

    /// Whether it has no cells but empty ones and the rules under a header.
    pub fn is_blank(&self) -> bool {
        let rule = |cell: &str| cell.len() >= 3 && cell.chars().all(|c| "-=:+".contains(c));
        self.cells.iter().all(|cell| cell.is_empty() || rule(cell))
    }

    /// Whether it starts like a comment. So can a header or a name.
    pub fn has_hash(&self) -> bool {
        self.cell(0).starts_with('#')
    }
}

pub(super) fn check_lines(text: &str) -> Result<(), String> {
    // A line that is too long covers a whole chunk of half that size.
    let mut chunks = text.as_bytes().chunks_exact(LONGEST_LINE / 2);
    if chunks.all(|chunk| chunk.contains(&b'\n')) {
        return Ok(());
    }
    match text.lines().position(|line| line.len() > LONGEST_LINE) {
        Some(index) => {
            Err(format!("row {}: over the limit of {} KiB", index + 1, LONGEST_LINE >> 10))
        }
        None => Ok(()),
    }
}

/// Gives `take` each row, until it fails.
pub(super) fn each(
    text: &str,
    separator: Separator,
    mut take: impl FnMut(Record) -> Result<(), String>,
) -> Result<(), String> {
    let Separator::Byte(delimiter) = separator else {
        let mut lines = text.lines().zip(1..).filter(|(text, _)| !text.is_empty());
        return lines.try_for_each(|(text, line)| {
            let cells = match separator {
                Separator::Spaces => text.split_whitespace().map(cell).collect(),
                _ => vec![cell(text)],
            };
            take(Record { line, cells })
        });
    };
    // A quote opens a cell only if it comes first, and people put a space before it.
    let (spaced, tight) = (format!("{} \"", delimiter as char), format!("{}\"", delimiter as char));
    let text: Cow<str> =
        if text.contains(&spaced) { text.replace(&spaced, &tight).into() } else { text.into() };
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    let (mut reader, mut record) = (builder.from_reader(text.as_bytes()), csv::StringRecord::new());
    loop {
        let start = reader.position().clone();
        if !reader.read_record(&mut record).map_err(|cause| cause.to_string())? {
            return Ok(());
        }
        let written = &text.as_bytes()[start.byte() as usize..reader.position().byte() as usize];
        let line =
            start.line() as usize + written.iter().take_while(|byte| **byte == b'\n').count();
        // The reader lets an open quote swallow all later rows.
        let quotes = || written.iter().filter(|byte| **byte == b'"').count();
        if record.as_slice().trim_end().contains('\n') && !quotes().is_multiple_of(2) {
            return Err(format!("row {line}: a quote is never closed"));
        }
        if record.len() > MAX_COLUMNS {
            return Err(format!("row {line}: over the limit of {MAX_COLUMNS} columns"));
        }
        take(Record { line, cells: record.iter().map(cell).collect() })?;
    }
}

/// Without padding, and without what keeps a spreadsheet from rounding: `'123` and `="123"`.
fn cell(text: &str) -> String {
    let text = text.trim();
    let quoted = || text.strip_prefix('=').unwrap_or(text).strip_prefix('"')?.strip_suffix('"');
    let guarded = || text.strip_prefix('\'').filter(|rest| is_number(rest));
    let text = quoted().or_else(guarded).unwrap_or(text).trim();
    let narrowed =
        || Some(text.chars().map(narrow).collect()).filter(|text: &String| is_number(text));
    (!text.is_ascii()).then(narrowed).flatten().unwrap_or_else(|| text.to_owned())
}

/// East Asian keyboards type digits and marks at full width.
fn narrow(c: char) -> char {
    match c {
        '！'..='～' => char::from_u32(c as u32 - ('！' as u32 - '!' as u32)).unwrap_or(c),
        _ => c,
    }
}
