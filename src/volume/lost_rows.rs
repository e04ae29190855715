//! Mending an `.idx` in which an old Go release wrote a tiered volume's deletes over the first rows.
//!
//! Such an index begins with delete rows of offset 0, as no sound one does. The rows that they replaced were
//! those of the first records of the `.dat`, whose heads give them back. The caller fetches those heads, since
//! the `.dat` may be in either tier.

use std::collections::{HashMap, HashSet};

use super::VolumeFiles;
use crate::{
    disk::{self, Open},
    format::{Extent, NeedleId, OffsetWidth, Row, Superblock, Version, needle::Head},
    index::IndexFile,
};

pub(super) struct LostRows {
    width: OffsetWidth,
    version: Version,
    /// The rows that took their place.
    deletes: Vec<Row>,
    found: Vec<Row>,
    live: HashSet<NeedleId>,
    next: u64,
    dat_len: u64,
}

impl LostRows {
    /// Costs a sound index one small read.
    pub(super) fn find(
        files: &VolumeFiles,
        width: OffsetWidth,
        superblock: Superblock,
        dat_len: u64,
    ) -> disk::Result<Self> {
        let mut deletes = Vec::new();
        if let Some(idx) = files.disk().open_if_present(&files.idx_path()?, Open::Read)? {
            let rows = IndexFile::new(&idx, width)?;
            let row = |number: usize| rows.read(number as u64..number as u64 + 1).map(|mut rows| rows.pop());
            while let Some(delete) = row(deletes.len())?.filter(|row| *row == Row::delete(row.id, 0)) {
                deletes.push(delete);
            }
        }
        let (version, next) = (superblock.version, superblock.end());
        Ok(Self { width, version, deletes, found: Vec::new(), live: HashSet::new(), next, dat_len })
    }

    /// Where the [`Head::LEN`] bytes are that [`LostRows::learn`] needs next.
    pub(super) fn next_record(&self) -> Option<u64> {
        let is_there = self.next + self.version.record_len(0) <= self.dat_len;
        (self.found.len() < self.deletes.len() && is_there).then_some(self.next)
    }

    pub(super) fn learn(&mut self, head: &[u8]) {
        let fits = |head: &Head| head.id != NeedleId(0) && self.next + head.record_len() <= self.dat_len;
        let Some(head) = Head::parse(head, self.version).ok().filter(fits) else {
            self.next = self.dat_len;
            return;
        };
        // A record of size 0 is a delete if its id is live, and otherwise an empty file.
        self.found.push(if head.size == 0 && self.live.remove(&head.id) {
            Row::delete(head.id, self.next)
        } else {
            self.live.insert(head.id);
            Row::put(head.id, Extent { offset: self.next, size: head.size })
        });
        self.next += head.record_len();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    /// Replaces the `.idx`. If that fails, the volume is still worth serving with the rows that it has.
    pub(super) fn restore(&self, files: &VolumeFiles) {
        match self.rewrite(files) {
            Ok(0) => {}
            Ok(count) => tracing::warn!(
                "recovered volume {}: restored {count} index rows that deletes in a tier had overwritten",
                files.name.id
            ),
            Err(error) => {
                tracing::error!("cannot restore the first index rows of volume {}: {error}", files.name.id)
            }
        }
    }

    fn rewrite(&self, files: &VolumeFiles) -> disk::Result<usize> {
        let (disk, path) = (files.disk(), files.idx_path()?);
        let old = disk.open(&path, Open::Read)?;
        let rows = IndexFile::new(&old, self.width)?;
        let surviving = self.deletes.len() as u64..rows.row_count();

        let mut unindexed: HashSet<_> = self.found.iter().map(|row| row.offset).collect();
        let mut writes: HashMap<_, _> = self.deletes.iter().map(|row| (row.id, 0)).collect();
        let mut count_write = |row: &Row| {
            writes.entry(row.id).and_modify(|n| *n += u32::from(row.size >= 0));
        };
        rows.for_each(surviving.clone(), |row| {
            unindexed.remove(&row.offset);
            count_write(&row);
        })?;
        let mut first: Vec<_> =
            self.found.iter().copied().filter(|row| unindexed.contains(&row.offset)).collect();
        first.iter().for_each(count_write);
        let restored = first.len();
        if restored == 0 {
            return Ok(0);
        }
        // In front of its needle's row, a delete has no effect. It moves to the end unless the id was written
        // more than once: then the last write may be the newer of the two.
        let (last, ambiguous): (Vec<_>, Vec<_>) = self.deletes.iter().partition(|row| writes[&row.id] <= 1);
        first.extend(ambiguous);

        let (staged, mut len) = (disk.stage(&path)?, 0);
        let mut append =
            |bytes: &[u8]| staged.file().write(&[bytes], len).map(|()| len += bytes.len() as u64);
        append(&self.encode(&first))?;
        old.for_each_piece(rows.position(surviving.start)..rows.position(surviving.end), &mut append)?;
        append(&self.encode(&last))?;
        disk.set_aside(&old, rows.position(surviving.end)..old.stat()?.len)?;
        files.remove_index_caches()?;
        staged.commit().map(|()| restored)
    }

    fn encode(&self, rows: &[Row]) -> Vec<u8> {
        let mut bytes = Vec::new();
        rows.iter().for_each(|row| row.encode(self.width, &mut bytes));
        bytes
    }
}
