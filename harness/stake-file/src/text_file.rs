//! Reads a text file in whichever encoding it was saved, up to a limit on its size. Stake files and scenarios are
//! both read this way.

use std::{fs, fs::File, io::Read, path::Path};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Error;

const MAX_BYTES: u64 = 64 << 20;
/// How much of a file is looked at to tell its encoding.
const SAMPLE_BYTES: usize = 64 << 10;

/// The text of a file, without its byte-order mark.
pub fn read(path: &Path) -> Result<String, Error> {
    read_with_guess(path).map(|(text, _)| text)
}

/// Like [`read`], and also returns the name of the code page if the file is not Unicode and one had to be guessed.
pub(crate) fn read_with_guess(path: &Path) -> Result<(String, Option<&'static str>), Error> {
    bytes(path).and_then(|bytes| decode(&bytes)).map_err(|reason| Error::file(path, reason))
}

fn bytes(path: &Path) -> Result<Vec<u8>, String> {
    let too_large = || format!("the file is over the limit of {} MiB", MAX_BYTES >> 20);

    match fs::metadata(path).map_err(|cause| cause.to_string())? {
        found if found.is_dir() => return Err("this is a directory, not a file".into()),

        found if found.len() > MAX_BYTES => return Err(too_large()),
        _ => {}
    }
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    match read.map_err(|cause| cause.to_string())? as u64 {
        ..=MAX_BYTES => Ok(bytes),
        _ => Err(too_large()),
    }
}

fn decode(bytes: &[u8]) -> Result<(String, Option<&'static str>), String> {
    match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err("this is a workbook or an archive; save or unpack it as text".into());
        }
        [0x1f, 0x8b, ..] => return Err("the file is compressed; unpack it".into()),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("the file is UTF-32; save it as UTF-8".into());
        }
        _ => {}
    }
    let marked = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let known = marked.or_else(|| unmarked_utf16(bytes));
    let known = known.or_else(|| str::from_utf8(bytes).is_ok().then_some(UTF_8));
    let mended = known.is_none().then(|| with_stray_bytes(bytes)).flatten();
    let (encoding, (text, damaged)) = match mended {
        Some(text) => (WINDOWS_1252, (text.into(), false)),
        None => {
            let encoding = known.unwrap_or_else(|| code_page(bytes));
            (encoding, encoding.decode_without_bom_handling(bytes))
        }
    };
    if text.contains('\0') {
        return Err("the file is not text: it holds a NUL".into());
    }
    if damaged {
        let line = text.chars().take_while(|c| *c != '\u{fffd}').filter(|c| *c == '\n').count() + 1;
        return Err(format!(
            "line {line} is not valid {}; save the file as UTF-8",
            encoding.name()
        ));
    }
    Ok((text.trim_start_matches('\u{feff}').to_owned(), known.is_none().then(|| encoding.name())))
}

/// Every format read here is largely ASCII, whose zero bytes give away UTF-16 and its order.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let (pairs, _) = bytes[..bytes.len().min(SAMPLE_BYTES)].as_chunks::<2>();
    let zeros = |side: usize| pairs.iter().filter(|pair| pair[side] == 0).count();
    let (count, encoding) =
        if zeros(0) > zeros(1) { (zeros(0), UTF_16BE) } else { (zeros(1), UTF_16LE) };
    (count * 3 > pairs.len()).then_some(encoding)
}

/// The text, if it is mostly UTF-8 and someone has edited it as Windows-1252.
fn with_stray_bytes(bytes: &[u8]) -> Option<String> {
    let (mut sound, mut stray) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        sound += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        stray += chunk.invalid().len();
    }
    let parts = bytes.utf8_chunks().flat_map(|chunk| {
        [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0]
    });
    (sound > stray).then(|| parts.collect())
}

/// The likeliest Windows code page. All agree on digits, so a wrong guess garbles only words.
fn code_page(bytes: &[u8]) -> &'static Encoding {
    let rest = &bytes[Encoding::ascii_valid_up_to(bytes).saturating_sub(16)..];
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&rest[..rest.len().min(SAMPLE_BYTES)], rest.len() <= SAMPLE_BYTES);
    let guess = detector.guess(None, Utf8Detection::Deny);
    // The DOS and KOI8 pages would take the no-break space in a number for a letter.
    if guess.is_single_byte() && !guess.name().starts_with("windows") {
        WINDOWS_1252
    } else {
        guess
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::{SHIFT_JIS, WINDOWS_1251};

    use super::*;

    #[test]
    fn unicode_is_told_with_or_without_a_mark() {
        let text = "名前,stake\nZoë,5\n";
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect();
            for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), marked.into_bytes()] {
                assert_eq!(decode(&bytes), Ok((text.to_owned(), None)));
            }
        }
    }

    #[test]
    fn a_code_page_is_guessed_and_named() {
        for (encoding, text) in [
            (WINDOWS_1252, "Société Générale;1\u{a0}500\n"),
            (WINDOWS_1252, "1\u{a0}500\n2\u{a0}000\u{a0}000\n"),
            (WINDOWS_1251, "Московский валидатор;5\n"),
            // The second byte of ソ is a backslash.
            (SHIFT_JIS, r#"{"name":"東京のバリデータ・ソ"}"#),
        ] {
            let decoded = decode(&encoding.encode(text).0);
            assert_eq!(decoded, Ok((text.to_owned(), Some(encoding.name()))));
        }
        let edited = decode(&["Zoë Müller Ren".as_bytes(), b"\xe9"].concat());
        assert_eq!(edited, Ok(("Zoë Müller René".to_owned(), Some("windows-1252"))));
    }

    #[test]
    fn what_is_not_text_is_refused() {
        for (bytes, cause) in [
            (&b"PK\x03\x04rest"[..], "workbook"),
            (b"\x1f\x8b\x08", "compressed"),
            (b"\xff\xfe\0\x005\0\0\0", "UTF-32"),
            (b"\0\0\0\0", "not text"),
            (b"\xff\xfe5\0\n\x006", "line 2 is not valid UTF-16LE"),
        ] {
            let reason = decode(bytes).unwrap_err();
            assert!(reason.contains(cause), "{reason}");
        }
    }

    #[test]
    fn nothing_past_the_limit_is_read() {
        let folder = tempfile::tempdir().unwrap();
        let refusal = |path: &Path| read(path).unwrap_err().to_string();
        assert!(refusal(folder.path()).contains("directory"));

        let large = folder.path().join("large");
        File::create(&large).unwrap().set_len(MAX_BYTES + 1).unwrap();
        assert!(refusal(&large).contains("64 MiB"));

        if cfg!(unix) {
            assert!(refusal(Path::new("/dev/zero")).contains("64 MiB"));
        }
    }
}
