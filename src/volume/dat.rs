//! Reading records out of a `.dat` that cannot be taken on trust.

use std::ops::Range;

use bytes::{Buf, Bytes};

use crate::{
    disk::{self, File, PIECE_LEN},
    format::{
        Cookie, Crc, CrcHasher, Extent, Row, Superblock, Version,
        needle::{HEADER_LEN, Head, Tail},
    },
    index::{Entry, IndexFile, Laps},
};

/// No append time is older than version 3 itself, which came in 2018.
pub(super) const EARLIEST_APPEND_NS: u64 = 1_500_000_000 * 1_000_000_000;
/// What a device writes whole or not at all.
pub(super) const SECTOR_LEN: u64 = 512;
/// From this length on, a record is worth system calls of its own.
pub(super) const LONG_RECORD_LEN: u64 = 32 << 10;
/// Go gives this to every record of size 0 that it carries over at the end of a vacuum, empty files included.
pub(super) const VACUUM_COOKIE: Cookie = Cookie(0x1234_5678);

/// Only an index entry tells a tombstone from an empty file. Without one, a record of size 0 is a delete if its id
/// is live, or if it bears a mark that no upload leaves: the deleted needle's checksum, or `BatchDelete`'s cookie of 0.
pub(super) fn is_tombstone(cookie: Cookie, checksum: Crc, existing: Option<Entry>) -> bool {
    checksum != Crc(0)
        || cookie == Cookie(0)
        || existing.is_some_and(|entry| !entry.deleted || cookie == VACUUM_COOKIE)
}

/// Whether this is an empty file that has lost its cookie: to a vacuum by Go, or along with its first record.
pub(super) fn admits_any_cookie(head: &Head) -> bool {
    head.size == 0 && [Cookie(0), VACUUM_COOKIE].contains(&head.cookie)
}

/// The first `len` bytes of a `.dat`, which nothing is writing to.
#[derive(Clone)]
pub(super) struct Dat {
    pub(super) file: File,
    pub(super) len: u64,
    pub(super) superblock: Superblock,
}

pub(super) struct Record {
    pub(super) offset: u64,
    pub(super) head: Head,
    /// `None` if it does not parse.
    pub(super) tail: Option<Tail>,
}

impl Record {
    pub(super) fn end(&self) -> u64 {
        self.offset + self.head.record_len()
    }

    pub(super) fn append_at_ns(&self) -> u64 {
        self.tail.as_ref().map_or(0, |tail| tail.append_at_ns)
    }

    pub(super) fn checksum(&self) -> Crc {
        self.tail.as_ref().map_or(Crc(0), |tail| tail.checksum)
    }

    /// Whether this is a tombstone by its own look, whatever came before it.
    pub(super) fn is_surely_a_tombstone(&self) -> bool {
        self.head.size == 0 && is_tombstone(self.head.cookie, self.checksum(), None)
    }

    fn absolute(&self, range: Range<u64>) -> Range<u64> {
        self.offset + range.start..self.offset + range.end
    }
}

impl Dat {
    pub(super) fn new(file: File, len: u64, superblock: Superblock) -> Self {
        Self { file, len, superblock }
    }

    pub(super) fn version(&self) -> Version {
        self.superblock.version
    }

    pub(super) fn holds(&self, extent: Extent) -> bool {
        extent.offset >= self.superblock.end() && extent.end(self.version()) <= self.len
    }

    /// The head of the record that `row` points at, if that is the entry's needle and all within the file.
    pub(super) fn head_of(&self, row: Row) -> disk::Result<Option<Head>> {
        if !row.record().is_some_and(|extent| self.holds(extent)) {
            return Ok(None);
        }
        let head = Reader::new(self, 0).head(row.offset)?;
        Ok(head.filter(|head| names(row, head) && self.holds(Extent { offset: row.offset, size: head.size })))
    }

    /// The true offsets of these entries.
    pub(super) fn laps(&self, entries: &IndexFile) -> disk::Result<Laps> {
        Laps::find(entries, self.version(), self.len, |row| Ok(self.head_of(row)?.is_some()))
    }

    /// The record that [`Dat::head_of`] finds: all of it but its data.
    pub(super) fn record_of(&self, row: Row) -> disk::Result<Option<Record>> {
        self.head_of(row)?.map(|head| Reader::new(self, 0).record(row.offset, head)).transpose()
    }
}

/// Whether the entry is for the record with this head. A delete may point at its tombstone or at the needle itself.
pub(super) fn names(row: Row, head: &Head) -> bool {
    let deletes = row.size == -1 || (row.size < 0 && head.size == 0);
    head.id == row.id && (deletes || row.size.unsigned_abs() == head.size)
}

/// Reads through a window, so that a walk over small records makes few system calls.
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

    /// For a walk that wants only the two ends of each record: reading ahead pays for short ones alone.
    pub(super) fn expect_record_of(&mut self, size: u32) {
        self.read_ahead = if u64::from(size) < LONG_RECORD_LEN { PIECE_LEN } else { SECTOR_LEN as usize };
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

    /// `None` if there is none that parses. Its record may run past the end of the file.
    pub(super) fn head(&mut self, offset: u64) -> disk::Result<Option<Head>> {
        let (range, version) = (offset..offset + Head::LEN as u64, self.dat.version());
        Ok(if range.end <= self.dat.len { Head::parse(self.bytes(range)?, version).ok() } else { None })
    }

    pub(super) fn record(&mut self, offset: u64, head: Head) -> disk::Result<Record> {
        let mut record = Record { offset, head, tail: None };
        let bytes = self.bytes(record.absolute(head.tail_range()))?;
        record.tail = Tail::parse(&head, Bytes::copy_from_slice(bytes)).ok();
        Ok(record)
    }

    /// Whether the record's data has the checksum that is stored behind it.
    pub(super) fn verifies(&mut self, record: &Record) -> disk::Result<bool> {
        let Some(tail) = &record.tail else { return Ok(false) };
        Ok(tail.verify(self.checksum(record.absolute(record.head.data_range()))?).is_ok())
    }

    pub(super) fn is_zeros(&mut self, range: Range<u64>) -> disk::Result<bool> {
        Ok(self.bytes(range)?.iter().all(|&byte| byte == 0))
    }

    /// Whether there are only zeros from where the checksum of a record at `extent` belongs.
    pub(super) fn ends_in_zeros(&mut self, extent: Extent) -> disk::Result<bool> {
        self.is_zeros(extent.offset + HEADER_LEN + u64::from(extent.size)..extent.end(self.dat.version()))
    }

    /// Of a version 3 record, going by its entry alone.
    pub(super) fn append_time(&mut self, extent: Extent) -> disk::Result<u64> {
        let start = extent.offset + HEADER_LEN + u64::from(extent.size) + size_of::<Crc>() as u64;
        Ok(self.bytes(start..start + size_of::<u64>() as u64)?.get_u64())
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
