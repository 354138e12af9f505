//! Reading a text file as people save it.

use std::{fs::File, io::Read, path::Path};

use crate::InputError;

const MOST_BYTES: u64 = 64 << 20;

/// The text of a UTF-8 or UTF-16 file, without its byte-order mark.
pub(crate) fn read(path: &Path) -> Result<String, InputError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| InputError::file(path, cause))? as u64 > MOST_BYTES {
        return Err(InputError::file(
            path,
            format!("the file is over the limit of {} MiB", MOST_BYTES >> 20),
        ));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>())
            .ok()
            .filter(|_| odd.is_empty())
    };
    // Every format read here starts with an ASCII character, which gives away UTF-16 without a mark.
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    let text =
        text.ok_or_else(|| InputError::file(path, "the file is not UTF-8 or UTF-16 text"))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}
