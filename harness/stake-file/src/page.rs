//! The common form into which every kind of file is read: pages of rows, whose stakes are still text.

use std::{fmt, path::Path};

use super::DecimalMark;
use crate::Error;

/// The most rows, over all pages.
pub(super) const MAX_ROWS: usize = 1_000_000;

pub(super) fn too_many_rows() -> String {
    format!("row {}: over the limit of {MAX_ROWS} rows", MAX_ROWS + 1)
}

/// One response, or one table.
#[derive(Default)]
pub(super) struct Page {
    /// What kind of list it is, in words. An empty one has no kind.
    pub shape: Option<&'static str>,
    pub rows: Vec<Row>,
    /// For a table, the decimal mark that goes with its separator. JSON and YAML have only the point.
    pub usual_mark: Option<DecimalMark>,
    /// The heading of a table's stake column.
    pub heading: Option<String>,
    /// How many rows it says that all pages have.
    pub total: Option<u64>,
    /// Whether it says that another page follows, or that none does.
    pub continues: Option<bool>,
    /// The block that it describes.
    pub height: Option<u64>,
    /// Whether it shows signs of Cosmos SDK 0.40 or later.
    pub recent_sdk: bool,
    pub warnings: Vec<String>,
}

/// A page, and the file that it is in.
pub(super) struct Source<'a> {
    pub path: &'a Path,
    pub page: Page,
}

impl Source<'_> {
    pub fn refuse(&self, row: &Row, reason: impl fmt::Display) -> Error {
        Error::file(self.path, format!("{}: {reason}", row.place))
    }
}

pub(super) struct Row {
    pub place: Place,
    pub name: Option<String>,
    /// What the chain knows it by. Unlike a name, it shows that two pages overlap.
    pub address: Option<String>,
    /// The stake, as it is written.
    pub stake: String,
    pub standing: Standing,
}

/// Where a row is in its file, from 1.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Line(usize),
    Validator(usize),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "row {line}"),
            Self::Validator(place) => write!(f, "validator {place}"),
        }
    }
}

/// Whether a validator takes part in consensus.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Active,
    Inactive,
    /// The Cosmos SDK's status 2: bonded before 0.40, and unbonding since.
    ActiveInOldSdk,
}
