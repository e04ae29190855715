//! Giving a volume the index that a survey says it should have, in either offset width.

use std::path::PathBuf;

use super::{Offline, Progress, Survey};
use crate::{
    disk::{self, File, Open, PIECE_LEN},
    format::{OffsetWidth, Row, VolumeInfo},
    volume::{OpenError, VolumeFiles},
};

#[derive(Debug, thiserror::Error)]
pub(crate) enum FixError {
    #[error("its {len} bytes do not fit {width} offsets, which address {}", width.max_volume_len())]
    TooLarge { len: u64, width: OffsetWidth },
    #[error("its .note marks it as a copy that never arrived in full; a server deletes such a volume")]
    Unfinished,
    #[error("it is tiered, and its .idx is missing or has rows that point outside the remote .dat")]
    TieredIndex,
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

pub(crate) struct Fixed {
    /// Of the files as they were.
    pub(crate) survey: Survey,
    pub(crate) wrote_index: bool,
    pub(crate) wrote_info: bool,
    /// Copies of what was replaced or cut off.
    pub(crate) set_aside: Vec<PathBuf>,
}

impl Offline {
    /// Finishes or undoes an interrupted vacuum, copy or fix. It must come before opening a volume to fix it.
    pub(crate) fn settle(files: &VolumeFiles) -> Result<(), FixError> {
        if files.disk().exists(&files.in_data_dir("note"))? {
            return Err(FixError::Unfinished);
        }
        files.settle()?;
        // A server puts up with litter that it cannot remove. Here it would be swapped in with the new index.
        Ok(files.abandon_swap()?)
    }

    /// Touches no file that is right already.
    pub(crate) fn fix(self, width: OffsetWidth, progress: Progress) -> Result<Fixed, FixError> {
        let (files, disk) = (&self.files, self.files.disk());
        if self.dat_len() > width.max_volume_len() {
            return Err(FixError::TooLarge { len: self.dat_len(), width });
        }
        // Nothing here could rebuild it, and converting rubbish would hide what is wrong.
        if self.dat.is_none() && (self.idx.is_none() || self.check(&mut |_| ())?.bad_rows > 0) {
            return Err(FixError::TieredIndex);
        }

        let index = disk.stage(&files.idx_path()?.with_extension("cpx"))?;
        let survey = self.write_rows(index.file(), width, progress)?;
        let wrote_index = !self.idx.as_ref().map_or(Ok(false), |old| are_equal(old, index.file()))?;
        let info = self.info_for(width);
        let mut fixed = Fixed { survey, wrote_index, wrote_info: info.is_some(), set_aside: Vec::new() };

        // The two are swapped in together, since a tiered volume's rows are read by the width in its `.vif`.
        if let Some(info) = info {
            if self.info.is_none()
                && let Some(garbled) = disk.open_if_present(&files.in_data_dir("vif"), Open::Read)?
            {
                fixed.set_aside.extend(disk.set_aside(&garbled, 0..garbled.stat()?.len)?);
            }
            disk.replace(&files.in_data_dir("cpv"), &info.to_bytes())?;
        }
        if wrote_index {
            if let Some(old) = &self.idx {
                fixed.set_aside.extend(disk.set_aside(old, 0..old.stat()?.len)?);
            }
            // The new rows must not reach the disk before the records that they point at.
            self.dat.iter().try_for_each(|dat| dat.file.sync())?;
            index.commit()?;
        }
        if fixed.wrote_index || fixed.wrote_info {
            files.swap()?;
        }

        // Go takes no writes on a volume that is longer than its index says.
        if !fixed.survey.tail.is_empty() {
            let dat = disk.open(&files.in_data_dir("dat"), Open::Update)?;
            let modified = dat.stat()?.modified;
            fixed.set_aside.extend(disk.set_aside(&dat, fixed.survey.tail.clone())?);
            dat.truncate(fixed.survey.tail.start)?;
            // A volume's TTL runs from this time. Only the file's owner may set it, and a later one loses nothing.
            dat.set_modified(modified);
            dat.sync()?;
        }
        Ok(fixed)
    }

    fn write_rows(&self, file: &File, width: OffsetWidth, progress: Progress) -> disk::Result<Survey> {
        let (mut piece, mut written) = (Vec::new(), 0);
        let mut emit = |row: Row| {
            row.encode(width, &mut piece);
            if piece.len() >= PIECE_LEN {
                file.write_behind(&piece, written)?;
                written += piece.len() as u64;
                piece.clear();
            }
            Ok(())
        };
        let survey = self.survey(false, &mut emit, progress)?;
        file.write(&[piece], written)?;
        Ok(survey)
    }

    /// What the `.vif` must become, unless it says that already.
    fn info_for(&self, width: OffsetWidth) -> Option<VolumeInfo> {
        let stored = self.info.clone().unwrap_or_default();
        let info = VolumeInfo { version: self.version() as u32, bytes_offset: width as u32, ..stored };
        // Old releases and the encoder record no width, which is no fault while the width stays.
        let silent = VolumeInfo { bytes_offset: 0, ..info.clone() };
        let is_right = |stored: &VolumeInfo| *stored == info || (*stored == silent && width == self.width);
        (!self.info.as_ref().is_some_and(is_right)).then_some(info)
    }
}

fn are_equal(one: &File, other: &File) -> disk::Result<bool> {
    let len = one.stat()?.len;
    let (mut equal, mut offset) = (len == other.stat()?.len, 0);
    one.for_each_piece(0..if equal { len } else { 0 }, |piece| {
        equal &= other.read_vec(offset, piece.len())? == piece;
        offset += piece.len() as u64;
        Ok(())
    })?;
    Ok(equal)
}
