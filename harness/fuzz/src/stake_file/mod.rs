//! Stake files, in any shape and encoding.
//!
//! An input is a byte that picks the hints, and then the pages with a form feed between each two.

mod seeds;

use std::{env, fs, path::PathBuf, process};

pub use seeds::seeds;
use stake_file::{DecimalMark, StakeFile, StakeHints};

const PAGE_BREAK: u8 = 0x0c;
const MAX_PAGES: usize = 4;
const COLUMNS: [Option<&str>; 8] =
    [None, None, Some("1"), Some("2"), Some("stake"), Some("voting_power"), Some("0"), Some("")];
const MARKS: [Option<DecimalMark>; 4] =
    [None, None, Some(DecimalMark::Point), Some(DecimalMark::Comma)];

/// Reads the pages in an input, and checks what is promised of the result.
pub fn run(input: &[u8]) {
    let [choice, pages @ ..] = input else { return };
    let mut hints = StakeHints::default();
    hints.stake_column = COLUMNS[usize::from(choice % 8)].map(str::to_owned);
    hints.decimal_mark = MARKS[usize::from(choice / 8 % 4)];
    let pages: Vec<_> = pages.splitn(MAX_PAGES, |byte| *byte == PAGE_BREAK).collect();
    match read(&pages, &hints) {
        Ok(file) => {
            check_promises(&file);
            check_exact(&file);
            check_saved_on_windows(&file, &pages, &hints);
        }
        Err(error) => assert!(is_printable(&error), "{error:?}"),
    }
}

fn read(pages: &[impl AsRef<[u8]>], hints: &StakeHints) -> Result<StakeFile, String> {
    let path = |page| env::temp_dir().join(format!("pos-fuzz-{}-{page}", process::id()));
    let paths: Vec<PathBuf> = (0..pages.len()).map(path).collect();
    for (path, page) in paths.iter().zip(pages) {
        fs::write(path, page).expect("the temporary folder is writable");
    }
    let file = StakeFile::read_pages(&paths, hints);
    paths.iter().for_each(|path| fs::remove_file(path).expect("it was just written"));
    file.map_err(|error| error.to_string())
}

fn is_printable(text: &str) -> bool {
    !text.contains(|c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}'))
}

fn check_promises(file: &StakeFile) {
    let stakes = || file.validators.iter().map(|(_, stake)| stake.0);
    assert!(stakes().rev().is_sorted() && stakes().min() > Some(0), "{file:?}");
    assert!(stakes().try_fold(0, u128::checked_add).is_some(), "the total overflows: {file:?}");
    let least = file.decimals == 0 || stakes().any(|stake| stake % 10 != 0);
    assert!(least && file.decimals <= 38, "{file:?}");
    for (name, _) in &file.validators {
        assert!(is_printable(name) && (1..=101).contains(&name.chars().count()), "{name:?}");
    }
    assert!(file.warnings.iter().all(|warning| is_printable(warning)), "{:?}", file.warnings);
}

/// The stakes, as they are printed, read back as the same numbers.
fn check_exact(file: &StakeFile) {
    let printed: Vec<_> = file.validators.iter().map(|(_, it)| file.in_file_units(*it)).collect();
    let again = read(&[format!("[{}]", printed.join(","))], &StakeHints::default());
    let numbers = |it: &StakeFile| {
        (it.decimals, it.validators.iter().map(|(_, stake)| *stake).collect::<Vec<_>>())
    };
    assert_eq!(again.as_ref().map(numbers), Ok(numbers(file)));
}

/// Plain UTF-8 gives the same when it is saved as UTF-16 with Windows's line ends.
fn check_saved_on_windows(file: &StakeFile, pages: &[&[u8]], hints: &StakeHints) {
    let save = |page: &&[u8]| {
        let text = str::from_utf8(page).ok().filter(|text| !text.contains(['\r', '\0']))?;
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        Some(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
    };
    if let Some(saved) = pages.iter().map(save).collect::<Option<Vec<_>>>() {
        assert_eq!(read(&saved, hints).as_ref(), Ok(file));
    }
}
