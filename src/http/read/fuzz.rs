//! What must hold for any `Range` header.

use super::range::{Framing, Selection, content_range, select};

const LIMIT: usize = 8;

/// Ranges lie within the file, add up to no more than it, and select the same when they are spelled out.
pub(crate) fn check(header: &[u8]) {
    for len in [0, 1, 1000, i64::MAX as u64] {
        let Ok(Selection::Ranges(ranges)) = select(header, len, LIMIT) else { continue };
        assert!((1..=LIMIT).contains(&ranges.len()));
        assert!(ranges.iter().all(|range| range.start < range.end && range.end <= len));
        let total: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        assert!(total <= len);
        let framing = Framing { boundary: "b".into(), content_type: "a/b".into(), len };
        assert!(framing.body_len(&ranges) > total);

        let spelled = ranges.iter().map(|range| content_range(range, len)).collect::<Vec<_>>().join(",");
        let spelled = format!("bytes={}", spelled.replace("bytes", "").replace(&format!("/{len}"), ""));
        assert_eq!(select(spelled.as_bytes(), len, LIMIT), Ok(Selection::Ranges(ranges)));
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    ["bytes=0-0", "bytes= 8 - 99 ,-2,500-", "bytes=9223372036854775806-9223372036854775807"]
        .map(Vec::from)
        .into()
}
