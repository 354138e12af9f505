//! Reading the stakes of each page, all with the same decimal mark.

use super::decimal::{self, Decimal, DecimalMark};
use super::page::{Page, Source};
use super::words::quoted;
use crate::Error;

/// The stake of every row of every page.
pub(super) fn read(
    sources: &[Source],
    given: Option<DecimalMark>,
    warnings: &mut Vec<String>,
) -> Result<Vec<Vec<Decimal>>, Error> {
    let shown: Vec<_> = sources.iter().map(|source| shown_mark(&source.page)).collect();
    let read_page = |(source, own): (&Source, &Option<DecimalMark>)| {
        let mark = source.page.usual_mark.map_or(DecimalMark::Point, |usual| {
            let alike = sources.iter().map(|other| other.page.usual_mark == Some(usual));
            let others = || alike.zip(&shown).find_map(|(alike, mark)| mark.filter(|_| alike));
            given.or(*own).or_else(others).unwrap_or_else(|| {
                warnings.extend(doubt(source, usual));
                usual
            })
        });
        let amounts = source.page.rows.iter().map(|row| {
            Decimal::parse(&row.stake, mark).map_err(|cause| {
                let stake = quoted(&row.stake);
                source.refuse(
                    row,
                    match &*row.stake {
                        "" => "there is no stake".to_owned(),
                        text if !decimal::fits(text, mark) && decimal::is_number(text) => {
                            format!(
                                "the stake {stake} {cause} where the decimal mark is a {}",
                                mark.name()
                            )
                        }
                        _ => format!("the stake {stake} {cause}"),
                    },
                )
            })
        });
        amounts.collect()
    };
    sources.iter().zip(&shown).map(read_page).collect()
}

/// The mark of the first number in a table that can be read with only one.
fn shown_mark(page: &Page) -> Option<DecimalMark> {
    let usual = page.usual_mark?;
    page.rows.iter().filter(|row| row.stake.contains(['.', ','])).find_map(|row| {
        match [usual, usual.other()].map(|mark| decimal::fits(&row.stake, mark)) {
            [true, false] => Some(usual),
            [false, true] => Some(usual.other()),
            _ => None,
        }
    })
}

/// Returns a warning if some number has a mark whose meaning was only guessed from convention.
fn doubt(source: &Source, usual: DecimalMark) -> Option<String> {
    let row = source.page.rows.iter().find(|row| row.stake.contains(['.', ',']))?;
    let doubt = format!(
        "{} is ambiguous, and the decimal mark is taken to be a {}; --decimal-mark settles that",
        quoted(&row.stake),
        usual.name()
    );
    Some(source.refuse(row, doubt).to_string())
}
