//! A volume's files as a peer copies them.

use std::path::{Path, PathBuf};

use super::{Doubt, JobError, Volume, VolumeFiles};
use crate::{
    disk::{self, Disk, File, Open, Stat},
    index::{Estimate, IndexFile},
};

/// An open file, and how it was at a moment when it ended on a whole record or row.
pub(crate) struct Exported {
    pub(crate) file: File,
    pub(crate) stat: Stat,
}

impl Exported {
    pub(crate) fn open(disk: &Disk, path: &Path) -> disk::Result<Option<Self>> {
        let Some(file) = disk.open_if_present(path, Open::Read)? else { return Ok(None) };
        Ok(Some(Self { stat: file.stat()?, file }))
    }
}

impl VolumeFiles {
    /// Where the volume keeps its file with this extension.
    pub(crate) fn path(&self, extension: &str) -> disk::Result<PathBuf> {
        match extension {
            "idx" | "cpx" | "sdx" => Ok(self.idx_path()?.with_extension(extension)),
            _ => Ok(self.in_data_dir(extension)),
        }
    }
}

impl Volume {
    /// What a Go server will count in its copy, if it is going to load that read-only.
    pub(crate) fn estimate_as_go(&self) -> Result<Option<Estimate>, JobError> {
        if !self.files.read_info()?.is_some_and(|info| info.loads_read_only()) {
            return Ok(None);
        }
        let now = self.checkpoint()?;
        Ok(Some(Estimate::of(&IndexFile::new(&now.idx, now.snapshot.width)?, now.row_count())?))
    }

    pub(crate) fn files(&self) -> &VolumeFiles {
        &self.files
    }

    /// One of the volume's files if it exists, and the compaction revision that it belongs to.
    pub(crate) fn export(&self, extension: &str) -> Result<(Option<Exported>, u16), JobError> {
        let still = self.appender.lock();
        still.as_ref().ok_or(JobError::Closed(self.id()))?;
        self.refuse_in_mid_swap()?;
        // A move would end by deleting the evidence. The index alone may settle another replica's doubt.
        if extension == "dat" || self.marks.lock().suspect > Some(Doubt::Lost) {
            self.refuse_if_suspect()?;
        }
        let file = Exported::open(self.files.disk(), &self.files.path(extension)?)?;
        Ok((file, self.snapshot().superblock.revision))
    }
}
