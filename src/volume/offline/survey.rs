//! One pass along a `.dat` that works out what its index should be, and how the stored one differs.
//!
//! Recovery doubts only the end of an `.idx`; this doubts all of it. A row counts if its record is there, and
//! then has the last word on whether a record of size 0 is an empty file or a delete. Whatever lies between such
//! records is scanned. Rows are streamed, unless the stored ones are out of order.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use super::{Offline, Progress, could_be_of};
use crate::{
    disk::{self, PIECE_LEN},
    format::{Crc, NeedleId, Row, needle::Head},
    index::{Entry, Index, Totals},
    volume::{
        ReadError,
        recover::is_tombstone,
        scan::{Dat, Reader, Record},
        scrub::verify,
    },
};

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// Of the index as it should be.
    pub(crate) totals: Totals,
    /// Records that no stored row accounts for.
    pub(crate) unindexed: u64,
    /// Stored rows that lead to no record of theirs.
    pub(crate) bad_rows: u64,
    pub(crate) ends_in_part_of_a_row: bool,
    /// Where no record could be found, apart from the tail.
    pub(crate) stretches: Vec<Range<u64>>,
    /// What follows the last record.
    pub(crate) tail: Range<u64>,
    /// The needles that ought to be readable, and are not.
    pub(crate) losses: BTreeMap<NeedleId, Loss>,
    /// Damaged records of needles that were overwritten or deleted later.
    pub(crate) damaged_garbage: u64,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Loss {
    #[error("its record at offset {0} is destroyed")]
    Destroyed(u64),
    #[error("the .dat ends before its record at offset {0} does")]
    CutOff(u64),
    #[error(transparent)]
    Unreadable(ReadError),
}

impl Offline {
    /// Also verifies every checksum. Of a tiered volume, only the rows are looked at.
    pub(crate) fn check(&self, progress: Progress) -> disk::Result<Survey> {
        self.survey(true, &mut |_| Ok(()), progress)
    }

    /// Gives `emit` the rows that the index should have.
    pub(super) fn survey(
        &self,
        checksums: bool,
        emit: &mut dyn FnMut(Row) -> disk::Result<()>,
        progress: Progress,
    ) -> disk::Result<Survey> {
        let idx_len = self.idx.as_ref().map(|idx| idx.stat()).transpose()?.map_or(0, |stat| stat.len);
        let ends_in_part_of_a_row = !idx_len.is_multiple_of(self.width.row_len() as u64);
        let mut survey = Survey { ends_in_part_of_a_row, ..Survey::default() };
        let Some(dat) = &self.dat else {
            self.for_each_stored_row(|row| {
                survey.bad_rows += u64::from(!could_be_of(row, self.dat_len()));
                emit(row)
            })?;
            return Ok(Survey { totals: self.index()?.totals(), ..survey });
        };

        let mut walk = Walk {
            dat,
            reader: checksums.then(|| Reader::new(dat, PIECE_LEN)),
            emit,
            progress,
            index: Index::default(),
            reached: dat.superblock.end(),
            unconfirmed: VecDeque::new(),
            loose_deletes: BTreeMap::new(),
            survey,
        };
        let (mut in_order, mut previous, mut follows_at) = (true, 0, dat.superblock.end());
        let is_within = |row: Row| row.record().is_some_and(|extent| dat.holds(extent));
        let mut cut_off = BTreeMap::new();
        self.for_each_stored_row(|row| {
            cut_off.remove(&row.id);
            if is_within(row) {
                if row.live().is_some() {
                    walk.loose_deletes.remove(&row.id);
                }
                in_order &= row.offset >= std::mem::replace(&mut previous, row.offset);
            } else {
                walk.note_without_record(row);
                // A row that starts where the one before it ends is no rubbish.
                cut_off.extend(row.live().filter(|at| at.offset == follows_at).map(|at| (row.id, at.offset)));
            }
            follows_at = row.record().map_or(follows_at, |extent| extent.end(dat.version()));
            disk::Result::Ok(())
        })?;

        let mut unsorted = Vec::new();
        self.for_each_stored_row(|row| match (is_within(row), in_order) {
            (true, true) => walk.stored(row),
            (within, _) => {
                unsorted.extend(within.then_some(row));
                Ok(())
            }
        })?;
        unsorted.sort_by_key(|row| row.offset);
        unsorted.into_iter().try_for_each(|row| walk.stored(row))?;

        let mut survey = walk.finish()?;
        // Where the record was found after all, it is the row's size that was wrong.
        cut_off.retain(|_, offset| *offset >= survey.tail.start);
        survey.losses.extend(cut_off.into_iter().map(|(id, offset)| (id, Loss::CutOff(offset))));
        Ok(survey)
    }
}

struct Walk<'a> {
    dat: &'a Dat,
    /// Present if checksums are to be verified.
    reader: Option<Reader<'a>>,
    emit: &'a mut dyn FnMut(Row) -> disk::Result<()>,
    progress: Progress<'a>,
    /// Of the rows emitted so far.
    index: Index,
    /// Everything before this offset is accounted for.
    reached: u64,
    /// Writes whose rows point beyond `reached`, at something other than their record.
    unconfirmed: VecDeque<Row>,
    /// Deletes that have no tombstone, each with the offset up to which it undoes writes.
    loose_deletes: BTreeMap<NeedleId, u64>,
    survey: Survey,
}

impl Walk<'_> {
    /// Takes the next of the stored rows that point into the `.dat`, in the order of their offsets.
    fn stored(&mut self, row: Row) -> disk::Result<()> {
        match self.dat.record_of(row)? {
            // Some tools point a delete at the needle that it deletes.
            Some(record) if row.size < 0 && (record.head.size > 0 || row.offset < self.reached) => {
                self.note_loose_delete(row);
            }
            Some(record) if row.offset >= self.reached => {
                self.scan_up_to(row.offset)?;
                self.add(row, &record)?;
            }
            None if row.size < 0 && self.leads_to_anothers_tombstone(row)? => self.survey.bad_rows += 1,
            _ => {
                self.note_without_record(row);
                self.unconfirmed.extend(row.live().map(|_| row));
            }
        }
        Ok(())
    }

    /// Then it is the row's id that has rotted, and going by it would delete a bystander.
    fn leads_to_anothers_tombstone(&self, row: Row) -> disk::Result<bool> {
        let head = Head::parse(&self.dat.file.read_vec(row.offset, Head::LEN)?, self.dat.version());
        Ok(head.is_ok_and(|head| head.size == 0 && head.id != row.id && self.index.get(head.id).is_some()))
    }

    /// A delete holds without its tombstone, and on a tiered volume it never had one. Any negative size but -1
    /// is more likely a flipped bit in a write's row.
    fn note_without_record(&mut self, row: Row) {
        if row.size == -1 {
            self.note_loose_delete(row);
        }
        self.survey.bad_rows += u64::from(row != Row::delete(row.id, 0));
    }

    fn note_loose_delete(&mut self, row: Row) {
        let up_to = self.loose_deletes.entry(row.id).or_default();
        *up_to = if row.offset == 0 { u64::MAX } else { row.offset.max(*up_to) };
    }

    /// Indexes the records that lie before `end`, where a confirmed one starts or the file ends.
    fn scan_up_to(&mut self, end: u64) -> disk::Result<()> {
        let (dat, mut outcome) = (self.dat, Ok(()));
        if self.reached < end {
            // The record at `end` is scanned too, since it vouches for the lengths of rotten ones before it.
            dat.scan(self.reached..end + 1, |record| {
                if outcome.is_ok() && record.end() <= end && !self.is_a_zeroed_head(&record) {
                    outcome = self.add_unindexed(&record);
                }
            })?;
        }
        outcome
    }

    /// Zeros in a needle's head make it look like a tombstone, which has no data to prove otherwise.
    fn is_a_zeroed_head(&self, Record { offset, head, .. }: &Record) -> bool {
        let is_a_needle = |row: &Row| (row.id, row.offset) == (head.id, *offset) && row.size > 0;
        let at = self.unconfirmed.partition_point(|row| row.offset < *offset);
        head.size == 0 && (head.id == NeedleId(0) || self.unconfirmed.get(at).is_some_and(is_a_needle))
    }

    fn add_unindexed(&mut self, record: &Record) -> disk::Result<()> {
        self.skip_to(record.offset)?;
        self.survey.unindexed += 1;
        let (head, checksum) = (record.head, record.tail.as_ref().map_or(Crc(0), |tail| tail.checksum));
        let deletes = head.size == 0 && is_tombstone(head.cookie, checksum, self.index.get(head.id));
        let row =
            if deletes { Row::delete(head.id, record.offset) } else { Row::put(head.id, record.extent()) };
        self.add(row, record)
    }

    fn add(&mut self, row: Row, record: &Record) -> disk::Result<()> {
        self.skip_to(record.offset)?;
        self.push(row)?;
        if let Some((reader, extent)) = self.reader.as_mut().zip(row.live())
            && let Err(error) = verify(self.dat, reader, row.id, extent)
        {
            self.survey.losses.insert(row.id, Loss::Unreadable(error));
        }
        self.reached = record.end();
        (self.progress)(self.reached);
        Ok(())
    }

    /// Passes over bytes that hold no record.
    fn skip_to(&mut self, end: u64) -> disk::Result<()> {
        if self.reached < end {
            self.survey.stretches.push(self.reached..end);
        }
        self.note_destroyed(end)?;
        self.reached = end;
        Ok(())
    }

    /// Deals with the rows whose records would lie between `reached` and `end`.
    fn note_destroyed(&mut self, end: u64) -> disk::Result<()> {
        while let Some(row) = self.unconfirmed.pop_front_if(|row| row.offset < end) {
            let record_end = row.live().map_or(u64::MAX, |extent| extent.end(self.dat.version()));
            if row.offset < self.reached || record_end > end {
                continue;
            }
            // Without this row, reads would succeed with what the needle held before.
            if self.index.get(row.id).and_then(Entry::live).is_some() {
                self.push(row)?;
                self.survey.bad_rows -= 1;
                self.reached = record_end;
            }
            self.survey.losses.insert(row.id, Loss::Destroyed(row.offset));
        }
        Ok(())
    }

    fn push(&mut self, row: Row) -> disk::Result<()> {
        self.survey.damaged_garbage += u64::from(self.survey.losses.remove(&row.id).is_some());
        self.index.apply(row);
        (self.emit)(row)
    }

    fn finish(mut self) -> disk::Result<Survey> {
        self.scan_up_to(self.dat.len)?;
        self.note_destroyed(self.dat.len)?;
        for (id, up_to) in std::mem::take(&mut self.loose_deletes) {
            match self.index.get(id).and_then(Entry::live) {
                Some(live) if live.offset <= up_to => self.push(Row::delete(id, 0))?,
                Some(_) => {}
                None => drop(self.survey.losses.remove(&id)),
            }
        }
        Ok(Survey { totals: self.index.totals(), tail: self.reached..self.dat.len, ..self.survey })
    }
}
