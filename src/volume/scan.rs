//! Finding records in a `.dat` that cannot be taken on trust.

use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

use bytes::Bytes;

use super::{append::time_of, recover::is_tombstone};
use crate::{
    disk::{self, File, PIECE_LEN},
    format::{
        ALIGNMENT, Cookie, Crc, CrcHasher, Extent, NeedleId, Row, Superblock, Version,
        needle::{Head, Tail},
    },
};

/// No append time is older than version 3 itself, which came in 2018.
pub(super) const EARLIEST_APPEND_NS: u64 = 1_500_000_000 * 1_000_000_000;
const SECTOR_LEN: u64 = 512;
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(24 * 60 * 60);

/// A `.dat` that nothing is writing to.
pub(super) struct Dat {
    pub(super) file: File,
    pub(super) len: u64,
    pub(super) superblock: Superblock,
    /// From this offset on, a power cut may have left holes anywhere in a record.
    pub(super) at_risk_from: u64,
}

pub(super) struct Record {
    pub(super) offset: u64,
    pub(super) head: Head,
    /// `None` if it does not parse.
    pub(super) tail: Option<Tail>,
}

impl Record {
    pub(super) fn extent(&self) -> Extent {
        Extent { offset: self.offset, size: self.head.size }
    }

    pub(super) fn end(&self) -> u64 {
        self.offset + self.head.record_len()
    }

    pub(super) fn append_at_ns(&self) -> u64 {
        self.tail.as_ref().map_or(0, |tail| tail.append_at_ns)
    }

    /// Whether this is a tombstone by its own look, whatever came before it.
    fn is_surely_a_tombstone(&self) -> bool {
        self.head.size == 0
            && self.tail.as_ref().is_some_and(|tail| is_tombstone(self.head.cookie, tail.checksum, None))
    }

    /// The checksum does not cover the cookie and the id, which may be all that a lost sector held of a record.
    fn starts_in_zeros(&self) -> bool {
        self.head.cookie == Cookie(0)
            && ((self.head.size > 0 && self.offset % SECTOR_LEN == SECTOR_LEN - 8)
                || self.head.id == NeedleId(0))
    }

    fn ends_in_zeros(&self) -> bool {
        self.tail.as_ref().is_some_and(|tail| tail.checksum == Crc(0) && tail.append_at_ns == 0)
    }

    fn absolute(&self, range: Range<u64>) -> Range<u64> {
        self.offset + range.start..self.offset + range.end
    }
}

impl Dat {
    pub(super) fn new(file: File, len: u64, superblock: Superblock) -> Self {
        Self { file, len, superblock, at_risk_from: u64::MAX }
    }

    /// Whether the record, should it fail its checksum, was never written in full. Otherwise it has rotted
    /// since, and is worth keeping: a replica can mend it.
    fn may_be_torn(&self, record: &Record) -> bool {
        record.offset >= self.at_risk_from || record.ends_in_zeros()
    }

    pub(super) fn version(&self) -> Version {
        self.superblock.version
    }

    pub(super) fn holds(&self, extent: Extent) -> bool {
        extent.offset >= self.superblock.end() && extent.end(self.version()) <= self.len
    }

    /// The head of the record that `row` points at, if that is the row's needle and all within the file.
    /// Some tools write delete rows that point at the deleted needle, not at a tombstone.
    pub(super) fn head_of(&self, row: Row) -> disk::Result<Option<Head>> {
        let Some(extent) = row.record().filter(|&extent| self.holds(extent)) else { return Ok(None) };
        let head = Head::parse(&self.file.read_vec(extent.offset, Head::LEN)?, self.version()).ok();
        Ok(head.filter(|head| {
            head.id == row.id
                && (row.size == -1 || row.size.unsigned_abs() == head.size)
                && self.holds(Extent { size: head.size, ..extent })
        }))
    }

    /// The record that `row` points at, if it was ever written in full.
    pub(super) fn record_of(&self, row: Row) -> disk::Result<Option<Record>> {
        let Some(head) = self.head_of(row)? else { return Ok(None) };
        let mut reader = Reader::new(self, 0);
        let record = reader.record(row.offset, head)?;
        // Zeros that begin within a delete row's size make it look like an empty file's.
        let misread = row.size == 0 && record.is_surely_a_tombstone();
        Ok((!misread && (!self.may_be_torn(&record) || reader.is_sound(&record)?)).then_some(record))
    }

    /// Whether `row` leads to a whole record of its size, under whatever id. One whose id has rotted is worth
    /// keeping, and `WriteNeedleBlob` can file one under another id.
    pub(super) fn has_record_like(&self, row: Row) -> disk::Result<bool> {
        let Some(extent) = row.live().filter(|&extent| extent.size > 0 && self.holds(extent)) else {
            return Ok(false);
        };
        match Head::parse(&self.file.read_vec(extent.offset, Head::LEN)?, self.version()) {
            Ok(head) if head.id != NeedleId(0) => Ok(self.record_of(Row { id: head.id, ..row })?.is_some()),
            _ => Ok(false),
        }
    }

    /// Visits every record in `range`, which must start at one. Stretches that hold none are skipped.
    pub(super) fn scan(&self, range: Range<u64>, mut visit: impl FnMut(Record)) -> disk::Result<()> {
        let mut reader = Reader::new(self, PIECE_LEN);
        let mut offset = range.start;
        // After a damaged stretch, any offset may be the middle of someone's data.
        let mut on_boundary = true;
        let mut newest_ns = EARLIEST_APPEND_NS;
        // Records that fail their checksum are believed once a sound one shows that their lengths were right.
        let mut rotten = Vec::new();

        while offset < range.end && offset + self.version().record_len(0) <= self.len {
            let head = Head::parse(reader.bytes(offset..offset + Head::LEN as u64)?, self.version());
            let record = match head {
                Ok(head) if offset + head.record_len() <= self.len => Some(reader.record(offset, head)?),
                // An append that was cut short. Its data must not be searched: it could hold anything.
                Ok(_) if on_boundary && self.version() != Version::V1 => break,
                _ => None,
            };
            match record {
                Some(record)
                    if reader.is_sound(&record)? && (on_boundary || stands_alone(&record, newest_ns)) =>
                {
                    (offset, on_boundary) = (record.end(), true);
                    newest_ns = newest_ns.max(record.append_at_ns());
                    rotten.drain(..).chain([record]).for_each(&mut visit);
                }
                Some(record) if on_boundary && record.head.size > 0 && self.version() != Version::V1 => {
                    offset = record.end();
                    rotten.extend((!self.may_be_torn(&record)).then_some(record));
                }
                _ => (offset, on_boundary) = (offset + ALIGNMENT, false),
            }
        }
        Ok(())
    }
}

/// Whether a sound record could not be a coincidence of other bytes. With data, its checksum says so. Without,
/// only an append time that follows on from the records before it does.
fn stands_alone(record: &Record, newest_ns: u64) -> bool {
    record.head.data_len > 0 || record.append_at_ns() >= newest_ns
}

fn is_past(append_at_ns: u64) -> bool {
    append_at_ns != 0 && time_of(append_at_ns) < SystemTime::now() + MAX_CLOCK_SKEW
}

/// Reads through a window, so that a scan of small records makes few system calls.
pub(super) struct Reader<'a> {
    dat: &'a Dat,
    read_ahead: usize,
    window: Vec<u8>,
    window_start: u64,
}

impl<'a> Reader<'a> {
    pub(super) fn new(dat: &'a Dat, read_ahead: usize) -> Self {
        Self { dat, read_ahead, window: Vec::new(), window_start: 0 }
    }

    pub(super) fn bytes(&mut self, range: Range<u64>) -> disk::Result<&[u8]> {
        if range.start < self.window_start || range.end > self.window_start + self.window.len() as u64 {
            let end = range.end.max(self.dat.len.min(range.start + self.read_ahead as u64));
            self.window.resize((end - range.start) as usize, 0);
            self.window_start = range.start;
            self.dat.file.read_exact(&mut self.window, range.start).inspect_err(|_| self.window.clear())?;
        }
        Ok(&self.window[(range.start - self.window_start) as usize..(range.end - self.window_start) as usize])
    }

    pub(super) fn record(&mut self, offset: u64, head: Head) -> disk::Result<Record> {
        let mut record = Record { offset, head, tail: None };
        let bytes = self.bytes(record.absolute(head.tail_range()))?;
        record.tail = Tail::parse(&head, Bytes::copy_from_slice(bytes)).ok();
        Ok(record)
    }

    fn is_sound(&mut self, record: &Record) -> disk::Result<bool> {
        let Some(tail) = &record.tail else { return Ok(false) };
        if record.offset >= self.dat.at_risk_from && record.starts_in_zeros() {
            return Ok(false);
        }
        if record.head.data_len == 0 {
            // There is no data to check, and zeros would pass for such a record, or for the rest of a longer one.
            let dated = record.head.version != Version::V3 || is_past(tail.append_at_ns);
            return Ok(dated
                && record.head.size == 0
                && (record.head.id, record.head.cookie) != (NeedleId(0), Cookie(0)));
        }
        Ok(tail.verify(self.checksum(record.absolute(record.head.data_range()))?).is_ok())
    }

    /// Uses up what the window holds before it reads on.
    pub(super) fn checksum(&mut self, mut range: Range<u64>) -> disk::Result<Crc> {
        let mut hasher = CrcHasher::new();
        while !range.is_empty() {
            let held = self.window_start..self.window_start + self.window.len() as u64;
            let end = if held.contains(&range.start) { held.end } else { range.start + PIECE_LEN as u64 };
            hasher.update(self.bytes(range.start..end.min(range.end))?);
            range.start = end;
        }
        Ok(hasher.finish())
    }
}
