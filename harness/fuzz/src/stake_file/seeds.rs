//! Seeds: the string literals in the reader's own tests.

use std::{collections::BTreeSet, str::Chars};

use super::PAGE_BREAK;

const TESTS: [&str; 4] = [
    include_str!("../../../stake-file/src/tests/mod.rs"),
    include_str!("../../../stake-file/src/tests/documents.rs"),
    include_str!("../../../stake-file/src/tests/pages.rs"),
    include_str!("../../../stake-file/src/tests/tables.rs"),
];

/// The first corpus: each literal alone, and some also in UTF-16 and as two pages.
pub fn seeds() -> Vec<Vec<u8>> {
    let texts: BTreeSet<_> = TESTS.into_iter().flat_map(literals).map(filled).collect();
    assert!(texts.len() > 100, "the tests' literals are not found");
    let mut seeds = Vec::new();
    for (text, number) in texts.iter().zip(0..) {
        let bytes = text.as_bytes();
        seeds.push([&[0], bytes].concat());
        if number % 8 == 0 {
            seeds.push([&[0], bytes, &[PAGE_BREAK], bytes].concat());
            seeds.push(
                [0].into_iter().chain(text.encode_utf16().flat_map(u16::to_be_bytes)).collect(),
            );
        }
    }
    seeds
}

/// A template for `format!`, with a list of validators where it takes one.
fn filled(text: String) -> String {
    if !text.contains("{{") {
        return text;
    }
    let list = r#"[{"address":"a","power":"3"},{"address":"b","power":"5"}]"#;
    let text = text.replace("{{", "{").replace("}}", "}");
    ["{comet}", "{genesis}", "{cosmos}"].iter().fold(text, |text, hole| text.replace(hole, list))
}

/// Enough of a lexer for those files. What it gets wrong is only a poorer seed.
fn literals(mut source: &str) -> Vec<String> {
    let mut found = Vec::new();
    while let Some((before, rest)) = source.split_once('"') {
        if before.ends_with("r#") {
            let (text, after) = rest.split_once("\"#").unwrap_or((rest, ""));
            found.push(text.to_owned());
            source = after;
        } else {
            let mut chars = rest.chars();
            found.push(unescape(&mut chars));
            source = chars.as_str();
        }
    }
    found
}

/// Reads up to the closing quote.
fn unescape(chars: &mut Chars) -> String {
    let mut text = String::new();
    while let Some(next) = chars.next().filter(|next| *next != '"') {
        text.extend(match (next, (next == '\\').then(|| chars.next()).flatten()) {
            (_, Some('n')) => Some('\n'),
            (_, Some('r')) => Some('\r'),
            (_, Some('t')) => Some('\t'),
            (_, Some('u')) => {
                let digits: String = chars.skip(1).take_while(|digit| *digit != '}').collect();
                u32::from_str_radix(&digits, 16).ok().and_then(char::from_u32)
            }
            (_, Some('\n')) => {
                *chars = chars.as_str().trim_start().chars();
                None
            }
            (plain, escaped) => escaped.or(Some(plain)),
        });
    }
    text
}
