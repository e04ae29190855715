//! Finding where in a `.dat` the writes begin that a power cut may have torn.

use std::{ops::Range, time::SystemTime};

use super::{
    append::time_of,
    scan::{Dat, EARLIEST_APPEND_NS},
};
use crate::{
    disk::{self, File},
    format::{OffsetWidth, Row, Version},
    index::IndexFile,
};

/// Records before version 3 have no append time, so this much at the end of the file counts as recent.
const UNDATED_LEN: u64 = 256 << 20;

/// The offset from which a record that fails its checksum is torn rather than rotten. Dropping a torn one
/// brings back the version before it, which may be the one that a client was promised.
pub(super) fn first_at_risk(
    dat: &Dat,
    idx: Option<&File>,
    width: OffsetWidth,
    at_risk: &Range<SystemTime>,
) -> disk::Result<u64> {
    if dat.file.stat()?.modified < at_risk.start {
        return Ok(u64::MAX);
    }
    if dat.version() != Version::V3 {
        return Ok(dat.len.saturating_sub(UNDATED_LEN));
    }
    // A missing index is no work of a power cut, and all is checked as it is rebuilt.
    let Some(rows) = idx.map(|idx| IndexFile::new(idx, width)).transpose()? else { return Ok(u64::MAX) };
    let is_safe = |row: Row| -> disk::Result<bool> {
        let Some(record) = dat.record_of(row)? else { return Ok(false) };
        // A time that starts or ends in zeros has been torn itself, and looks older than it is.
        let at = record.append_at_ns();
        Ok(at >= EARLIEST_APPEND_NS && at & 0xff_ffff != 0 && !at_risk.contains(&time_of(at)))
    };

    // Back in growing strides, and then forwards, which is how a disk reads fast.
    let (count, mut back) = (rows.row_count(), 1);
    while back < count
        && !rows.read(count - back..count - back + 1)?.into_iter().try_fold(false, |_, row| is_safe(row))?
    {
        back *= 2;
    }
    let mut first = 0;
    for row in rows.read(count.saturating_sub(back)..count)? {
        if is_safe(row)? {
            first = first.max(row.offset + 1);
        }
    }
    Ok(first)
}
