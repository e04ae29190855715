//! Conditional requests and content negotiation.

use http::header::{
    ACCEPT_ENCODING, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::http::date;

#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    Send,
    NotModified,
    Failed,
}

/// What identifies this version of a file.
pub(super) struct Validators {
    pub etag: HeaderValue,
    pub modified: Option<u64>,
}

impl Validators {
    /// With `strict`, as RFC 9110 says. Without it, either validator alone gives 304, only the
    /// exact tag matches `If-None-Match`, and `If-Unmodified-Since` is ignored.
    pub(super) fn judge(&self, request: &HeaderMap, strict: bool) -> Verdict {
        let newer_than = |name| Some(self.modified? > date::parse(request.get(name)?)?);
        let holds = match self.listed(request, IF_MATCH, false) {
            Some(listed) => listed,
            None => !strict || newer_than(IF_UNMODIFIED_SINCE) != Some(true),
        };
        let same_date = newer_than(IF_MODIFIED_SINCE) == Some(false);
        let unchanged = if strict {
            self.listed(request, IF_NONE_MATCH, true).unwrap_or(same_date)
        } else {
            same_date || request.get(IF_NONE_MATCH) == Some(&self.etag)
        };
        match (holds, unchanged) {
            (false, _) => Verdict::Failed,
            (true, true) => Verdict::NotModified,
            (true, false) => Verdict::Send,
        }
    }

    /// False if the client's partial copy is of another version, which a range would corrupt.
    pub(super) fn allow_range(&self, request: &HeaderMap) -> bool {
        request.get(IF_RANGE).filter(|held| !held.is_empty()).is_none_or(|held| {
            *held == self.etag || date::parse(held).is_some_and(|held| Some(held) == self.modified)
        })
    }

    /// Whether the header lists our tag, if it lists any. Old clients send empty ones.
    fn listed(&self, request: &HeaderMap, name: HeaderName, allow_weak: bool) -> Option<bool> {
        let matches = |tag: &[u8]| {
            let tag = tag.strip_prefix(b"W/").filter(|_| allow_weak).unwrap_or(tag);
            tag == b"*" || tag == self.etag.as_bytes()
        };
        list(request, name).filter(|tag| !tag.is_empty()).map(matches).reduce(|one, other| one || other)
    }
}

pub(super) fn accepts_gzip(request: &HeaderMap) -> bool {
    list(request, ACCEPT_ENCODING).filter_map(|item| str::from_utf8(item).ok()).any(|item| {
        let (coding, weight) = item.split_once(';').unwrap_or((item, ""));
        let refused = weight.split_once('=').is_some_and(|(_, q)| q.trim().parse() == Ok(0.0));
        matches!(coding.trim(), "gzip" | "x-gzip") && !refused
    })
}

fn list(request: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let values = request.get_all(name).into_iter();
    values.flat_map(|value| value.as_bytes().split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    const THEN: &str = "Tue, 14 Nov 2023 22:13:20 GMT";
    const EARLIER: &str = "Tue, 14 Nov 2023 22:13:19 GMT";

    fn file() -> Validators {
        Validators { etag: HeaderValue::from_static("\"ab\""), modified: Some(1_700_000_000) }
    }

    fn headers(pairs: &[(HeaderName, &'static str)]) -> HeaderMap {
        pairs.iter().map(|(name, value)| (name.clone(), HeaderValue::from_static(value))).collect()
    }

    #[test]
    fn conditions_in_both_modes() {
        for (request, lenient, strict) in [
            (headers(&[]), Send, Send),
            (
                headers(&[(IF_MATCH, ""), (IF_NONE_MATCH, ""), (IF_MODIFIED_SINCE, THEN)]),
                NotModified,
                NotModified,
            ),
            (headers(&[(IF_NONE_MATCH, "\"ab\"")]), NotModified, NotModified),
            (headers(&[(IF_NONE_MATCH, "\"x\", W/\"ab\"")]), Send, NotModified),
            (headers(&[(IF_MODIFIED_SINCE, EARLIER)]), Send, Send),
            (headers(&[(IF_MODIFIED_SINCE, THEN), (IF_NONE_MATCH, "\"x\"")]), NotModified, Send),
            (headers(&[(IF_MATCH, "W/\"ab\"")]), Failed, Failed),
            (headers(&[(IF_MATCH, "*"), (IF_UNMODIFIED_SINCE, EARLIER)]), Send, Send),
            (headers(&[(IF_UNMODIFIED_SINCE, EARLIER)]), Send, Failed),
        ] {
            assert_eq!(
                (file().judge(&request, false), file().judge(&request, true)),
                (lenient, strict),
                "{request:?}"
            );
        }
    }

    #[test]
    fn a_range_needs_the_same_version() {
        for (held, allowed) in
            [("\"ab\"", true), (THEN, true), ("", true), ("W/\"ab\"", false), (EARLIER, false)]
        {
            assert_eq!(file().allow_range(&headers(&[(IF_RANGE, held)])), allowed, "{held}");
        }
    }

    #[test]
    fn a_zero_weight_refuses_gzip() {
        for (value, accepted) in
            [("br, gzip", true), ("gzip;q=0.5", true), ("gzip; q=0.0", false), ("br", false)]
        {
            assert_eq!(accepts_gzip(&headers(&[(ACCEPT_ENCODING, value)])), accepted, "{value}");
        }
    }
}
