//! Header values of the form `type; name=value`: `Content-Type` and `Content-Disposition`.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

/// More than any client needs, even with a name cut into RFC 2231 continuations.
const MAX_PARAMETERS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(in crate::http) enum MediaTypeError {
    #[error("mime: no media type")]
    Empty,
    #[error("mime: expected slash after first token")]
    NoSlash,
    #[error("mime: expected token after slash")]
    NoSubtype,
    #[error("mime: unexpected content after media subtype")]
    AfterSubtype,
    #[error("mime: invalid media parameter")]
    Parameter,
    #[error("mime: duplicate parameter name")]
    Duplicate,
}

#[derive(Debug)]
pub(in crate::http) struct MediaType<'a> {
    kind: &'a [u8],
    parameters: Vec<(&'a [u8], Cow<'a, [u8]>)>,
}

impl<'a> MediaType<'a> {
    pub(in crate::http) fn parse(text: &'a [u8]) -> Result<Self, MediaTypeError> {
        let (kind, mut rest) = text.split_at(memchr::memchr(b';', text).unwrap_or(text.len()));
        let mut parsed = Self { kind: kind.trim_ascii(), parameters: Vec::new() };
        check_kind(parsed.kind)?;
        while !matches!(rest.trim_ascii(), b"" | b";") {
            let (name, value, after) = parameter(rest).ok_or(MediaTypeError::Parameter)?;
            if parsed.plain(name).is_some_and(|earlier| *earlier != value) {
                return Err(MediaTypeError::Duplicate);
            }
            if parsed.parameters.len() == MAX_PARAMETERS {
                return Err(MediaTypeError::Parameter);
            }
            parsed.parameters.push((name, value));
            rest = after;
        }
        Ok(parsed)
    }

    pub(in crate::http) fn is(&self, kind: &str) -> bool {
        self.kind.eq_ignore_ascii_case(kind.as_bytes())
    }

    /// A parameter's value. The RFC 2231 forms `name*` and `name*0` beat the plain one.
    pub(in crate::http) fn get(&self, name: &str) -> Option<Cow<'a, [u8]>> {
        let has_extended = self.parameters.iter().any(|(name, _)| name.contains(&b'*'));
        let extended = has_extended.then(|| self.extended(name)).flatten();
        extended.map(Cow::Owned).or_else(|| self.plain(name.as_bytes()).cloned())
    }

    fn plain(&self, name: &[u8]) -> Option<&Cow<'a, [u8]>> {
        self.parameters.iter().find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    fn extended(&self, name: &str) -> Option<Vec<u8>> {
        if let Some(value) = self.plain(format!("{name}*").as_bytes()) {
            return decode_with_charset(value);
        }
        let section = |index: usize| {
            if let Some(literal) = self.plain(format!("{name}*{index}").as_bytes()) {
                return Some(literal.to_vec());
            }
            let encoded = self.plain(format!("{name}*{index}*").as_bytes())?;
            Some(
                if index == 0 { decode_with_charset(encoded) } else { unescape(encoded) }.unwrap_or_default(),
            )
        };
        (0..).map_while(section).reduce(|joined, next| [joined, next].concat())
    }
}

/// A `Content-Disposition` value that carries any name safely: as a token, quoted, or encoded.
pub(in crate::http) fn disposition(kind: &str, name: &[u8]) -> Vec<u8> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'!')
        .remove(b'#')
        .remove(b'$')
        .remove(b'&')
        .remove(b'+')
        .remove(b'-')
        .remove(b'.')
        .remove(b'^')
        .remove(b'_')
        .remove(b'`')
        .remove(b'{')
        .remove(b'|')
        .remove(b'}')
        .remove(b'~');
    let mut value = Vec::with_capacity(kind.len() + name.len() + 16);
    value.extend_from_slice(kind.as_bytes());
    value.extend_from_slice(b"; filename");
    if name.iter().all(|&byte| is_token(byte)) {
        value.push(b'=');
        value.extend_from_slice(name);
    } else if name.iter().all(|byte| matches!(byte, b' '..=b'~' | b'\t')) {
        value.extend_from_slice(b"=\"");
        for &byte in name {
            if matches!(byte, b'"' | b'\\') {
                value.push(b'\\');
            }
            value.push(byte);
        }
        value.push(b'"');
    } else {
        value.extend_from_slice(b"*=utf-8''");
        value.extend(percent_encode(name, ESCAPED).flat_map(str::bytes));
    }
    value
}

fn is_special(byte: u8) -> bool {
    matches!(
        byte,
        b'(' | b')'
            | b'<'
            | b'>'
            | b'@'
            | b','
            | b';'
            | b':'
            | b'\\'
            | b'"'
            | b'/'
            | b'['
            | b']'
            | b'?'
            | b'='
    )
}

fn is_token(byte: u8) -> bool {
    byte.is_ascii_graphic() && !is_special(byte)
}

fn token(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let len = text.iter().position(|&byte| !is_token(byte)).unwrap_or(text.len());
    (len > 0).then(|| text.split_at(len))
}

fn check_kind(kind: &[u8]) -> Result<(), MediaTypeError> {
    match token(kind).ok_or(MediaTypeError::Empty)? {
        (_, []) => Ok(()),
        (_, [b'/', subtype @ ..]) => match token(subtype).ok_or(MediaTypeError::NoSubtype)? {
            (_, []) => Ok(()),
            _ => Err(MediaTypeError::AfterSubtype),
        },
        _ => Err(MediaTypeError::NoSlash),
    }
}

type Parameter<'a> = (&'a [u8], Cow<'a, [u8]>, &'a [u8]);

/// Reads `; name=value`, and returns what follows too.
fn parameter(text: &[u8]) -> Option<Parameter<'_>> {
    let (name, rest) = token(text.trim_ascii_start().strip_prefix(b";")?.trim_ascii_start())?;
    let rest = rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start();
    let (value, rest) = match rest.strip_prefix(b"\"") {
        Some(inside) => quoted(inside)?,
        None => token(rest).map(|(value, rest)| (Cow::Borrowed(value), rest))?,
    };
    Some((name, value, rest))
}

/// A backslash escapes only punctuation, because Windows clients send `C:\dir\file` unescaped.
fn quoted(text: &[u8]) -> Option<(Cow<'_, [u8]>, &[u8])> {
    let plain = memchr::memchr2(b'"', b'\\', text)?;
    let (mut value, mut rest) = (Cow::Borrowed(&text[..plain]), &text[plain..]);
    loop {
        let (byte, after) = match rest {
            [] => return None,
            [b'"', after @ ..] => return Some((value, after)),
            [b'\\', byte, after @ ..] if is_special(*byte) => (byte, after),
            [byte, after @ ..] => (byte, after),
        };
        value.to_mut().push(*byte);
        rest = after;
    }
}

/// Decodes `charset'language'percent-encoded`.
fn decode_with_charset(value: &[u8]) -> Option<Vec<u8>> {
    let mut fields = value.splitn(3, |&byte| byte == b'\'');
    let (charset, encoded) = (fields.next()?, fields.nth(1)?);
    let known = charset.eq_ignore_ascii_case(b"utf-8") || charset.eq_ignore_ascii_case(b"us-ascii");
    known.then(|| unescape(encoded)).flatten()
}

fn unescape(encoded: &[u8]) -> Option<Vec<u8>> {
    let well_formed = crate::http::query::bad_escape(&String::from_utf8_lossy(encoded)).is_none();
    well_formed.then(|| percent_decode(encoded).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn file_name(header: &str) -> Option<String> {
        let name = MediaType::parse(header.as_bytes()).ok()?.get("filename")?;
        Some(String::from_utf8(name.into_owned()).unwrap())
    }

    #[test]
    fn file_names_are_read_as_clients_send_them() {
        for (parameters, name) in [
            ("filename=a.txt;", Some("a.txt")),
            (r#"FILENAME = "a \"b\".txt""#, Some(r#"a "b".txt"#)),
            (r#"filename="C:\dir\a.txt""#, Some(r"C:\dir\a.txt")),
            ("filename=x; filename*=UTF-8'en'%C3%A9.txt", Some("é.txt")),
            ("filename=x; filename*=latin1''%E9", Some("x")),
            ("filename=x; filename*=utf-8''%zz", Some("x")),
            (r#"filename*1="b"; filename*0*=utf-8''%C3%A9; filename*2*=%2Etxt"#, Some("éb.txt")),
            ("filename=a b", None),
            ("filename=a; filename=b", None),
            (r#"filename="open"#, None),
        ] {
            assert_eq!(file_name(&format!("form-data; {parameters}")).as_deref(), name, "{parameters}");
        }
    }

    proptest! {
        #[test]
        fn any_name_survives_a_header(name in prop::collection::vec(any::<u8>(), 1..12), ascii in "[ -~]{1,12}") {
            for name in [&name[..], ascii.as_bytes()] {
                let value = disposition("inline", name);
                prop_assert!(http::HeaderValue::from_bytes(&value).is_ok());
                prop_assert_eq!(MediaType::parse(&value).unwrap().get("filename").unwrap(), name);
            }
        }
    }
}
