//! Finds the syncs in the crate's source, so that a new one cannot go untested.

use std::collections::BTreeSet;
use std::{fs, path::Path};

/// A file, relative to `src/`, and the number of a line in it.
pub type Line = (String, u32);

/// The lines that call a function with `fsync` in its name, other than to pass on their caller's sync.
pub fn sync_calls() -> BTreeSet<Line> {
    let mut calls = BTreeSet::new();
    for (file, text) in sources() {
        let mut previous = "";
        let mut tracks_caller = false;
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.split(' ').take(3).any(|word| word == "fn") && !line.starts_with("//") {
                tracks_caller = previous == "#[track_caller]";
            } else if line.contains("fsync") && !line.starts_with("//") && !tracks_caller {
                calls.insert((file.clone(), number));
            }
            previous = line;
        }
    }
    calls
}

/// The files that could write or sync behind the back of the file layer.
pub fn files_that_bypass_the_layer() -> Vec<String> {
    let calls = [
        "sync_all",
        "sync_data(",
        "fdatasync",
        "OpenOptions",
        " File::create",
        "::File::create",
        "fs::write",
        "fs::rename",
    ];
    let bypasses = |text: &str| {
        let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with("fn "));
        lines.any(|line| !line.starts_with("//") && calls.iter().any(|call| line.contains(call)))
    };
    sources().into_iter().filter(|(_, text)| bypasses(text)).map(|(file, _)| file).collect()
}

/// The name and the text of each source file, without tests and without the two file systems.
fn sources() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut paths = vec![root.clone()];
    let mut sources = Vec::new();
    while let Some(path) = paths.pop() {
        if ["tests", "tests.rs", "files/real.rs", "files/simulated"]
            .iter()
            .any(|it| path.ends_with(it))
        {
            continue;
        }
        if path.is_dir() {
            paths.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            sources.push((path.strip_prefix(&root).unwrap().display().to_string(), code.into()));
        }
    }
    sources
}
