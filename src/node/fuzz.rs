//! What must hold for any bytes in the place of a chunk manifest.

use super::manifest::Manifest;

/// Whatever sizes the chunks claim, a range of the file is made of exactly as many bytes from within them.
pub(crate) fn check(input: &[u8]) {
    let Ok(manifest) = Manifest::parse(input) else { return };
    let len = manifest.len();
    assert!(i64::try_from(len).is_ok(), "no Content-Length can say {len}");
    for range in [0..len, len / 3..len / 2, len.saturating_sub(1)..len] {
        let excerpts = manifest.excerpts(range.clone());
        let mut ids = manifest.chunk_ids();
        for excerpt in &excerpts {
            assert!(!excerpt.range.is_empty() && excerpt.range.end <= excerpt.size);
            assert!(ids.any(|id| id == excerpt.fid), "the chunks are out of order");
        }
        let total: u64 = excerpts.iter().map(|excerpt| excerpt.range.end - excerpt.range.start).sum();
        assert_eq!(total, range.end - range.start);
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    [
        r#"{"name":"a","mime":"a/b","size":15,"chunks":[{"fid":"3,02637037d6","offset":10,"size":5},{"fid":"3,01637037d6","size":10}]}"#,
        r#"{"Name":null,"Chunks":[{"Fid":"a","Size":18446744073709551615},{"FID":"b","OFFSET":1,"SIZE":9223372036854775807}]}"#,
    ]
    .map(Vec::from)
    .into()
}
