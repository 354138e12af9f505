//! Files in, validators out.

mod documents;
mod pages;
mod tables;

use super::{DecimalMark, StakeFile, StakeHints};

/// Reads these texts as the pages of one list.
fn read_with(hints: &StakeHints, texts: &[&str]) -> Result<StakeFile, String> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (1..=texts.len()).map(|n| folder.path().join(format!("page{n}"))).collect();
    paths.iter().zip(texts).for_each(|(path, text)| std::fs::write(path, text).unwrap());
    StakeFile::read_pages(&paths, hints).map_err(|error| error.to_string())
}

fn column(column: &str) -> StakeHints {
    StakeHints { stake_column: Some(column.into()), ..StakeHints::default() }
}

fn mark(mark: DecimalMark) -> StakeHints {
    StakeHints { decimal_mark: Some(mark), ..StakeHints::default() }
}

/// `expected` is as in `a=5 b=2.5`. Each of `warnings` is part of one warning, and there is no other.
#[track_caller]
fn gives_with(hints: &StakeHints, texts: &[&str], expected: &str, warnings: &[&str]) {
    let file = read_with(hints, texts).unwrap_or_else(|error| panic!("{texts:?}: {error}"));
    let show = |(name, stake): &(String, _)| format!("{name}={}", file.in_file_units(*stake));
    let found: Vec<_> = file.validators.iter().map(show).collect();
    assert_eq!(found.join(" "), expected, "{texts:?}");
    let warned = file.warnings.iter().zip(warnings).all(|(found, part)| found.contains(part));
    assert!(warned && file.warnings.len() == warnings.len(), "{texts:?}: {:?}", file.warnings);
}

#[track_caller]
fn gives(texts: &[&str], expected: &str, warnings: &[&str]) {
    gives_with(&StakeHints::default(), texts, expected, warnings);
}

#[track_caller]
fn refuses(texts: &[&str], cause: &str) {
    match read_with(&StakeHints::default(), texts) {
        Ok(file) => panic!("{cause:?} was expected, and not {:?}", file.validators.first()),
        Err(error) => assert!(error.contains(cause), "{cause:?} is not in: {error}"),
    }
}

#[test]
fn decimals_are_scaled_by_the_least_power_of_ten() {
    let file = read_with(&StakeHints::default(), &["1.500\n2e3\n0.000000\n0.25\n"]).unwrap();
    let stakes: Vec<_> = file.validators.iter().map(|(_, stake)| stake.0).collect();
    assert_eq!((stakes, file.decimals), (vec![200_000, 150, 25], 2));
    refuses(&["1e-18\n1e24\n"], "row 2: overflow");
    refuses(&["2e38\n1\n2e38\n"], "row 3: overflow");
}

#[test]
fn nothing_from_a_file_can_steer_a_terminal() {
    let json = r#"[{"name": "a\u001b[2J\u009b\u202e\nb", "stake": 1}]"#;
    gives(&[json], "a\u{fffd}[2J\u{fffd}\u{fffd} b=1", &[]);
    gives(&["\u{1b}title\n5\n6"], "v2=6 v1=5", &["`\u{fffd}title`"]);
    for text in [
        "name,stake\na,\u{1b}[2J",
        "\u{1b}stake,power\n1,2",
        r#"{"error": "\u001b[2J"}"#,
        r#"[{"\u001b": 1}]"#,
        r#"[{"tokens": 1, "status": "\u001b"}]"#,
    ] {
        let error = read_with(&StakeHints::default(), &[text]).unwrap_err();
        assert!(error.contains('\u{fffd}') && !error.contains(char::is_control), "{error:?}");
    }
}

#[test]
fn what_is_past_a_limit_is_refused() {
    let deep = |open: &str, close: &str| open.repeat(100_000) + &close.repeat(100_000);
    let fields: String = (0..1001).map(|n| format!(r#""{n}":1,"#)).collect();
    for (text, cause) in [
        (deep("[", "]"), "validator 1: this is a list"),
        (deep("[", ""), "cut short"),
        (deep(r#"{"result":"#, "}").replace(":}", ":1}"), "no list of validators"),
        (deep("- ", "") + "1", "64 deep"),
        ("a: &a [1, 1]\nb: &b [*a, *a]\nvalidators: [*b, *b]".into(), "line 2: YAML aliases"),
        ("- 1\n".repeat(1 << 21), "4 MiB"),
        (format!(r#"[{{{fields}"stake":1}}]"#), "over 1000 fields"),
        (format!("[{}1]", "1,".repeat(1_000_000)), "1000000 rows"),
        ("1\n".repeat(1_000_001), "1000000 rows"),
        (format!("name,stake\na,1\n{}", ",".repeat(2000)), "row 3: over the limit of 1000 columns"),
        (format!("1\n{}", "9".repeat(70_000)), "row 2: over the limit of 64 KiB"),
        ("[]".repeat(1001), "1000 pages"),
        ("1\n1e999999999".into(), "row 2: the stake `1e999999999` is too large"),
    ] {
        refuses(&[&text], cause);
    }
}
