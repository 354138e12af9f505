//! Tests of the library and of the command.

mod broken;
mod browser;
mod command;
mod dust;
mod flood;
mod forks;
mod formats;
mod names;
mod public_data;
mod relaunch;
mod report;
mod rules;
mod simulation;
mod stake_command;
mod tactics;

use std::process::Command;

use serde_json::Value;

const PROTOCOLS: [&str; 2] = ["tendermint", "pbft"];

struct Ran {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

/// Runs `pos-harness` with these words, and then with `paths`, which may hold spaces.
fn harness(words: &str, paths: &[&std::path::Path]) -> Ran {
    let output = Command::new(env!("CARGO_BIN_EXE_pos-harness"))
        .args(words.split_whitespace())
        .args(paths)
        .output();
    let output = output.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

impl Ran {
    /// The JSON of a command that succeeded.
    #[track_caller]
    fn json(&self) -> Value {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    /// The JSON of a run that passed, and finalized all of the transactions that it had.
    #[track_caller]
    fn passed(&self) -> Value {
        let report = self.json();
        assert_eq!((&report["ok"], &report["finalized"]), (&true.into(), &report["submitted"]));
        assert!(report["submitted"].as_u64() > Some(0));
        report
    }

    #[track_caller]
    fn refused(&self, cause: &str) {
        assert_eq!((self.code, &*self.stdout), (Some(2), ""), "{}", self.stderr);
        assert!(self.stderr.contains(cause), "{cause:?} is not in: {}", self.stderr);
    }
}
