//! A volume's local files as they lie. Opening and examining them changes nothing.

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
};

use super::{
    Overwritten,
    evidence::{History, IndexState},
    gather::{Depth, Examiner},
    superblock::Found,
    verdict::{Counsel, Decision, Verdict},
    walk::Progress,
    width,
};
use crate::{
    disk::{self, Disk, File, Open},
    format::{ALIGNMENT, OffsetWidth, Row, VolumeInfo, needle::Head},
    index::{IndexFile, Laps},
    volume::{
        OpenError, VolumeFiles,
        dat::{Dat, EARLIEST_APPEND_NS},
        synced::Noted,
    },
};

pub(in crate::volume) struct Stored {
    files: VolumeFiles,
    pub(in crate::volume) dat: Dat,
    pub(in crate::volume) idx: Option<File>,
    pub(in crate::volume) width: OffsetWidth,
    pub(in crate::volume) laps: Laps,
    pub(in crate::volume) noted: Noted,
    pub(in crate::volume) writable: bool,
    superblock: Found,
}

impl Stored {
    /// `fallback` gets what the files say of the offset width, and has the last word.
    pub(in crate::volume) fn open(
        files: &VolumeFiles,
        info: &VolumeInfo,
        declared: Option<OffsetWidth>,
        fallback: impl FnOnce(Result<Option<OffsetWidth>, OpenError>) -> Result<OffsetWidth, OpenError>,
    ) -> Result<Self, OpenError> {
        let (disk, mut writable) = (files.disk(), true);
        let dat =
            open_as_allowed(disk, &files.in_data_dir("dat"), &mut writable)?.ok_or(OpenError::NoData)?;
        let idx = open_as_allowed(disk, &files.idx_path()?, &mut writable)?;
        let superblock = Found::in_file(&dat, idx.as_ref(), info)?;
        let dat = Dat::new(dat.clone(), dat.stat()?.len, superblock.superblock());
        let width = fallback(width::detect(&dat, idx.as_ref(), declared))?;
        let (noted, laps) = (Noted::read(files, &dat)?, laps_of(&dat, idx.as_ref(), width)?);
        Ok(Self { files: files.clone(), dat, idx, width, laps, noted, writable, superblock })
    }

    /// With their true offsets.
    pub(in crate::volume) fn entries(&self) -> disk::Result<Option<IndexFile>> {
        self.idx.as_ref().map(|idx| Ok(IndexFile::new(idx, self.width)?.with(self.laps.clone()))).transpose()
    }

    pub(in crate::volume) fn has_sound_superblock(&self) -> bool {
        matches!(self.superblock, Found::Sound(_))
    }

    /// Whether this load, or an earlier one, has guessed the replication and the TTL, and nobody has confirmed them.
    pub(in crate::volume) fn is_guessed(&self) -> disk::Result<bool> {
        self.superblock.is_guessed(&self.files)
    }

    pub(in crate::volume) fn examine(
        &self,
        depth: Depth,
        counsel: Counsel,
        progress: Progress,
    ) -> disk::Result<Decision> {
        let history = History {
            note: self.noted.holding(),
            had_later_revision: self.has_sound_superblock() && self.has_index_of_later_revision()?,
            was_cut: self.noted == Noted::OfLongerFile || !self.has_sound_superblock(),
            had_more_records: self.noted == Noted::OfLongerFile,
            power_cut: self.files.folder.had_power_cut(),
        };
        let mut examiner = Examiner {
            dat: &self.dat,
            width: self.width,
            history,
            sdx: self.fresh_sdx()?,
            depth,
            counsel,
            progress,
        };
        let decision = match (self.entries()?, &self.idx) {
            (Some(entries), Some(idx)) => {
                if let Some(restored) = self.with_overwritten_entries(&entries)?
                    && let Some(mut decision) = examiner.in_place_of_stored(restored)?
                {
                    let count = decision.repair.entries.len() as u64;
                    decision.findings.unindexed = count.saturating_sub(entries.row_count());
                    return Ok(decision);
                }
                let is_whole = idx.stat()?.len == entries.position(entries.row_count());
                examiner.examine(
                    &entries,
                    if is_whole { IndexState::Whole } else { IndexState::EndsInPartOfAnEntry },
                )?
            }
            _ => examiner.in_full(Vec::new(), IndexState::Missing)?,
        };
        if decision.verdict() == Verdict::Sound {
            return Ok(decision);
        }
        // Before 4.34, a kill between the two renames of a vacuum left the new `.dat` beside the old `.idx`.
        let Some(cpx) = self.lone_cpx()? else { return Ok(decision) };
        let entries = cpx.read(0..cpx.row_count())?;
        let fits = examiner.in_full(entries.clone(), IndexState::Whole)?;
        if fits.verdict() != Verdict::Sound || !fits.findings.left_out.is_empty() {
            return Ok(decision);
        }
        Ok(examiner.in_place_of_stored(entries)?.unwrap_or(decision))
    }

    /// Go leaves the note behind when it deletes a volume, so it may be of an earlier one of this name.
    fn has_index_of_later_revision(&self) -> disk::Result<bool> {
        let (Noted::OfLaterRevision(note), Some(entries)) = (self.noted, self.entries()?) else {
            return Ok(false);
        };
        let Some(last) = note.entries.checked_sub(1) else { return Ok(true) };
        // A client's sync takes the noted length further than the noted entries.
        let mut fits = false;
        entries.for_each(last..entries.row_count(), |row| {
            fits |= row.record().is_some_and(|record| record.end(self.dat.version()) == note.dat_len);
        })?;
        Ok(fits)
    }

    fn with_overwritten_entries(&self, entries: &IndexFile) -> disk::Result<Option<Vec<Row>>> {
        let mut overwritten = Overwritten::find(entries, self.dat.superblock, self.dat.len)?;
        while let Some(offset) = overwritten.next_record() {
            overwritten.learn(&self.dat.file.read_vec(offset, Head::LEN)?);
        }
        overwritten.restored(entries)
    }

    /// Go trusts it on the same terms.
    fn fresh_sdx(&self) -> disk::Result<Option<IndexFile>> {
        let Some(idx) = &self.idx else { return Ok(None) };
        let sdx =
            self.files.disk().open_if_present(&idx.path().with_extension("sdx"), Open::Read).ok().flatten();
        match sdx {
            Some(sdx) if sdx.stat()?.modified > idx.stat()?.modified => {
                IndexFile::new(&sdx, self.width).map(Some)
            }
            _ => Ok(None),
        }
    }

    fn lone_cpx(&self) -> disk::Result<Option<IndexFile>> {
        let disk = self.files.disk();
        if disk.exists(&self.files.in_data_dir("cpd"))? {
            return Ok(None);
        }
        let cpx = disk.open_if_present(&self.files.path("cpx")?, Open::Read)?;
        cpx.map(|cpx| IndexFile::new(&cpx, self.width)).transpose()
    }

    /// Makes the files what the `decision` says, proven or not, and returns what it has put in `salvage/`.
    pub(in crate::volume) fn repair(&mut self, decision: &mut Decision) -> disk::Result<Vec<PathBuf>> {
        let (files, repair) = (&self.files, &decision.repair);
        self.superblock.repair(files, &self.dat.file)?;
        let next_append_ns = decision.last_append_ns.saturating_add(1).max(EARLIEST_APPEND_NS);
        let salvaged =
            repair.carry_out(files, (&self.dat.file, self.idx.as_ref()), self.width, next_append_ns)?;
        if !repair.stand_ins.is_empty() {
            decision.last_append_ns = next_append_ns.saturating_add(repair.stand_ins.len() as u64);
        }
        decision.doubt = None;
        self.dat.len = self.dat.file.stat()?.len;
        if decision.repair.changes_index() {
            self.idx = Some(files.disk().open(&files.idx_path()?, Open::Update)?);
            self.laps = laps_of(&self.dat, self.idx.as_ref(), self.width)?;
        }
        Ok(salvaged)
    }

    /// Where the next record goes. Some old releases have left the end of a `.dat` unaligned.
    pub(in crate::volume) fn append_offset(&self) -> u64 {
        self.dat.len.next_multiple_of(ALIGNMENT).max(self.dat.superblock.end())
    }
}

fn laps_of(dat: &Dat, idx: Option<&File>, width: OffsetWidth) -> disk::Result<Laps> {
    idx.map_or(Ok(Laps::default()), |idx| dat.laps(&IndexFile::new(idx, width)?))
}

/// Opens a file for writing, or else for reading, and then clears `writable`.
pub(in crate::volume) fn open_as_allowed(
    disk: &Disk,
    path: &Path,
    writable: &mut bool,
) -> disk::Result<Option<File>> {
    match disk.open_if_present(path, Open::Update) {
        Err(error) if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) => {
            *writable = false;
            disk.open_if_present(path, Open::Read)
        }
        other => other,
    }
}
