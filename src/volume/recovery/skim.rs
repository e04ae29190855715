//! Loading the entries of an `.idx` that there is no reason to doubt, in a bounded number of reads of the `.dat`.
//!
//! Each record starts where the one before it ends, so a garbled offset or size shows without any read. That the
//! index belongs to this `.dat` is shown by records spread over the whole file.

use super::evidence::Trusted;
use crate::{
    disk,
    format::{NeedleId, Row},
    index::{IndexFile, Loader},
    volume::dat::{Dat, Reader},
};

const SAMPLES: u64 = 8;
/// An index with more gaps than this was made by a tool, and following it would take a read for every entry.
const MAX_GAPS: u32 = 64;
/// So many entries at the end may lead to something else before all of the index is in question.
const MAX_MISSES: u32 = 64;
const ENTRIES_PER_READ: u64 = 256;

/// The entries before number `limit`, less those at the end whose records are not simply there. `None` if there is
/// reason to doubt any of them.
pub(super) fn skim(dat: &Dat, file: &IndexFile, limit: u64) -> disk::Result<Option<Trusted>> {
    let Some(count) = confirmed_end(dat, file, limit)? else { return Ok(None) };
    for row in samples(file, count)? {
        if dat.head_of(row)?.is_none() {
            return Ok(None);
        }
    }
    let (mut loader, mut chain, mut holds) = (Loader::default(), Chain::new(dat), Ok(true));
    file.for_each_run(0..count, |rows| {
        let mut rest = rows;
        while matches!(holds, Ok(true)) {
            let Some((&row, later)) = rest[chain.follow(rest)..].split_first() else { break };
            (holds, rest) = (chain.bridges(row), later);
        }
        loader.extend(rows);
    })?;
    if !holds? {
        return Ok(None);
    }

    let mut trusted =
        Trusted { count, index: loader.finish(), has_gaps: chain.gaps > 0, ..Trusted::default() };
    for (row, must_be_there) in [(chain.furthest, true), (chain.furthest_loose, false)] {
        match row.map(|row| dat.record_of(row)).transpose()? {
            Some(Some(record)) => {
                trusted.end = trusted.end.max(record.end());
                trusted.last_append_ns = trusted.last_append_ns.max(record.append_at_ns());
            }
            Some(None) if must_be_there && row.is_some_and(|row| row.size >= 0) => return Ok(None),
            _ => {}
        }
    }
    Ok(Some(trusted))
}

/// Whether several sampled entries lead to records of other needles, as those of another `.dat` do.
pub(super) fn seems_foreign(dat: &Dat, file: &IndexFile) -> disk::Result<bool> {
    let mut others = 0;
    for row in samples(file, file.row_count())? {
        let head = Reader::new(dat, 0).head(row.offset)?;
        others += u32::from(head.is_some_and(|head| head.size > 0 && head.id != row.id));
    }
    Ok(others > 1)
}

/// Entries of writes, spread evenly over the first `count`.
fn samples(file: &IndexFile, count: u64) -> disk::Result<Vec<Row>> {
    let mut samples = Vec::new();
    for first in (0..count).step_by(count.div_ceil(SAMPLES).max(1) as usize) {
        samples.extend(file.read(first..count.min(first + 16))?.into_iter().find(|row| row.live().is_some()));
    }
    samples.dedup();
    Ok(samples)
}

fn confirmed_end(dat: &Dat, file: &IndexFile, limit: u64) -> disk::Result<Option<u64>> {
    let (mut end, mut misses) = (limit.min(file.row_count()), 0);
    while end > 0 {
        for row in file.read(end.saturating_sub(ENTRIES_PER_READ)..end)?.into_iter().rev() {
            match dat.record_of(row)? {
                // Zeros may have taken the end of the record, or turned a delete's entry into an empty file's.
                Some(record) if row.size > 0 && record.checksum().0 == 0 => {}
                Some(record) if row.size < -1 || (row.size == 0 && record.is_surely_a_tombstone()) => {}
                Some(_) => return Ok(Some(end)),
                None => misses += u32::from(row.live().is_some_and(|extent| dat.holds(extent))),
            }
            if misses > MAX_MISSES {
                return Ok(None);
            }
            end -= 1;
        }
    }
    Ok(Some(0))
}

struct Chain<'a> {
    dat: &'a Dat,
    /// The last entry that has a record, and where that ends.
    last: Option<Row>,
    end: u64,
    gaps: u32,
    furthest: Option<Row>,
    /// Of the deletes that are out of line, whose offsets may mean nothing.
    furthest_loose: Option<Row>,
}

impl<'a> Chain<'a> {
    fn new(dat: &'a Dat) -> Self {
        Self { dat, last: None, end: dat.superblock.end(), gaps: 0, furthest: None, furthest_loose: None }
    }

    /// Takes the next entries for as long as they are beyond doubt, as nearly all are, and says how many.
    fn follow(&mut self, rows: &[Row]) -> usize {
        let (dat, mut reached, mut count) = (self.dat, self.end, 0);
        for row in rows {
            let end = row.record().map_or(u64::MAX, |extent| extent.end(dat.version()));
            if row.offset != reached || row.id == NeedleId(0) || row.size < -1 || end > dat.len {
                break;
            }
            (reached, count) = (end, count + 1);
        }
        if let Some(&last) = rows[..count].last() {
            self.reach(last);
        }
        count
    }

    /// Takes any other next entry. `false` if either it or the one before it does not lead to its record.
    fn bridges(&mut self, row: Row) -> disk::Result<bool> {
        let dat = self.dat;
        let Some(extent) = row.live() else { return self.takes_delete(row) };
        let last = self.last.filter(|_| row.offset != self.end);
        // A delete whose tombstone never got there has left its place to the next write.
        let last = last.filter(|last| last.size >= 0 || last.offset != row.offset);
        self.reach(row);
        self.gaps = self.gaps.saturating_add(1);
        if self.gaps > MAX_GAPS && row.id != NeedleId(0) {
            return Ok(dat.holds(extent));
        }
        let is_there = |row| dat.head_of(row).map(|head| head.is_some());
        Ok(is_there(row)? && last.map_or(Ok(true), is_there)?)
    }

    fn takes_delete(&mut self, row: Row) -> disk::Result<bool> {
        if row.id == NeedleId(0) || row.size > 0 {
            return Ok(self.dat.head_of(row)?.is_some());
        }
        if row.record().is_some_and(|extent| self.dat.holds(extent)) {
            self.furthest_loose = self.furthest_loose.into_iter().chain([row]).max_by_key(|row| row.offset);
        }
        // Few releases have written any other negative size, and noise does half the time.
        if row.size < -1 && row.offset != 0 && self.gaps < MAX_GAPS {
            self.gaps += 1;
            return Ok(self.dat.head_of(row)?.is_some());
        }
        Ok(true)
    }

    fn reach(&mut self, row: Row) {
        self.last = Some(row);
        self.end = row.record().map_or(0, |extent| extent.end(self.dat.version()));
        self.furthest = self.furthest.into_iter().chain([row]).max_by_key(|row| row.offset);
    }
}
