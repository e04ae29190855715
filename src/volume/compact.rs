//! Writing a volume's live records to new files, and then the changes that were made meanwhile.
//!
//! Records are copied as they are, in their order, with their append times. One that fails its checksum is
//! kept like any other: a replica may yet mend it.

use std::{mem, ops::Range, sync::Arc, time::SystemTime};

use super::{
    JobError, Snapshot, Volume, VolumeFiles,
    audit::Audit,
    checkpoint::{Checkpoint, Lengths, Pace},
    dat::{Dat, LONG_RECORD_LEN, Reader},
};
use crate::{
    disk::{self, File, Open, PIECE_LEN},
    format::{Extent, OffsetWidth, Row, Superblock},
    index::{Entry, Index, IndexFile},
};

/// The `.cpd` and the `.cpx`, while they are written.
pub(super) struct Draft {
    dat: File,
    idx: File,
    pub(super) superblock: Superblock,
    width: OffsetWidth,
    pub(super) written: Lengths,
    /// The first `filled` bytes of this are the next write to the `.cpd`.
    piece: Vec<u8>,
    filled: usize,
    rows: Vec<u8>,
}

/// New files that hold all that the old ones did, up to some row.
pub(super) struct Compacted {
    pub(super) draft: Draft,
    pub(super) index: Index,
    source: Arc<Snapshot>,
    source_rows: u64,
    /// Needles that the old index has as live, and that were left out on purpose.
    dropped: u64,
}

impl Draft {
    pub(super) fn create(
        files: &VolumeFiles,
        superblock: Superblock,
        width: OffsetWidth,
    ) -> disk::Result<Self> {
        Ok(Self {
            dat: files.disk().open(&files.path("cpd")?, Open::Create)?,
            idx: files.disk().open(&files.path("cpx")?, Open::Create)?,
            superblock: Superblock { revision: superblock.revision.wrapping_add(1), ..superblock },
            width,
            written: Lengths { dat: 0, idx: 0 },
            piece: vec![0; PIECE_LEN],
            filled: 0,
            rows: Vec::new(),
        })
    }

    /// While these are open, removing the files takes no time.
    pub(super) fn handles(&self) -> [File; 2] {
        [self.dat.clone(), self.idx.clone()]
    }

    /// Copies the needles that are live and have not expired.
    pub(super) fn fill(
        mut self,
        (volume, from): (&Volume, &Checkpoint),
        preallocate: u64,
        pace: Pace,
    ) -> Result<Compacted, JobError> {
        let (dat, disk) = (from.dat()?, volume.files.disk());
        let (now, mut audit) =
            (from.snapshot.contents.read().written.sure_now(disk.now()), Audit::new(volume, from, &dat));
        self.dat.preallocate(preallocate);
        dat.file.forget_demand();
        let (mut original, mut dropped) = (Original::new(&dat), 0);
        self.append(&mut original, 0..dat.superblock.end(), pace)?;
        self.piece[..Superblock::LEN].copy_from_slice(&self.superblock.to_bytes());

        from.rows(0)?.for_each(|row| {
            audit.check(original.reader_for(row.size.max(0).cast_unsigned()), row)?;
            let Some(extent) = row.live() else { return Ok(()) };
            if !from.snapshot.is_current(row)? {
                return Ok(());
            }
            if !dat.holds(extent) {
                tracing::warn!(
                    "dropping needle {}, which lies past the end of {:?}",
                    row.id,
                    dat.file.path()
                );
                dropped += 1;
            } else if original.has_expired(extent, now)? {
                dropped += 1;
            } else {
                self.copy(&mut original, row, extent, pace)?;
            }
            Ok(())
        })?;
        let left_out = audit.finish()?;
        if let Some(path) = disk.set_aside_all(&dat.file, &left_out)? {
            tracing::warn!(
                "kept {} records that the index of volume {} leaves out in {path:?}",
                left_out.len(),
                volume.id()
            );
        }
        self.sync(from)?;

        let index = IndexFile::new(&self.idx, self.width)?.load()?;
        let (source, source_rows) = (from.snapshot.clone(), from.row_count());
        Ok(Compacted { draft: self, index, source, source_rows, dropped })
    }

    /// Appends the record at `extent`, and returns its new row.
    fn copy(
        &mut self,
        original: &mut Original,
        row: Row,
        extent: Extent,
        pace: Pace,
    ) -> Result<Row, JobError> {
        let row = Row { offset: self.written.dat + self.filled as u64, ..row };
        // Past the limit, Go finds a record only if no other of its size lies where its entry seems to point.
        if row.offset >= self.width.max_volume_len() {
            return Err(JobError::TooLarge(self.width));
        }
        self.append(original, extent.offset..extent.end(self.superblock.version), pace)?;
        row.encode(self.width, &mut self.rows);
        if self.rows.len() >= PIECE_LEN {
            self.flush_rows()?;
        }
        Ok(row)
    }

    /// Writes whole, aligned pieces, which the page cache takes in large pages. That is about twice as cheap as
    /// `copy_file_range`, which cannot share blocks between records at different alignments anyway.
    fn append(&mut self, original: &mut Original, mut range: Range<u64>, pace: Pace) -> Result<(), JobError> {
        let is_long = range.end - range.start >= LONG_RECORD_LEN;
        while !range.is_empty() {
            let len = (range.end - range.start).min((PIECE_LEN - self.filled) as u64);
            let room = &mut self.piece[self.filled..][..len as usize];
            match is_long {
                true => original.dat.file.read_exact(room, range.start)?,
                false => room.copy_from_slice(original.sequential.bytes(range.start..range.start + len)?),
            }
            range.start += len;
            self.filled += len as usize;
            if self.filled == PIECE_LEN {
                self.flush_records(&original.dat.file)?;
                pace(PIECE_LEN)?;
            }
        }
        Ok(())
    }

    /// The copy stays in the page cache only if clients read the `original`, whose pages go with the commit.
    fn flush_records(&mut self, original: &File) -> disk::Result<()> {
        let write = if original.is_in_demand() { File::write_behind } else { File::write_cold };
        write(&self.dat, &self.piece[..self.filled], self.written.dat)?;
        self.written.dat += mem::take(&mut self.filled) as u64;
        Ok(())
    }

    fn flush_rows(&mut self) -> disk::Result<()> {
        self.idx.write(&[&self.rows], self.written.idx)?;
        self.written.idx += self.rows.len() as u64;
        self.rows.clear();
        Ok(())
    }

    fn sync(&mut self, from: &Checkpoint) -> Result<(), JobError> {
        self.flush_records(&from.dat()?.file)?;
        self.flush_rows()?;
        // Go takes the file's time for the volume's age, and a vacuum must not renew a TTL.
        let modified_at = from.snapshot.contents.read().modified_at;
        self.dat.set_modified(modified_at);
        self.dat.sync()?;
        Ok(self.idx.sync()?)
    }
}

impl Compacted {
    /// Carries over the writes and deletes up to `now`, durably, and returns how many bytes that took.
    pub(super) fn catch_up(&mut self, now: &Checkpoint) -> Result<u64, JobError> {
        if !Arc::ptr_eq(&self.source, &now.snapshot) {
            return Err(JobError::Overtaken);
        }
        let (dat, before) = (now.dat()?, self.draft.written.dat);
        let (rows, mut original) = (now.rows(self.source_rows)?, Original::new(&dat));
        rows.for_each(|row| {
            let matters = match row.live() {
                Some(_) => now.snapshot.is_current(row)?,
                None => self.index.get(row.id).and_then(Entry::live).is_some(),
            };
            if let Some(extent) = row.record().filter(|_| matters) {
                self.index.apply(self.draft.copy(&mut original, row, extent, &mut |_| Ok(()))?);
            }
            Ok(())
        })?;
        if rows.len() > 0 {
            self.draft.sync(now)?;
        }
        self.source_rows = now.row_count();
        Ok(self.draft.written.dat - before)
    }

    /// The last look before the old files go.
    pub(super) fn check(&self, files: &VolumeFiles) -> Result<(), JobError> {
        for (file, extension) in [(&self.draft.dat, "cpd"), (&self.draft.idx, "cpx")] {
            let named = files.disk().stat(&files.path(extension)?)?;
            if named.map(|stat| stat.identity) != Some(file.stat()?.identity) {
                return Err(JobError::Overtaken);
            }
        }
        // The copy went by the `.idx`. Had that been damaged since it was loaded, needles would be missing.
        let [old, new] = [self.source.contents.read().index.totals(), self.index.totals()]
            .map(|totals| totals.files - totals.deleted);
        match old.saturating_sub(new + self.dropped) {
            0 => Ok(()),
            missing => Err(JobError::Incomplete(missing)),
        }
    }
}

/// The old `.dat`. Short records are read many at a time, and long ones straight to where they go.
struct Original<'a> {
    dat: &'a Dat,
    sequential: Reader<'a>,
    exact: Reader<'a>,
}

impl<'a> Original<'a> {
    fn new(dat: &'a Dat) -> Self {
        Self { dat, sequential: Reader::new(dat, PIECE_LEN), exact: Reader::new(dat, 0) }
    }

    fn reader_for(&mut self, size: u32) -> &mut Reader<'a> {
        if self.dat.version().record_len(size) >= LONG_RECORD_LEN {
            &mut self.exact
        } else {
            &mut self.sequential
        }
    }

    /// A record that does not parse is of unknown age.
    fn has_expired(&mut self, extent: Extent, now: SystemTime) -> disk::Result<bool> {
        let (Extent { offset, size }, reader) = (extent, self.reader_for(extent.size));
        let Some(head) = reader.head(offset)?.filter(|head| head.size == size) else { return Ok(false) };
        let tail = reader.record(offset, head)?.tail;
        Ok(tail.and_then(|tail| tail.expires_at()).is_some_and(|end| end <= now))
    }
}
