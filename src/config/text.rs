//! Reads settings files as editors save them.

use std::io::{self, ErrorKind};
use std::path::Path;

/// The text of a file in UTF-8 or in UTF-16 with a byte-order mark, with `\n` for every kind of line end.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    decode(&std::fs::read(path)?).map_err(|reason| io::Error::new(ErrorKind::InvalidData, reason))
}

pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // A legacy code page does no harm in a comment. Anywhere else we would have to guess what was meant.
    let garbled = |line: &str| {
        line.contains('\0')
            || (line.contains(char::REPLACEMENT_CHARACTER) && !line.trim_start().starts_with('#'))
    };
    match text.lines().position(garbled) {
        Some(index) => Err(format!("line {} is not UTF-8; save the file as UTF-8", index + 1)),
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, []) = bytes.as_chunks() else {
        return Err("the file ends in the middle of a UTF-16 character".to_owned());
    };
    Ok(String::from_utf16_lossy(&pairs.iter().copied().map(unit).collect::<Vec<_>>()))
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn windows_files_read_the_same() {
        let marked = "\u{feff}rack=süd\r\nport=1\r\n";
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [marked.as_bytes(), &little, &big] {
            assert_eq!(decode(bytes).unwrap(), "rack=süd\nport=1\n");
        }
    }

    #[test]
    fn an_unmarked_encoding_is_not_guessed() {
        assert!(decode(b"port=1\nrack=s\xfcd\n").unwrap_err().starts_with("line 2 is not UTF-8"));
        assert!(decode(b"p\0o\0r\0t\0").is_err());
        assert!(decode(b"# s\xfcd\nport=1\n").unwrap().ends_with("\nport=1\n"));
    }
}
