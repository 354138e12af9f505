//! Telling from its content how a file is written.

/// How many lines are looked at.
const SAMPLE_LINES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Syntax {
    Empty,
    Json,
    Yaml,
    Toml,
    Markup,
    Table,
}

impl Syntax {
    /// YAML and TOML go by most of the lines, since a table's title can look like either.
    pub fn of(text: &str) -> Self {
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let lines: Vec<_> = lines.take(SAMPLE_LINES).collect();
        let Some(first) = lines.first() else { return Self::Empty };
        let uncommented = || lines.iter().filter(|line| !line.starts_with('#'));
        let mostly = |test: fn(&str) -> bool| {
            uncommented().filter(|line| test(line)).count() * 2 > uncommented().count()
        };
        let opens_list =
            first.strip_prefix('[').is_some_and(|rest| !rest.starts_with(char::is_alphabetic));
        if first.starts_with('{') || opens_list {
            Self::Json
        } else if first.starts_with('<') && lines.last().is_some_and(|last| last.ends_with('>')) {
            Self::Markup
        } else if mostly(is_yaml) {
            Self::Yaml
        } else if mostly(is_toml) {
            Self::Toml
        } else {
            Self::Table
        }
    }
}

fn is_key(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "_-@'\"".contains(c))
}

fn is_yaml(line: &str) -> bool {
    let key = line.split_once(": ").map(|(key, _)| key).or_else(|| line.strip_suffix(':'));
    line.starts_with("- ") || line == "---" || key.is_some_and(is_key)
}

fn is_toml(line: &str) -> bool {
    let table = || line.strip_prefix('[')?.strip_suffix(']');
    line.split_once('=').map(|(key, _)| key.trim_end()).or_else(table).is_some_and(is_key)
}

/// With Unix line ends, and without what copying and joining files leaves: a code fence, a
/// `//` comment on top, the byte-order marks of later files, and DOS's end of file. Every line keeps
/// its number.
pub(super) fn tidy(text: &str) -> String {
    let mut text = text.trim_end_matches('\u{1a}').to_owned();
    // A carriage return is doubled where Windows translates line ends twice.
    for (odd, plain) in [("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\u{feff}", "")] {
        if text.contains(odd) {
            text = text.replace(odd, plain);
        }
    }
    let fenced = || {
        let inside = text.strip_prefix("```")?.trim_end().strip_suffix("```")?;
        Some(inside[inside.find('\n')?..].to_owned())
    };
    let mut text = fenced().unwrap_or(text);
    let comments = text.split_inclusive('\n').take_while(|line| line.starts_with("//"));
    let (lines, end) = comments.fold((0, 0), |(lines, end), line| (lines + 1, end + line.len()));
    text.replace_range(..end, &"\n".repeat(lines));
    text
}
