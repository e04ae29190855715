//! The type of a file from its first bytes, after the WHATWG MIME Sniffing standard.

pub(in crate::http) const SNIFFED_BYTES: usize = 512;
pub(in crate::http) const UNKNOWN: &str = "application/octet-stream";
const TEXT: &str = "text/plain; charset=utf-8";

const HTML_TAGS: [&str; 17] = [
    "!doctype html",
    "html",
    "head",
    "script",
    "iframe",
    "h1",
    "div",
    "font",
    "table",
    "a",
    "style",
    "title",
    "b",
    "body",
    "br",
    "p",
    "!--",
];

pub(in crate::http) fn content_type(data: &[u8]) -> &'static str {
    let data = &data[..data.len().min(SNIFFED_BYTES)];
    let is_binary = |byte: &u8| matches!(byte, 0..=0x08 | 0x0b | 0x0e..=0x1a | 0x1c..=0x1f);
    markup(data.trim_ascii_start())
        .or_else(|| signature(data))
        .unwrap_or_else(|| if data.iter().any(is_binary) { UNKNOWN } else { TEXT })
}

fn markup(data: &[u8]) -> Option<&'static str> {
    let tag = data.strip_prefix(b"<")?;
    let opens = |name: &&str| match tag.split_at_checked(name.len()) {
        Some((found, [b' ' | b'>', ..])) => found.eq_ignore_ascii_case(name.as_bytes()),
        _ => false,
    };
    if HTML_TAGS.iter().any(opens) {
        return Some("text/html; charset=utf-8");
    }
    tag.starts_with(b"?xml").then_some("text/xml; charset=utf-8")
}

fn signature(data: &[u8]) -> Option<&'static str> {
    let at = |offset: usize, magic: &[u8]| data.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    Some(match data {
        _ if at(0, b"%PDF-") => "application/pdf",
        _ if at(0, b"%!PS-Adobe-") => "application/postscript",
        [0xfe, 0xff, _, _, ..] => "text/plain; charset=utf-16be",
        [0xff, 0xfe, _, _, ..] => "text/plain; charset=utf-16le",
        [0xef, 0xbb, 0xbf, _, ..] => TEXT,
        [0, 0, 1 | 2, 0, ..] => "image/x-icon",
        _ if at(0, b"BM") => "image/bmp",
        _ if at(0, b"GIF87a") || at(0, b"GIF89a") => "image/gif",
        _ if at(0, b"RIFF") && at(8, b"WEBPVP") => "image/webp",
        _ if at(0, b"\x89PNG\r\n\x1a\n") => "image/png",
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        _ if at(0, b"FORM") && at(8, b"AIFF") => "audio/aiff",
        _ if at(0, b"ID3") => "audio/mpeg",
        _ if at(0, b"OggS\0") => "application/ogg",
        _ if at(0, b"MThd\0\0\0\x06") => "audio/midi",
        _ if at(0, b"RIFF") && at(8, b"AVI ") => "video/avi",
        _ if at(0, b"RIFF") && at(8, b"WAVE") => "audio/wave",
        _ if at(4, b"ftyp") && has_mp4_brand(data) => "video/mp4",
        [0x1a, 0x45, 0xdf, 0xa3, ..] => "video/webm",
        _ if at(34, b"LP") => "application/vnd.ms-fontobject",
        [0, 1, 0, 0, ..] => "font/ttf",
        _ if at(0, b"OTTO") => "font/otf",
        _ if at(0, b"ttcf") => "font/collection",
        _ if at(0, b"wOFF") => "font/woff",
        _ if at(0, b"wOF2") => "font/woff2",
        [0x1f, 0x8b, 0x08, ..] => "application/x-gzip",
        _ if at(0, b"PK\x03\x04") => "application/zip",
        _ if at(0, b"Rar!\x1a\x07\0") || at(0, b"Rar!\x1a\x07\x01\0") => "application/x-rar-compressed",
        _ if at(0, b"\0asm") => "application/wasm",
        _ => return None,
    })
}

/// The first box's words are its length, `ftyp`, a brand, a version, and more brands.
fn has_mp4_brand(data: &[u8]) -> bool {
    let len = data.first_chunk().map_or(0, |len| u32::from_be_bytes(*len) as usize);
    let Some(first_box) = data.get(..len).filter(|_| len.is_multiple_of(4)) else { return false };
    first_box.chunks(4).enumerate().any(|(index, word)| (index == 2 || index > 3) && word.starts_with(b"mp4"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn types_are_told_from_first_bytes() {
        for (data, expected) in [
            (&b" \n<HtMl>"[..], "text/html; charset=utf-8"),
            (b"<htmlx>", TEXT),
            (b"<?xml version", "text/xml; charset=utf-8"),
            (b"RIFF\0\0\0\0WAVE", "audio/wave"),
            (b"\0\0\0\x14ftypisom\0\0\0\0mp42", "video/mp4"),
            (b"\0\0\0\x10ftypisommp42", UNKNOWN),
            (b"caf\xc3\xa9\x1b", TEXT),
            (b"a\0", UNKNOWN),
            (b"", TEXT),
        ] {
            assert_eq!(content_type(data), expected, "{data:?}");
        }
    }
}
