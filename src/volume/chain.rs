//! Noticing a garbled offset or size in the middle of an `.idx`, without reading the records.
//!
//! Rows are in the order of their records, so each starts where the one before it ends.

use std::mem;

use super::scan::Dat;
use crate::{
    disk,
    format::{NeedleId, Row},
};

/// An index with more gaps than this was made by a tool, and following it would take a read for every row.
const MAX_GAPS: u32 = 64;

pub(super) struct Chain<'a> {
    dat: &'a Dat,
    /// The last row that has a record, and where that ends.
    last: Option<Row>,
    end: u64,
    gaps: u32,
}

impl<'a> Chain<'a> {
    pub(super) fn new(dat: &'a Dat) -> Self {
        Self { dat, last: None, end: dat.superblock.end(), gaps: 0 }
    }

    /// Takes the next rows for as long as they are beyond doubt, as nearly all are, and says how many.
    pub(super) fn follow(&mut self, rows: &[Row]) -> usize {
        let (dat, mut reached, mut count) = (self.dat, self.end, 0);
        for row in rows {
            let end = row.record().map_or(u64::MAX, |extent| extent.end(dat.version()));
            if row.offset != reached
                || row.id == NeedleId(0)
                || row.offset >= dat.at_risk_from
                || end > dat.len
            {
                break;
            }
            (reached, count) = (end, count + 1);
        }
        (self.last, self.end) = (rows[..count].last().copied().or(self.last), reached);
        count
    }

    /// Takes any other next row. `false` if either it or the one before it does not lead to its record.
    pub(super) fn bridges(&mut self, row: Row) -> disk::Result<bool> {
        let (Some(extent), dat) = (row.record(), self.dat) else { return Ok(true) };
        let (last, end) = (self.last.replace(row), mem::replace(&mut self.end, extent.end(dat.version())));
        if row.offset == end || self.gaps >= MAX_GAPS {
            return Ok(true);
        }
        // In an index that is sorted by id, recovery could not tell which records a dropped row has left behind.
        self.gaps = if row.offset < end { MAX_GAPS } else { self.gaps + 1 };
        let is_there = |row| Ok::<_, disk::Error>(dat.head_of(row)?.is_some() || dat.has_record_like(row)?);
        Ok(is_there(row)? && last.map_or(Ok(true), is_there)?)
    }
}
