//! `Seaweed-*` request headers, which are stored with a file and come back as headers.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::format::Meta;
use crate::http::json;

/// Headers that speak for the server or the connection, and so never for an uploader.
const RESERVED: [&str; 14] = [
    "set-cookie",
    "set-cookie2",
    "content-length",
    "content-range",
    "transfer-encoding",
    "trailer",
    "connection",
    "keep-alive",
    "proxy-connection",
    "proxy-authenticate",
    "proxy-authorization",
    "te",
    "upgrade",
    "alt-svc",
];

/// The JSON object to store, unless there are no pairs or they outgrow the needle's field.
pub(in crate::http) fn collect(headers: &HeaderMap) -> Option<Bytes> {
    let pairs: BTreeMap<_, _> = headers
        .keys()
        .filter_map(|name| Some((name.as_str().strip_prefix("seaweed-")?, name)))
        .map(|(key, name)| (title_case(key), String::from_utf8_lossy(headers[name].as_bytes())))
        .collect();
    let stored = (!pairs.is_empty()).then(|| json::encode(&pairs, false))?;
    (stored.len() <= Meta::MAX_PAIRS_LEN).then(|| stored.into())
}

/// Sets a header for each stored pair that may be one.
pub(in crate::http) fn restore(stored: &[u8], headers: &mut HeaderMap) {
    let pairs: BTreeMap<String, String> = serde_json::from_slice(stored).unwrap_or_default();
    for (name, value) in pairs {
        if let Ok(name) = HeaderName::try_from(name)
            && !RESERVED.contains(&name.as_str())
        {
            headers.insert(name, header_text(&value));
        }
    }
}

/// Any text as a header value: line breaks and other controls become spaces.
pub(in crate::http) fn header_text(text: impl AsRef<[u8]>) -> HeaderValue {
    let blank = |&byte: &u8| if byte.is_ascii_control() && byte != b'\t' { b' ' } else { byte };
    let clean: Vec<u8> = text.as_ref().iter().map(blank).collect();
    HeaderValue::from_bytes(clean.trim_ascii()).expect("only control characters are invalid")
}

fn title_case(name: &str) -> String {
    let starts_word = std::iter::once(true).chain(name.chars().map(|c| c == '-'));
    name.chars().zip(starts_word).map(|(c, upper)| if upper { c.to_ascii_uppercase() } else { c }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pairs_are_stored_sorted_in_title_case() {
        let mut headers = HeaderMap::new();
        for (name, value) in [("seaweed-z", "1"), ("seaweed-z", "2"), ("seaweed-a-b_c", "<"), ("other", "x")]
        {
            headers.append(name, HeaderValue::from_static(value));
        }
        assert_eq!(collect(&headers).unwrap(), r#"{"A-B_c":"\u003c","Z":"1"}"#);
        assert_eq!(collect(&HeaderMap::new()), None);
    }

    #[test]
    fn pairs_never_speak_for_the_connection() {
        let mut headers = HeaderMap::new();
        restore(
            br#"{"Set-Cookie":"a=b","Content-Length":"1","bad name":"x","Ok":"a\r\nX: y"}"#,
            &mut headers,
        );
        assert_eq!(headers.len(), 1);
        assert_eq!(headers["ok"], "a  X: y");
    }
}
