//! `--report`, as text. `browser` looks at what a browser makes of it.

use std::{fs, path::Path};

use serde_json::Value;

use crate::{Ran, harness};

/// Runs a command with a report, and then with `paths`.
pub fn with_page(words: &str, paths: &[&Path]) -> (Ran, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("report.html");
    let ran = harness(words, &[paths, &[Path::new("--report"), &path]].concat());
    let page = fs::read_to_string(path).unwrap_or_else(|_| panic!("no page: {}", ran.stderr));
    (ran, page)
}

fn count(page: &str, text: &str) -> u64 {
    page.matches(text).count() as u64
}

#[test]
fn a_page_changes_nothing_of_a_simulation_and_shows_its_faults() {
    let words = "sim --validators 4 --gst 20s --crashes --seed 3 --trace --json";
    let (plain, (ran, page)) = (harness(words, &[]), with_page(words, &[]));
    assert_eq!(ran.stdout, plain.stdout);
    let added = ran.stderr.strip_prefix(&plain.stderr).expect("the traces are the same");
    assert!(added.starts_with("note: the report of seed 3 is in ") && added.lines().count() == 1);
    assert!(page == with_page(words, &[]).1);

    let report = ran.passed();
    assert_eq!(count(&page, "<circle"), report["finalized"]);
    assert_eq!(count(&page, "<g class=\"epoch") - 1, report["epochs"]);
    for part in [
        &format!(">{} crashes at ", report["simulated"]["crashes"]),
        "GST at 20.0 s",
        "class=\"partition\"",
        "class=\"join\"",
        "class=\"leave\"",
        "<b>ok</b><span>every transaction is final within 2Δ + 2ℓ",
    ] {
        assert!(page.contains(part), "{part}");
    }
    for part in ["not checked", "FAILED", "id=\"forks\"", "<script", "src=", "url(", "://"] {
        assert!(!page.contains(part), "{part}");
    }
}

#[test]
fn a_fork_is_shown_with_its_guilty_and_any_recovery() {
    for (flags, recovers) in [("", false), ("--eaac", true)] {
        let words = format!("sim --validators 4 --attack fork --faulty 0.5 {flags} --json");
        let (ran, page) = with_page(&words, &[]);
        let (_, section) = page.split_once("<section id=\"forks\">").unwrap();
        let (section, _) = section.split_once("</section>").unwrap();
        // Which epoch the twins manage to fork depends on the run, so the page must agree with the run's notes.
        let forked =
            (1..=3).find(|epoch| ran.stderr.contains(&format!("epoch {epoch} forked"))).unwrap();
        assert!(
            section.contains(&format!("Epoch {forked} forked"))
                && section.contains("with 50.0% of")
        );
        let guilty = ran.json()["guilty"].as_array().unwrap().clone();
        assert_eq!((guilty.len(), count(section, "<bdi")), (2, 2));
        for name in guilty.iter().filter_map(Value::as_str) {
            assert!(section.contains(&format!("guilty\">{name}</bdi>")), "{section}");
        }
        assert!(page.contains("fork at "));
        // The twins fork this chain before the split that is planned, and without EAAC the run ends there.
        for part in
            ["attack's split", "slashed 2 validators", "recovery at ", &format!("{forked}, undone")]
        {
            assert_eq!(page.contains(part), recovers, "{part}");
        }
    }
}

#[test]
fn threads_write_a_page_beside_their_export() {
    let folder = tempfile::tempdir().unwrap();
    let (out, path) = (folder.path().join("out"), folder.path().join("out/report.html"));
    let words = "run --validators 4 --epochs 2 --epoch-length 200ms --rate 50 --json --out";
    let report = harness(words, &[&out, Path::new("--report"), &path]).passed();
    let page = fs::read_to_string(path).unwrap();
    assert_eq!(count(&page, "<g class=\"epoch") - 1, report["epochs"]);
    assert!(page.contains("final after") && page.contains("not checked in this run"));
    assert!(page.contains("on threads") && !page.contains("GST"));
}

#[test]
fn a_failed_run_has_its_page_with_what_never_became_final() {
    let (ran, page) = with_page("sim --validators 4 --faulty 0.5 --json", &[]);
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!((ran.code, &report["finalized"]), (Some(1), &0.into()));
    assert_eq!(count(&page, "not final after"), report["submitted"]);
    assert_eq!(count(&page, "<b>FAILED</b>"), 2);
    assert!(page.contains("stalled in epoch 1") && page.contains("checks failed"));
    assert!(ran.stderr.contains("reproduce with") && !ran.stderr.contains("--report"));
}

#[test]
fn a_sweep_has_the_page_of_its_first_failure_or_else_of_its_first_seed() {
    let words = "sim --epochs 1 --faulty 0.36 --churn none --json";
    let (ran, page) = with_page(&format!("{words} --seeds 0..8"), &[]);
    let failed = serde_json::from_str::<Value>(&ran.stdout).unwrap()["failed_seeds"][0].clone();
    assert!(ran.code == Some(1) && failed.as_u64() > Some(0), "{}", ran.stdout);
    assert!(page == with_page(&format!("{words} --seed {failed}"), &[]).1);

    let (ran, page) = with_page("sim --validators 1 --seeds 5..7", &[]);
    assert!(ran.code == Some(0) && page.contains("simulated with seed 5"));
}

#[test]
fn a_path_is_refused_before_the_run_and_only_a_report_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let [page, other, nowhere] = ["page", "other", "no/page"].map(|name| folder.path().join(name));
    fs::write(&other, "<!DOCTYPE html>mine").unwrap();
    for command in ["run", "sim", "sim --seeds 0..2"] {
        for (path, cause) in
            [(&*nowhere, "cannot write"), (folder.path(), "directory"), (&other, "is no report")]
        {
            let ran = harness(&format!("{command} --report"), &[path]);
            ran.refused(cause);
            assert!(ran.stderr.starts_with("error: --report: "), "{}", ran.stderr);
        }
    }
    assert_eq!(fs::read_to_string(other).unwrap(), "<!DOCTYPE html>mine");

    let bad_input = || harness("sim --attack hammer --report", &[&page]).refused("--attack");
    bad_input();
    assert!(!page.exists());
    for seed in [1, 2] {
        harness(&format!("sim --validators 1 --seed {seed} --json --report"), &[&page]).passed();
        bad_input();
        assert!(fs::read_to_string(&page).unwrap().contains(&format!("with seed {seed}")));
    }
}

/// Names that try to leave an element, an attribute or a comment, each with a tag that no page has.
pub const HOSTILE: [&str; 5] = [
    "<script>document.title=1</script>",
    "</title></svg><img src=x>",
    "\"'><iframe onload=x>",
    "]]>--></style><embed>",
    "&lt;\u{202e}<object>",
];

/// The page of a run in which they fork, crash, leave and are slashed.
pub fn hostile_page() -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("stake.json");
    let rows = HOSTILE.map(|name| serde_json::json!({"address": name, "voting_power": "1000"}));
    fs::write(&path, serde_json::json!({"validators": rows}).to_string()).unwrap();
    let words = "sim --attack fork --faulty 0.6 --eaac --gst 5s --crashes --json --stake";
    let (ran, page) = with_page(words, &[&path]);
    assert!(ran.json()["recoveries"].as_u64() > Some(0));
    page
}

#[test]
fn names_are_escaped() {
    let page = hostile_page();
    for raw in ["<script", "<img", "<iframe", "<embed", "<object", "\u{202e}"] {
        assert!(!page.contains(raw), "{raw}");
    }
    for escaped in ["&lt;/title&gt;&lt;/svg&gt;&lt;img src=x&gt;", "&amp;lt;\u{fffd}&lt;object"] {
        assert!(page.contains(escaped), "{escaped}");
    }
}
