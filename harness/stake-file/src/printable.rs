//! Text from outside, made fit for a terminal or a page.

/// Replaces every character that could steer a terminal, break the line, reverse its direction or hide in it.
///
/// The two zero-width joiners stay, since several scripts cannot be written without them.
pub fn printable(text: &str) -> String {
    let safe = |c: char| match c {
        _ if c.is_whitespace() => ' ',
        // Marks, embeddings, overrides and isolates of direction.
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        // Spaces without width, invisible operators, shaping controls, annotations and tags.
        | '\u{180e}' | '\u{200b}' | '\u{feff}' | '\u{2060}'..='\u{2064}' | '\u{206a}'..='\u{206f}'
        | '\u{fff9}'..='\u{fffb}' | '\u{e0000}'..='\u{e007f}' => char::REPLACEMENT_CHARACTER,
        _ if c.is_control() => char::REPLACEMENT_CHARACTER,
        _ => c,
    };
    text.chars().map(safe).collect()
}

/// Like [`printable`], but keeps the line breaks.
pub fn printable_lines(text: &str) -> String {
    text.split('\n').map(printable).collect::<Vec<_>>().join("\n")
}

/// Like [`printable`], and also cuts the text to a length that any address fits in.
pub fn short(text: &str) -> String {
    match text.char_indices().nth(100) {
        Some((end, _)) => printable(&text[..end]) + "…",
        None => printable(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_are_replaced_and_writing_stays() {
        for control in "\0\x07\x08\x1b\x7f\u{9b}\u{202e}\u{2067}\u{200b}\u{feff}\u{e0041}".chars() {
            assert_eq!(printable(&format!("a{control}b")), "a\u{fffd}b", "{control:?}");
        }
        assert_eq!(printable("a\r\n\t\u{85}\u{2028}b"), "a     b");
        assert_eq!(printable_lines("a\r\nb\x1b\n"), "a \nb\u{fffd}\n");
        let writing = "Bob's \"Zoe\u{308}\" \\ <東京> שלום می\u{200c}شود 👩\u{200d}🚀";
        assert_eq!(printable(writing), writing);
    }
}
