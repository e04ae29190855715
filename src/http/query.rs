//! The query string, read in place.

use std::borrow::Cow;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

/// Why a write's query string is refused. Reads skip such parameters instead.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum QueryError {
    #[error("invalid URL escape {0:?}")]
    Escape(String),
    #[error("invalid semicolon separator in query")]
    Semicolon,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    pub(super) fn new(raw: Option<&'a str>) -> Self {
        Self(raw.unwrap_or_default())
    }

    pub(super) fn validate(self) -> Result<(), QueryError> {
        self.0.split_terminator('&').try_for_each(check)
    }

    /// The well-formed parameters, in order. Each value is decoded on demand, and may be in any encoding.
    pub(super) fn iter(self) -> impl Iterator<Item = (Cow<'a, str>, impl FnOnce() -> Vec<u8>)> {
        self.raw_pairs().map(|(name, value)| (decode(name), || decode_bytes(value)))
    }

    /// The first value of `name`, unless that is empty.
    pub(super) fn get(self, name: &str) -> Option<Cow<'a, str>> {
        if self.0.is_empty() {
            return None;
        }
        let (_, value) = self.raw_pairs().find(|(raw, _)| decode(raw) == name)?;
        (!value.is_empty()).then(|| decode(value))
    }

    pub(super) fn is(self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|found| found == value)
    }

    /// Whether `name` has any of the spellings of true that Go clients may send.
    pub(super) fn flag(self, name: &str) -> bool {
        self.get(name).is_some_and(|value| matches!(&*value, "1" | "t" | "T" | "true" | "True" | "TRUE"))
    }

    pub(super) fn number<T: FromStr>(self, name: &str) -> Option<T> {
        self.get(name)?.parse().ok()
    }

    fn raw_pairs(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0
            .split_terminator('&')
            .filter(|pair| check(pair).is_ok())
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    }
}

fn check(pair: &str) -> Result<(), QueryError> {
    if pair.contains(';') {
        return Err(QueryError::Semicolon);
    }
    pair.splitn(2, '=').find_map(bad_escape).map_or(Ok(()), |escape| Err(QueryError::Escape(escape)))
}

/// The first `%` of `text` that two hex digits do not follow, with what follows it instead.
pub(super) fn bad_escape(text: &str) -> Option<String> {
    let is_hex = |digits: &[u8]| digits.iter().all(u8::is_ascii_hexdigit);
    let (at, _) =
        text.match_indices('%').find(|(at, _)| !text.as_bytes().get(at + 1..at + 3).is_some_and(is_hex))?;
    Some(text[at..].chars().take(3).collect())
}

fn decode(raw: &str) -> Cow<'_, str> {
    if !raw.bytes().any(|byte| matches!(byte, b'%' | b'+')) {
        return Cow::Borrowed(raw);
    }
    Cow::Owned(String::from_utf8_lossy(&decode_bytes(raw)).into_owned())
}

fn decode_bytes(raw: &str) -> Vec<u8> {
    percent_decode_str(&raw.replace('+', " ")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_value_wins_and_is_decoded() {
        let query = Query::new(Some("a=x+y%2B%C3%A9&a=2&%62=T&c=&n=12"));
        assert_eq!(query.get("a").unwrap(), "x y+é");
        assert!(query.flag("b"));
        assert_eq!(query.get("c"), None);
        assert_eq!(query.number("n"), Some(12));
        assert_eq!(query.validate(), Ok(()));
    }

    #[test]
    fn a_malformed_parameter_is_named_and_hides_no_other() {
        let query = Query::new(Some("a=%zz&b=1"));
        assert_eq!(query.validate().unwrap_err().to_string(), r#"invalid URL escape "%zz""#);
        assert_eq!((query.get("a"), query.number("b")), (None, Some(1)));
        assert_eq!(Query::new(Some("a=%4")).validate(), Err(QueryError::Escape("%4".into())));
        assert_eq!(Query::new(Some("a;b")).validate(), Err(QueryError::Semicolon));
    }
}
