//! A volume that no server has loaded, taken as it lies: opening one mends nothing.

mod reindex;
mod survey;

pub(crate) use reindex::{FixError, Fixed};
pub(crate) use survey::Survey;

use super::{OpenError, VolumeFiles, recover::Recovery, scan::Dat, width};
use crate::{
    disk::{self, File, Open},
    format::{OffsetWidth, Row, Superblock, Version, VolumeInfo},
    index::{Index, IndexFile},
};

/// Is told how far into the `.dat` a job has come.
pub(crate) type Progress<'a> = &'a mut dyn FnMut(u64);

pub(crate) struct Offline {
    files: VolumeFiles,
    /// `None` if the `.vif` is missing, empty or garbled.
    pub(crate) info: Option<VolumeInfo>,
    /// `None` if the volume is tiered.
    dat: Option<Dat>,
    idx: Option<File>,
    pub(crate) width: OffsetWidth,
}

impl Offline {
    /// Where the files do not tell the width, it is `assumed`. Without that, an index with no rows gets the
    /// `usual` one, and an index with rows is an error.
    pub(crate) fn open(
        files: VolumeFiles,
        assumed: Option<OffsetWidth>,
        usual: impl FnOnce() -> OffsetWidth,
    ) -> Result<Self, OpenError> {
        let (disk, info) = (files.disk(), files.read_info()?);
        let idx = disk.open_if_present(&files.idx_path()?, Open::Read)?;
        let declared = info.as_ref().and_then(VolumeInfo::offset_width);
        let (dat, detected) = match info.as_ref().and_then(|info| info.files.first()) {
            Some(remote) => {
                let detect = |idx| width::detect_tiered(idx, remote.file_size, declared);
                (None, idx.as_ref().map_or(Ok(declared), detect))
            }
            None => {
                let file = disk.open_if_present(&files.in_data_dir("dat"), Open::Read)?;
                let file = file.ok_or(OpenError::NoData)?;
                let mut first_bytes = [0; Superblock::LEN];
                file.read_exact(&mut first_bytes, 0)?;
                let dat = Dat::new(file.clone(), file.stat()?.len, Superblock::parse(first_bytes)?);
                let detected = width::detect(&dat, idx.as_ref(), declared);
                (Some(dat), detected)
            }
        };
        let width = match detected {
            Err(OpenError::UnknownWidth) => assumed.ok_or(OpenError::UnknownWidth)?,
            other => other?.or(assumed).unwrap_or_else(usual),
        };
        Ok(Self { files, info, dat, idx, width })
    }

    /// `None` if the volume is tiered.
    pub(crate) fn local(&self) -> Option<(&File, Superblock)> {
        self.dat.as_ref().map(|dat| (&dat.file, dat.superblock))
    }

    pub(crate) fn dat_len(&self) -> u64 {
        let remote = || Some(self.info.as_ref()?.files.first()?.file_size);
        self.dat.as_ref().map(|dat| dat.len).or_else(remote).unwrap_or(0)
    }

    pub(crate) fn version(&self) -> Version {
        let declared = || Version::from_number(self.info.as_ref()?.version);
        self.dat.as_ref().map(Dat::version).or_else(declared).unwrap_or(Version::V3)
    }

    pub(crate) fn has_index(&self) -> bool {
        self.idx.is_some()
    }

    /// The index that a server would serve from.
    pub(crate) fn index(&self) -> disk::Result<Index> {
        if let Some(dat) = &self.dat {
            return Ok(Recovery::plan(dat, self.idx.as_ref(), self.width)?.index);
        }
        let Some(idx) = &self.idx else { return Ok(Index::default()) };
        IndexFile::new(idx, self.width)?.load()
    }

    /// The whole rows of the `.idx`, sound or not.
    pub(crate) fn for_each_stored_row<E: From<disk::Error>>(
        &self,
        mut visit: impl FnMut(Row) -> Result<(), E>,
    ) -> Result<(), E> {
        const ROWS_AT_ONCE: u64 = 8192;
        let Some(idx) = &self.idx else { return Ok(()) };
        let rows = IndexFile::new(idx, self.width)?;
        let mut starts = (0..rows.row_count()).step_by(ROWS_AT_ONCE as usize);
        starts.try_for_each(|start| {
            rows.read(start..start + ROWS_AT_ONCE)?.into_iter().try_for_each(&mut visit)
        })
    }
}

/// Whether a row could be one of a `.dat` that is this long.
fn could_be_of(row: Row, dat_len: u64) -> bool {
    row.record().map_or(row.size < 0, |extent| extent.offset + u64::from(extent.size) < dat_len)
}
