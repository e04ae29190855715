//! What must hold for any path in a request, and so for any file id.

pub(crate) use super::{read::fuzz as range, upload::fuzz as form};

use super::target::{Target, cleaned};
use crate::format::FileId;

/// An id that is accepted is the one that its own spelling names, since tokens are checked against that. A
/// redirect to a cleaned path stays on this server and is the last.
pub(crate) fn path(input: &[u8]) {
    let path = format!("/{}", String::from_utf8_lossy(input));
    if let Some(clean) = cleaned(&path) {
        assert!(clean.starts_with('/') && !clean[1..].starts_with(['/', '\\']), "{clean}");
        assert_eq!(cleaned(&clean), None);
    }

    let Target { volume, key, .. } = Target::parse(&path);
    let from_url = FileId::from_parts(volume, key);
    if from_url.is_ok() {
        assert!(volume.bytes().all(|byte| byte.is_ascii_digit()));
        assert!(key.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'_'));
        assert_eq!(format!("{volume},{key}").parse(), from_url);
    }
    for id in [from_url, path[1..].parse()].into_iter().flatten() {
        assert_eq!(id.to_string().parse(), Ok(id));
    }
}

pub(crate) fn paths() -> Vec<Vec<u8>> {
    ["3,01637037d6", "3,1637037D6_15.jpg", "4294967295/ffffffffffffffff637037d6/a.b", "a/.././/3,01637037d6"]
        .map(Vec::from)
        .into()
}
