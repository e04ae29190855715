//! Loading an index, and bringing it and the `.dat` back in step after a crash.
//!
//! Either file may have been cut off or may end in rubbish. The rows up to the first doubtful one are trusted.
//! Each later row counts only if its record is there, and the `.dat` beyond the trusted rows is scanned for
//! records that have no row. A sound volume costs one pass over the `.idx` and a few small reads.

use std::collections::{BTreeMap, HashMap};

use super::{
    VolumeFiles,
    chain::Chain,
    scan::{Dat, Record},
};
use crate::{
    disk::{self, File, Open},
    format::{ALIGNMENT, Cookie, Crc, NeedleId, OffsetWidth, Row},
    index::{Entry, Index, IndexFile, Loader},
};

/// The cookie of the tombstones that Go writes at the end of a vacuum.
const VACUUM_COOKIE: Cookie = Cookie(0x1234_5678);

/// Only a row tells a tombstone from an empty file. Without one, a record of size 0 is a delete if its id
/// is live, or if it bears a mark that no upload leaves: the deleted needle's checksum, or `BatchDelete`'s cookie of 0.
pub(super) fn is_tombstone(cookie: Cookie, checksum: Crc, existing: Option<Entry>) -> bool {
    checksum != Crc(0)
        || cookie == Cookie(0)
        || existing.is_some_and(|entry| !entry.deleted || cookie == VACUUM_COOKIE)
}

pub(super) struct Recovery {
    /// As it will be after the repair.
    pub(super) index: Index,
    pub(super) last_append_ns: u64,
    pub(super) repair: Repair,
}

/// What the files must become.
pub(super) struct Repair {
    width: OffsetWidth,
    /// This much of the `.idx` stays, and `rows` follow.
    trusted_idx_len: u64,
    rows: Vec<Row>,
    pub(super) dat_len: u64,
}

impl Recovery {
    /// Changes no file.
    pub(super) fn plan(dat: &Dat, idx: Option<&File>, width: OffsetWidth) -> disk::Result<Self> {
        let (trusted, doubtful) = match idx {
            Some(idx) => {
                let rows = IndexFile::new(idx, width)?;
                let trusted = Trusted::load(dat, &rows)?;
                let doubtful = rows.read(trusted.rows..rows.row_count())?;
                (trusted, doubtful)
            }
            None => (Trusted::default(), Vec::new()),
        };
        let repair = Repair {
            width,
            trusted_idx_len: trusted.rows * width.row_len() as u64,
            rows: Vec::new(),
            dat_len: dat.superblock.end(),
        };
        let mut recovery = Self { index: trusted.index, last_append_ns: 0, repair };
        if let Some(row) = trusted.furthest {
            match dat.record_of(row)? {
                Some(record) => recovery.reach(&record),
                None => recovery.repair.dat_len = row.record().map_or(0, |extent| extent.end(dat.version())),
            }
        }
        recovery.index_the_rest(dat, &doubtful)?;
        Ok(recovery)
    }

    fn index_the_rest(&mut self, dat: &Dat, doubtful: &[Row]) -> disk::Result<()> {
        // By offset, which is the order in which they happened.
        let mut confirmed = BTreeMap::new();
        let scan_from = self.repair.dat_len;
        for &row in doubtful {
            if let Some(record) = dat.record_of(row)? {
                confirmed.insert(row.offset, row);
                self.reach(&record);
            }
        }

        let addressable = self.repair.width.max_volume_len();
        dat.scan(scan_from..addressable, |record| {
            let later = confirmed.split_off(&(record.offset + 1));
            let has_row = confirmed.contains_key(&record.offset);
            std::mem::replace(&mut confirmed, later).into_values().for_each(|row| self.add(row));
            if !has_row {
                self.add(self.row_for(&record));
            }
            self.reach(&record);
        })?;
        confirmed.into_values().for_each(|row| self.add(row));
        self.keep_deletes(doubtful);

        // Old Go releases let a volume outgrow its offsets. What lies beyond is data, not a torn tail.
        if dat.len > addressable {
            self.repair.dat_len = dat.len.next_multiple_of(ALIGNMENT);
        }
        Ok(())
    }

    fn row_for(&self, record: &Record) -> Row {
        let id = record.head.id;
        let checksum = record.tail.as_ref().map_or(Crc(0), |tail| tail.checksum);
        let is_delete =
            record.head.size == 0 && is_tombstone(record.head.cookie, checksum, self.index.get(id));
        if is_delete { Row::delete(id, record.offset) } else { Row::put(id, record.extent()) }
    }

    /// A delete holds even if its tombstone is lost, unless the needle was written again afterwards.
    fn keep_deletes(&mut self, doubtful: &[Row]) {
        let mut deleted_at = HashMap::<NeedleId, u64>::new();
        for row in doubtful {
            match row.live() {
                None if row.size < 0 => {
                    deleted_at.insert(row.id, if row.offset == 0 { u64::MAX } else { row.offset })
                }
                None => None,
                Some(_) => deleted_at.remove(&row.id),
            };
        }
        for row in doubtful {
            let live = self.index.get(row.id).and_then(Entry::live);
            if live.zip(deleted_at.get(&row.id)).is_some_and(|(live, &at)| live.offset <= at) {
                self.add(Row::delete(row.id, 0));
            }
        }
    }

    fn add(&mut self, row: Row) {
        self.index.apply(row);
        self.repair.rows.push(row);
    }

    fn reach(&mut self, record: &Record) {
        self.repair.dat_len = self.repair.dat_len.max(record.end());
        self.last_append_ns = self.last_append_ns.max(record.append_at_ns());
    }
}

/// The rows at the start of an `.idx` that there is no reason to doubt.
#[derive(Default)]
struct Trusted {
    rows: u64,
    index: Index,
    /// The row with the highest offset. It is not the last one in an index that a vacuum has sorted by id.
    furthest: Option<Row>,
}

impl Trusted {
    fn load(dat: &Dat, file: &IndexFile) -> disk::Result<Self> {
        let mut limit = file.row_count();
        loop {
            let rows = confirmed_end(dat, file, limit)?;
            let (mut loader, mut chain, mut furthest) = (Loader::default(), Chain::new(dat), None::<Row>);
            let mut verdict = Ok(true);
            limit = 0;
            file.for_each_run(0..rows, |mut rest| {
                while let (Some(&row), Ok(true)) = (rest.first(), &verdict) {
                    let mut count = chain.follow(rest);
                    if count == 0 {
                        verdict =
                            is_plausible(dat, row).and_then(|plausible| Ok(plausible && chain.bridges(row)?));
                        count = usize::from(matches!(verdict, Ok(true)));
                    }
                    let taken;
                    (taken, rest) = rest.split_at(count);
                    limit += count as u64;
                    loader.extend(taken);
                    // The offsets of rows that follow each other rise.
                    let last = taken.last().filter(|row| row.offset > furthest.map_or(0, |row| row.offset));
                    furthest = last.copied().or(furthest);
                }
            })?;
            // A hole in the middle of the file may have taken part of the row before it, so that is checked too.
            if verdict? {
                return Ok(Self { rows, index: loader.finish(), furthest });
            }
        }
    }
}

/// Most rows are judged without reading their records. An id of 0 is what a hole leaves of the start of a row.
fn is_plausible(dat: &Dat, row: Row) -> disk::Result<bool> {
    match row.record() {
        None => Ok(row.size < 0 && row.id != NeedleId(0)),
        Some(extent) if extent.offset < dat.at_risk_from && row.id != NeedleId(0) => Ok(dat.holds(extent)),
        Some(_) => Ok(dat.record_of(row)?.is_some()),
    }
}

/// How many of the first `limit` rows remain once those at the end whose records are missing are left out.
fn confirmed_end(dat: &Dat, file: &IndexFile, limit: u64) -> disk::Result<u64> {
    const ROWS_PER_READ: u64 = 256;
    let (mut end, mut number) = (limit, limit);
    while number > 0 {
        for row in file.read(number.saturating_sub(ROWS_PER_READ)..number)?.into_iter().rev() {
            number -= 1;
            // A delete on a tiered volume has no record to show.
            if row.offset == 0 && row.size < 0 {
                continue;
            }
            if dat.record_of(row)?.is_some() || dat.has_record_like(row)? {
                return Ok(end);
            }
            end = number;
        }
    }
    Ok(end)
}

impl Repair {
    /// Every step leaves files that the next recovery reads the same way, so a crash in here loses nothing.
    pub(super) fn carry_out(
        &self,
        files: &VolumeFiles,
        dat: &Dat,
        idx: &mut Option<File>,
    ) -> disk::Result<()> {
        let disk = files.disk();
        let idx_len = idx.as_ref().map(File::stat).transpose()?.map(|stat| stat.len);
        let (mut done, mut set_aside) = (Vec::new(), Vec::new());

        if idx_len != Some(self.trusted_idx_len) || !self.rows.is_empty() {
            let idx_len = idx_len.unwrap_or(0);
            files.remove_index_caches()?;
            // The new rows must not reach the disk before the records that they point at.
            dat.file.sync()?;
            let path = files.idx_path()?;
            let staged = disk.stage(&path)?;
            if let Some(old) = idx {
                set_aside.extend(disk.set_aside(old, self.trusted_idx_len..idx_len)?);
                old.copy_to(0..self.trusted_idx_len, staged.file())?;
            }
            let mut bytes = Vec::new();
            self.rows.iter().for_each(|row| row.encode(self.width, &mut bytes));
            staged.file().write(&[bytes], self.trusted_idx_len)?;
            staged.commit()?;
            *idx = Some(disk.open(&path, Open::Update)?);
            let replaced = idx_len - self.trusted_idx_len;
            done.push(format!("wrote {} index rows in place of {replaced} doubtful bytes", self.rows.len()));
        }

        if dat.len != self.dat_len {
            set_aside.extend(disk.set_aside(&dat.file, self.dat_len..dat.len)?);
            dat.file.truncate(self.dat_len)?;
            dat.file.sync()?;
            done.push(format!(
                "cut the .dat from {} to {} bytes, the end of its last whole record",
                dat.len, self.dat_len
            ));
        }

        if !done.is_empty() {
            done.extend(set_aside.iter().map(|path| format!("kept the removed bytes in {path:?}")));
            tracing::warn!("recovered volume {}: {}", files.name.id, done.join("; "));
        }
        Ok(())
    }
}
