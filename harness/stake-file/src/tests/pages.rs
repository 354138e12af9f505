//! Several pages of one list.

use super::*;

/// A CometBFT page of four validators in all, from pairs as in `a=5 b=3`.
fn comet(height: u32, rows: &str) -> String {
    let row = |(address, power)| format!(r#"{{"address":"{address}","voting_power":"{power}"}}"#);
    let rows: Vec<_> = rows.split(' ').filter_map(|pair| pair.split_once('=')).map(row).collect();
    format!(r#"{{"block_height":"{height}","validators":[{}],"total":"4"}}"#, rows.join(","))
}

#[test]
fn pages_join_in_any_order_and_in_one_file() {
    let (one, two, all) = (comet(7, "a=4 b=3"), comet(7, "c=2 d=1"), "a=4 b=3 c=2 d=1");
    gives(&[&two, &comet(7, ""), &one], all, &[]);
    gives(&[&format!("{one}\n{two}")], all, &[]);
    gives(&[&format!("[{one},{two}]")], all, &[]);
    gives(&["name,stake\na,4\nb,3\n\u{feff}name,stake\nc,2\n", "d,1\n"], all, &[]);
    refuses(&[&format!(r#"{one} {{"error":"too many requests"}}"#)], "too many requests");
}

#[test]
fn a_missing_page_is_noticed_even_if_another_is_repeated() {
    let one = comet(7, "a=4 b=3");
    gives(&[&one], "a=4 b=3", &["2 of 4 validators"]);
    gives(&[&one, &one], "a=4 b=3", &["page2: the page repeats", "2 of 4 validators"]);
    gives(&[&comet(7, "a=4 b=0 c=0 d=0")], "a=4", &[]);

    let cosmos = |name: &str, next: &str| {
        format!(
            r#"{{"validators":[{{"operator_address":"{name}","tokens":"1"}}],"pagination":{{"next_key":{next},"total":"0"}}}}"#
        )
    };
    gives(&[&cosmos("a", r#""FA==""#)], "a=1", &["more follow"]);
    gives(&[&cosmos("b", "null"), &cosmos("a", r#""FA==""#)], "b=1 a=1", &[]);
}

#[test]
fn an_address_counts_once_and_a_name_each_time() {
    let warnings = ["different heights: 7, 8", "have 1 of its validators, 1 with another stake"];
    gives(&[&comet(7, "a=4 b=3"), &comet(8, "b=9 c=2 d=1")], "a=4 b=3 c=2 d=1", &warnings);
    gives(&[&comet(7, "a=4 a=4 a=2 a=1")], "a=4 a=4 a=2 a=1", &[]);
    gives(&["a,4\nb,3", "b,3\na,1"], "a=4 b=3 b=3 a=1", &["name and stake of 1"]);
    gives(&["a,4\nb,3", "a,4.0\nb,3"], "a=4 b=3", &["counts once"]);
    gives(&["4\n3", "4\n3"], "v1=4 v3=4 v2=3 v4=3", &["count again"]);
}

#[test]
fn a_file_that_is_given_twice_counts_once() {
    let folder = tempfile::tempdir().unwrap();
    let paths = [folder.path().join("list"), folder.path().join("./list")];
    std::fs::write(&paths[0], "4\n3\n").unwrap();
    let file = StakeFile::read_pages(&paths, &StakeHints::default()).unwrap();
    assert_eq!((file.validators.len(), file.warnings.len()), (2, 1));
}

#[test]
fn only_a_page_without_rows_passes_for_empty() {
    gives(&["a,4", "name,stake\n,\n"], "a=4", &[]);
    refuses(&["a,4", "name,stake\n\"b,3\nc,2\n"], "page2: row 2");
    refuses(&["a,4", &format!("name,stake{}b,3", "\n".repeat(300_000))], "too far below");
}

#[test]
fn pages_share_one_unit() {
    gives(&["a,4\nb,0.5", "name;stake\nc;0,125"], "a=4 b=0.5 c=0.125", &[]);
    gives(&["a\t1,500", "b\t0,25"], "a=1.5 b=0.25", &[]);
    gives(&["name,tokens\na,4", "name,power\nb,3"], "a=4 b=3", &["stake columns differ"]);
    refuses(&[&comet(7, "a=4"), "b,3"], "pages must have one shape");
    refuses(&[&comet(7, "a=4"), r#"[{"tokens":"3"}]"#], "pages must have one shape");
    refuses(&["a,1e-20", "b,1\nc,1e20"], "page2: row 2: overflow");
}
