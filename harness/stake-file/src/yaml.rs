//! YAML, rewritten as JSON with every scalar a string, so that no number meets a float.

use saphyr_parser::{Event, Parser, ScalarStyle};

/// The limit is lower than for other files, since the parser can use a hundred times as much memory as its input.
const MAX_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 64;

/// A list or a mapping that has not ended yet.
struct Open {
    mapping: bool,
    /// Its items, or its keys and values, so far.
    nodes: usize,
}

/// One JSON value for each document that is not empty. Aliases are refused and never expanded.
pub(super) fn to_json(text: &str) -> Result<String, String> {
    if text.len() > MAX_BYTES {
        return Err(format!("the file is over the limit of {} MiB for YAML", MAX_BYTES >> 20));
    }
    let (mut json, mut open) = (String::new(), Vec::<Open>::new());
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|cause| format!("not valid YAML: {cause}"))?;
        let refuse = |reason: &str| Err(format!("line {}: {reason}", span.start.line()));
        match event {
            Event::Scalar(text, style, ..) => {
                let key = begin(&mut json, &mut open);
                let null = matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                if key || !null || style != ScalarStyle::Plain {
                    json += &serde_json::Value::from(text).to_string();
                } else if !open.is_empty() {
                    json += "null";
                }
            }
            Event::SequenceStart(..) | Event::MappingStart(..) => {
                if begin(&mut json, &mut open) {
                    return refuse("a key must be text");
                }
                if open.len() == MAX_DEPTH {
                    return refuse(&format!("nested over the limit of {MAX_DEPTH} deep"));
                }
                let mapping = matches!(event, Event::MappingStart(..));
                json.push(if mapping { '{' } else { '[' });
                open.push(Open { mapping, nodes: 0 });
            }
            Event::SequenceEnd | Event::MappingEnd => {
                json.extend(open.pop().map(|ended| if ended.mapping { '}' } else { ']' }));
            }
            Event::Alias(_) => return refuse("YAML aliases are not read; write the value out"),
            _ => {}
        }
    }
    Ok(json)
}

/// Writes what goes before the next node, and tells whether that node is a key.
fn begin(json: &mut String, open: &mut [Open]) -> bool {
    let Some(parent) = open.last_mut() else { return false };
    let key = parent.mapping && parent.nodes.is_multiple_of(2);
    if parent.nodes > 0 {
        json.push(if parent.mapping && !key { ':' } else { ',' });
    }
    parent.nodes += 1;
    key
}
