//! What a `Range` header selects, and the framing of a multipart answer.

use std::ops::Range;

#[derive(Debug, PartialEq)]
pub(super) enum Selection {
    /// No range at all, or ranges that together exceed the file.
    Pointless,
    Ranges(Vec<Range<u64>>),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum RangeError {
    #[error("invalid range")]
    Invalid,
    #[error("invalid range: failed to overlap")]
    PastTheEnd,
    #[error("invalid range: over the limit of {0} ranges")]
    TooMany(usize),
}

pub(super) fn select(header: &[u8], len: u64, limit: usize) -> Result<Selection, RangeError> {
    let list = str::from_utf8(header).ok().and_then(|text| text.strip_prefix("bytes="));
    let (mut ranges, mut missed) = (Vec::new(), false);
    for spec in list.ok_or(RangeError::Invalid)?.split(',').map(str::trim).filter(|spec| !spec.is_empty()) {
        match one(spec, len).ok_or(RangeError::Invalid)? {
            range if range.is_empty() => missed = true,
            range => ranges.push(range),
        }
    }
    let total = ranges.iter().fold(0u64, |total, range| total.saturating_add(range.end - range.start));
    match ranges.len() {
        0 if missed => Err(RangeError::PastTheEnd),
        count if count == 0 || total > len => Ok(Selection::Pointless),
        count if count > limit => Err(RangeError::TooMany(limit)),
        _ => Ok(Selection::Ranges(ranges)),
    }
}

/// An empty range is well-formed but selects nothing.
fn one(spec: &str, len: u64) -> Option<Range<u64>> {
    let number = |text: &str| u64::try_from(text.parse::<i64>().ok()?).ok();
    let (first, last) = spec.split_once('-')?;
    let (first, last) = (first.trim(), last.trim());
    if first.is_empty() {
        return Some(len.saturating_sub(number(last)?)..len);
    }
    let start = number(first)?;
    if last.is_empty() || start >= len {
        return Some(start..len);
    }
    number(last).filter(|&last| last >= start).map(|last| start..len.min(last + 1))
}

pub(super) fn content_range(range: &Range<u64>, len: u64) -> String {
    format!("bytes {}-{}/{len}", range.start, range.end - 1)
}

/// The text around the ranges of a `multipart/byteranges` body.
pub(super) struct Framing {
    pub boundary: String,
    pub content_type: String,
    pub len: u64,
}

impl Framing {
    pub(super) fn before(&self, index: usize, range: &Range<u64>) -> String {
        let Self { boundary, content_type, len } = self;
        let (newline, range) = (if index == 0 { "" } else { "\r\n" }, content_range(range, *len));
        format!("{newline}--{boundary}\r\nContent-Range: {range}\r\nContent-Type: {content_type}\r\n\r\n")
    }

    pub(super) fn end(&self) -> String {
        format!("\r\n--{}--\r\n", self.boundary)
    }

    pub(super) fn body_len(&self, ranges: &[Range<u64>]) -> u64 {
        let part = |(index, range): (usize, &Range<u64>)| {
            self.before(index, range).len() as u64 + range.end - range.start
        };
        ranges.iter().enumerate().map(part).sum::<u64>() + self.end().len() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_clamped_skipped_or_refused() {
        let ranges =
            |ranges: &[(u64, u64)]| Ok(Selection::Ranges(ranges.iter().map(|&(a, b)| a..b).collect()));
        for (header, expected) in [
            ("bytes=0-0", ranges(&[(0, 1)])),
            ("bytes= 8 - 99 ,-2,", ranges(&[(8, 10), (8, 10)])),
            ("bytes=-50", ranges(&[(0, 10)])),
            ("bytes=3-,50-60", ranges(&[(3, 10)])),
            ("bytes=", Ok(Selection::Pointless)),
            ("bytes=0-,0-", Ok(Selection::Pointless)),
            ("bytes=10-", Err(RangeError::PastTheEnd)),
            ("bytes=-0", Err(RangeError::PastTheEnd)),
            ("bytes=--1", Err(RangeError::Invalid)),
            ("bytes=3-1", Err(RangeError::Invalid)),
            ("items=0-1", Err(RangeError::Invalid)),
            ("bytes=0-0,1-1,2-2", Err(RangeError::TooMany(2))),
        ] {
            assert_eq!(select(header.as_bytes(), 10, 2), expected, "{header}");
        }
    }
}
