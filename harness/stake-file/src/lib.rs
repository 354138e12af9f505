#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

// Each file becomes `Page`s, whose stakes are still text: through `document` if it is JSON or
// YAML, or else through `table`. Then `amounts` reads the numbers and `merge` makes one list.

mod amounts;
mod columns;
mod decimal;
mod document;
mod error;
mod json;
mod layout;
mod merge;
mod page;
mod printable;
mod records;
mod shapes;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod text_file;
mod words;
mod yaml;

use std::path::Path;

use stake::Stake;

pub use decimal::DecimalMark;
pub use error::Error;
use page::{MAX_ROWS, Page, Source};
use printable::printable;
use syntax::Syntax;

/// What the simulator and the command line share with this crate, since they too read and print text from outside.
///
/// It is not part of the public API, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::decimal::unscaled;
    pub use crate::printable::{printable, printable_lines, short};
    pub use crate::text_file::read as read_text;

    use crate::Syntax;

    /// Whether the file is a scenario, which is never a valid stake file.
    pub fn is_scenario(path: &std::path::Path) -> bool {
        read_text(path).is_ok_and(|text| Syntax::of(&text) == Syntax::Toml)
    }
}

/// The validators in a file, or in several pages of one list.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StakeFile {
    /// Each name with its stake, heaviest first. Those with none are left out. No name holds a
    /// control character, and the stakes have a sum under 2^128.
    pub validators: Vec<(String, Stake)>,
    /// The stakes are the file's numbers times ten to this power, the least that makes all whole.
    pub decimals: u32,
    /// What the reader should know, such as that a page is missing.
    pub warnings: Vec<String>,
}

/// What settles a stake file that is ambiguous.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StakeHints {
    /// The column (a name, or a number from 1) or the field that holds the stake.
    pub stake_column: Option<String>,
    /// The decimal mark of a table, where its numbers leave that open, as 1,500 does.
    pub decimal_mark: Option<DecimalMark>,
}

impl StakeFile {
    /// Reads one file, and tells its shape from its content.
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::read_pages(&[path], &StakeHints::default())
    }

    /// Reads the pages of one list. They may overlap, and must have the same shape.
    pub fn read_pages(paths: &[impl AsRef<Path>], hints: &StakeHints) -> Result<Self, Error> {
        let (mut sources, mut warnings) = (Vec::<Source>::new(), Vec::new());
        let (mut seen, mut rows) = (Vec::new(), 0);
        for path in paths.iter().map(AsRef::as_ref) {
            let mut warn = |warning: &str| warnings.push(format!("{}: {warning}", path.display()));
            let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
            if seen.contains(&real) {
                warn("the file is given twice, and counts once");
                continue;
            }
            seen.push(real);
            let (text, guess) = text_file::read_with_guess(path)?;
            if let Some(code_page) = guess {
                warn(&format!("what is not UTF-8 is read as {code_page}, which may garble names"));
            }
            let refuse = |reason: String| Error::file(path, printable(&reason));
            for page in pages(&text, hints.stake_column.as_deref()).map_err(refuse)? {
                page.warnings.iter().for_each(|warning| warn(warning));
                rows += page.rows.len();
                sources.push(Source { path, page });
            }
            if rows > MAX_ROWS {
                return Err(refuse(page::too_many_rows()));
            }
        }
        let amounts = amounts::read(&sources, hints.decimal_mark, &mut warnings)?;
        let (validators, decimals) = merge::merge(&sources, &amounts, &mut warnings)?;
        Ok(Self { validators, decimals, warnings })
    }

    /// A stake, or a sum of stakes, as an exact decimal number in the file's units.
    pub fn in_file_units(&self, stake: Stake) -> String {
        decimal::unscaled(stake.0, self.decimals)
    }
}

fn pages(text: &str, column: Option<&str>) -> Result<Vec<Page>, String> {
    let text = syntax::tidy(text);
    match Syntax::of(&text) {
        Syntax::Empty => Err("the file is empty".into()),
        Syntax::Markup => Err("this is HTML or XML, such as a server's error page".into()),
        Syntax::Toml => Err("this looks like a scenario, and not like a list of stakes".into()),
        Syntax::Json => document::pages(&text, column),
        Syntax::Yaml => document::pages(&yaml::to_json(&text)?, column),
        Syntax::Table => table::page(&text, column).map(|page| vec![page]),
    }
}
