//! Which column of a table holds the stakes, and which the names.

use super::decimal::is_number;
use super::layout::Layout;
use super::words::{key, listed, quoted};

/// Words in the heading of a stake column.
const STAKE: [&str; 12] = [
    "stake",
    "token",
    "power",
    "weight",
    "amount",
    "balance",
    "bonded",
    "delegated",
    "shares",
    "votes",
    "lamports",
    "staking",
];
/// Whole words in the heading of a column of other numbers.
const NO_STAKE: [&str; 18] = [
    "rank",
    "id",
    "index",
    "no",
    "nr",
    "percent",
    "percentage",
    "pct",
    "share",
    "change",
    "commission",
    "fee",
    "uptime",
    "apr",
    "apy",
    "epoch",
    "height",
    "date",
];
/// Words in the heading of a name column, the best first.
const NAME: [&str; 8] =
    ["moniker", "name", "validator", "operator", "address", "account", "identity", "node"];

pub(super) fn names_stake(heading: &str) -> bool {
    let key = key(heading);
    STAKE.iter().any(|word| key.contains(word)) && !names_no_stake(heading)
}

fn names_no_stake(heading: &str) -> bool {
    let mut words = heading.split(|c: char| !c.is_alphanumeric());
    heading == "#"
        || heading.contains('%')
        || words.any(|word| NO_STAKE.iter().any(|other| word.eq_ignore_ascii_case(other)))
}

pub(super) fn names_validator(heading: &str) -> bool {
    let key = key(heading);
    NAME.iter().any(|word| key.contains(word))
}

/// Whether `--stake-column` gave this heading.
pub(super) fn is_chosen(heading: &str, column: &str) -> bool {
    !heading.is_empty()
        && (heading == column || (key(heading) == key(column) && !key(column).is_empty()))
}

/// Columns count from 0.
pub(super) struct Columns {
    pub stake: usize,
    pub name: Option<usize>,
}

impl Columns {
    pub fn of(layout: &Layout, column: Option<&str>) -> Result<Self, String> {
        let stake = match column {
            Some(column) => chosen(layout, column)?,
            None => likeliest(layout)?,
        };
        let others = || all(layout).filter(|at| *at != stake);
        let wordy = |at: &usize| {
            layout.data.iter().any(|row| !row.cell(*at).is_empty() && !is_number(row.cell(*at)))
        };
        let headed = |word: &&str| others().find(|at| key(heading(layout, *at)).contains(word));
        Ok(Self { stake, name: NAME.iter().find_map(headed).or_else(|| others().find(wordy)) })
    }
}

fn all(layout: &Layout) -> std::ops::Range<usize> {
    let widest = || layout.data.iter().map(|row| row.cells.len()).max().unwrap_or(0);
    0..layout.header.as_ref().map_or_else(widest, |header| header.cells.len())
}

fn heading(layout: &Layout, at: usize) -> &str {
    layout.header.as_ref().map_or("", |header| header.cell(at))
}

fn describe(layout: &Layout, columns: impl IntoIterator<Item = usize>) -> String {
    listed(columns.into_iter().map(|at| match heading(layout, at) {
        "" => format!("{}", at + 1),
        heading => format!("{} ({})", at + 1, quoted(heading)),
    }))
}

fn only(layout: &Layout, found: &[usize]) -> Result<usize, String> {
    let columns = || describe(layout, found.iter().copied());
    match found {
        [only] => Ok(*only),
        _ => Err(format!(
            "the stake is ambiguous; choose one of the columns {} with --stake-column",
            columns()
        )),
    }
}

fn chosen(layout: &Layout, column: &str) -> Result<usize, String> {
    let exact = |at| heading(layout, at).to_lowercase() == column.trim().to_lowercase();
    let loose = |at| is_chosen(heading(layout, at), column);
    let numbered = |at| column.trim().parse() == Ok(at + 1);
    let tests: [&dyn Fn(usize) -> bool; 3] = [&exact, &loose, &numbered];
    let matches = |test: &dyn Fn(usize) -> bool| all(layout).filter(|at| test(*at)).collect();
    match tests.into_iter().map(matches).find(|found: &Vec<_>| !found.is_empty()) {
        Some(found) => only(layout, &found),
        None => {
            let columns = describe(layout, all(layout));
            Err(format!("--stake-column {} is none of the columns {columns}", quoted(column)))
        }
    }
}

/// The one column that is headed like a stake, or else the one with numbers.
fn likeliest(layout: &Layout) -> Result<usize, String> {
    if all(layout).len() == 1 {
        return Ok(0);
    }
    let numeric = |at: &usize| layout.data.iter().any(|row| is_number(row.cell(*at)));
    let headed = all(layout).filter(|at| layout.certain && names_stake(heading(layout, *at)));
    let unexplained = all(layout).filter(|at| !names_no_stake(heading(layout, *at)));
    // A stake column without a number is still the one, so that its first row is refused.
    let ranks: [Vec<_>; 3] = [
        headed.clone().filter(numeric).collect(),
        headed.collect(),
        unexplained.filter(numeric).collect(),
    ];
    match ranks.iter().find(|found| !found.is_empty()) {
        Some(found) => only(layout, found),
        None => {
            let columns = describe(layout, all(layout));
            Err(format!(
                "no column looks like a stake; choose one of {columns} with --stake-column"
            ))
        }
    }
}
