//! What a volume's files must become, and making them so.
//!
//! Bytes are copied to `salvage/` first, the index is replaced next, and the `.dat` changes last. A crash between
//! any two steps leaves files from which the next recovery comes to the same end.

use std::{collections::BTreeMap, iter, ops::Range, path::PathBuf};

use crate::{
    disk::{self, File, PIECE_LEN},
    format::{
        ALIGNMENT, Cookie, Crc, Extent, NeedleId, NewNeedle, OffsetWidth, Row, Version, needle::Records,
    },
    volume::{VolumeFiles, dat::VACUUM_COOKIE},
};

/// Where a record's header has the id.
const ID_AT: u64 = 4;

/// A record of size 0 that is appended, in place of one that is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StandIn {
    Tombstone,
    EmptyFile,
}

#[derive(Debug)]
pub(super) struct Repair {
    version: Version,
    /// So many of the stored entries stay, and `entries` follow them.
    pub(super) kept_entries: u64,
    /// Whether the `.idx` is anything but those entries.
    pub(super) cuts_index: bool,
    pub(super) entries: Vec<Row>,
    pub(super) stand_ins: BTreeMap<NeedleId, StandIn>,
    /// Parts of the `.dat` that go to `salvage/`: those that stay too, and those that give way to zeros.
    pub(super) copies: Vec<Range<u64>>,
    pub(super) erased: Vec<Range<u64>>,
    /// Records that get the id of their entry.
    pub(super) relabelled: Vec<(u64, NeedleId)>,
    /// The length of the `.dat` as it is, and as it is to be before the stand-ins.
    pub(super) found_len: u64,
    pub(super) dat_len: u64,
}

impl Default for Repair {
    fn default() -> Self {
        Self::leaving(Version::V3, 0)
    }
}

impl Repair {
    /// One that changes nothing.
    pub(super) fn leaving(version: Version, dat_len: u64) -> Self {
        Self {
            version,
            kept_entries: 0,
            cuts_index: false,
            entries: Vec::new(),
            stand_ins: BTreeMap::new(),
            copies: Vec::new(),
            erased: Vec::new(),
            relabelled: Vec::new(),
            found_len: dat_len,
            dat_len,
        }
    }

    pub(super) fn version(&self) -> Version {
        self.version
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.changes_index() && !self.changes_data()
    }

    pub(super) fn changes_index(&self) -> bool {
        self.cuts_index || !self.entries.is_empty() || !self.stand_ins.is_empty()
    }

    fn changes_data(&self) -> bool {
        self.dat_len != self.found_len
            || !(self.erased.is_empty() && self.relabelled.is_empty() && self.stand_ins.is_empty())
    }

    pub(super) fn stand_in_entries(&self) -> impl Iterator<Item = Row> {
        let offsets =
            (self.dat_len.next_multiple_of(ALIGNMENT)..).step_by(self.version.record_len(0) as usize);
        self.stand_ins.iter().zip(offsets).map(|((&id, stand_in), offset)| match stand_in {
            StandIn::Tombstone => Row::delete(id, offset),
            StandIn::EmptyFile => Row::put(id, Extent { offset, size: 0 }),
        })
    }

    /// Stand-ins get append times from `next_append_ns` on. Returns the files that were put in `salvage/`.
    pub(super) fn carry_out(
        &self,
        files: &VolumeFiles,
        (dat, idx): (&File, Option<&File>),
        width: OffsetWidth,
        next_append_ns: u64,
    ) -> disk::Result<Vec<PathBuf>> {
        let disk = files.disk();
        let headers = self.relabelled.iter().map(|&(offset, _)| offset..offset + self.version.record_len(0));
        let mut salvaged = Vec::from_iter(disk.set_aside_all(dat, &self.copies)?);
        for range in
            headers.chain(self.erased.iter().cloned()).chain(iter::once(self.dat_len..self.found_len))
        {
            salvaged.extend(disk.set_aside(dat, range)?);
        }
        if self.changes_index() {
            // The new entries must not reach the disk before the records that they point at.
            dat.sync()?;
            salvaged.extend(self.replace_index(files, idx, width)?);
        }
        if self.changes_data() {
            self.change_data(dat, next_append_ns)?;
        }
        Ok(salvaged)
    }

    fn replace_index(
        &self,
        files: &VolumeFiles,
        old: Option<&File>,
        width: OffsetWidth,
    ) -> disk::Result<Option<PathBuf>> {
        let (disk, mut len, mut salvaged) = (files.disk(), self.kept_entries * width.row_len() as u64, None);
        files.remove_index_caches()?;
        let staged = disk.stage(&files.idx_path()?)?;
        if let Some(old) = old {
            salvaged = disk.set_aside(old, len..old.stat()?.len)?;
            old.copy_to(0..len, staged.file())?;
        }
        let stand_ins = Vec::from_iter(self.stand_in_entries());
        for rows in self.entries.chunks(PIECE_LEN / width.row_len()).chain([&*stand_ins]) {
            let piece = width.encode(rows);
            staged.file().write_behind(&piece, len)?;
            len += piece.len() as u64;
        }
        staged.commit().map(|()| salvaged)
    }

    fn change_data(&self, dat: &File, next_append_ns: u64) -> disk::Result<()> {
        let (modified, zeros) = (dat.stat()?.modified, vec![0; PIECE_LEN]);
        for range in &self.erased {
            for offset in range.clone().step_by(PIECE_LEN) {
                dat.write(&[&zeros[..(range.end - offset).min(PIECE_LEN as u64) as usize]], offset)?;
            }
        }
        for (offset, id) in &self.relabelled {
            dat.write(&[id.0.to_be_bytes()], offset + ID_AT)?;
        }
        if self.dat_len != self.found_len {
            dat.truncate(self.dat_len)?;
            // Or a power cut could leave the stand-ins mixed with what was in their place.
            dat.sync()?;
        }
        let mut records = Records::default();
        for ((&id, &stand_in), append_ns) in self.stand_ins.iter().zip(next_append_ns..) {
            // Either cookie admits any reader, but the next recovery would take one of 0 for a delete's.
            let cookie = if stand_in == StandIn::EmptyFile { VACUUM_COOKIE } else { Cookie(0) };
            records.push(&NewNeedle::tombstone(id, cookie, Crc(0)), self.version, append_ns);
        }
        dat.write(&records.into_pieces(), self.dat_len.next_multiple_of(ALIGNMENT))?;
        // Go takes the file's time for the volume's age.
        dat.set_modified(modified);
        dat.sync()
    }
}
