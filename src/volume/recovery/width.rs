//! Telling the offset width of an `.idx`, which the file itself does not record.

use crate::{
    disk::{self, File},
    format::{OffsetWidth, Row},
    index::IndexFile,
    volume::{OpenError, dat::Dat},
};

/// How many rows to try at each end of the file.
const SAMPLE: u64 = 64;

/// `None` if there are no rows, so that either width would do.
///
/// The rows outrank the `declared` width: Go writes its own into the `.vif` of any volume that has none, even
/// one that it then fails to load.
pub(in crate::volume) fn detect(
    dat: &Dat,
    idx: Option<&File>,
    declared: Option<OffsetWidth>,
) -> Result<Option<OffsetWidth>, OpenError> {
    let Some(idx) = idx else { return Ok(declared) };
    let mut candidates = OffsetWidth::ALL;
    candidates.sort_by_key(|&width| Some(width) != declared);
    for width in candidates {
        if is_confirmed(dat, &IndexFile::new(idx, width)?)? {
            return Ok(Some(width));
        }
    }
    if declared.is_some() {
        return Ok(declared);
    }

    by_length(idx)
}

/// Like [`detect`], where looking at a record would take a request to an object store. Go has loaded such a
/// volume before, so what it declares is right; old releases declared nothing.
pub(in crate::volume) fn detect_tiered(
    idx: &File,
    dat_len: u64,
    declared: Option<OffsetWidth>,
) -> Result<Option<OffsetWidth>, OpenError> {
    if declared.is_some() {
        return Ok(declared);
    }
    let is_possible =
        |row: &Row| row.record().map_or(row.size == -1, |at| at.offset + u64::from(at.size) < dat_len);
    let fits = |width| -> disk::Result<bool> {
        let rows = IndexFile::new(idx, width)?.read(0..SAMPLE)?;
        Ok(!rows.is_empty() && rows.iter().all(is_possible))
    };
    match (fits(OffsetWidth::Four)?, fits(OffsetWidth::Five)?) {
        (true, false) => Ok(Some(OffsetWidth::Four)),
        (false, true) => Ok(Some(OffsetWidth::Five)),
        _ => by_length(idx),
    }
}

fn by_length(idx: &File) -> Result<Option<OffsetWidth>, OpenError> {
    let len = idx.stat()?.len;
    match OffsetWidth::ALL.map(|width| len.is_multiple_of(width.row_len() as u64)) {
        _ if len < OffsetWidth::Four.row_len() as u64 => Ok(None),
        [true, false] => Ok(Some(OffsetWidth::Four)),
        [false, true] => Ok(Some(OffsetWidth::Five)),
        _ => Err(OpenError::UnknownWidth),
    }
}

/// Read in the wrong width, a row's size is shifted by a byte. So a single row that leads to a record with its
/// id and its size is proof, unless that size is 0.
fn is_confirmed(dat: &Dat, rows: &IndexFile) -> disk::Result<bool> {
    let count = rows.row_count();
    for numbers in [0..SAMPLE, count.saturating_sub(SAMPLE).max(SAMPLE)..count] {
        for row in rows.read(numbers)?.into_iter().filter(|row| row.size > 0) {
            if dat.head_of(row)?.is_some() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
