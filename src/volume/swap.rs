//! Replacing a volume's files together, by Go's protocol, so that either server can finish what the other began.
//!
//! The new files wait, synced, as `.cpd` and `.cpx`. A `.cpc` decides the swap: from then on the renames
//! are carried out, by the next start if need be. Without it, the waiting files are leftovers.
//!
//! Go's `.cpc` is empty. Ours has a version and the length of the old `.dat`, which Go does not read. Releases before
//! 4.34 ignore the file altogether, and go on writing to the old `.dat`.
//!
//! A copy adds its `.vif` as `.cpv`, which Go ignores. A tiered one has an empty `.cpd`, for "no `.dat`".

use std::path::PathBuf;

use super::VolumeFiles;
use crate::disk;

const MARKER_VERSION: u8 = 1;
const UNCOMMITTED: &str = "its vacuum or copy was not committed";

impl VolumeFiles {
    /// Whether a file with this extension is a reason to [`VolumeFiles::settle`].
    pub(crate) fn is_unsettled(extension: &str) -> bool {
        matches!(extension, "cpd" | "cpv" | "cpc" | "note")
    }

    /// Finishes an interrupted swap. Leftovers beside a `.dat` stay until that has been verified.
    pub(crate) fn settle(&self) -> disk::Result<()> {
        if self.disk().exists(&self.in_data_dir("note"))? {
            return self.set_aside("a Go server was still receiving this copy when it stopped");
        }
        if self.is_overtaken()? {
            self.disk()
                .delete(&self.in_data_dir("cpc"), "the volume has changed since its swap was decided")?;
            self.disk().sync_dir(&self.folder.data_dir)?;
        }
        if self.is_swapping()? {
            tracing::warn!("finishing the interrupted swap of the files of volume {}", self.name.id);
            // The marker must outlast every rename that is made on its word.
            self.disk().sync_dir(&self.folder.data_dir)?;
            return self.finish_swap();
        }
        // Litter on a read-only disk is no reason not to serve the volume.
        if !self.disk().exists(&self.in_data_dir("dat"))?
            && let Err(error) = self.set_leftovers_aside()
        {
            tracing::warn!("{error}");
        }
        Ok(())
    }

    pub(super) fn is_swapping(&self) -> disk::Result<bool> {
        self.disk().exists(&self.in_data_dir("cpc"))
    }

    /// The waiting files and their names must be durable. After a failure, only `settle` tells which files won.
    pub(super) fn swap(&self) -> disk::Result<()> {
        self.disk().replace(&self.in_data_dir("cpc"), &self.marker()?)?;
        self.finish_swap()
    }

    fn marker(&self) -> disk::Result<Vec<u8>> {
        let len = self.disk().stat(&self.in_data_dir("dat"))?.map_or(0, |stat| stat.len);
        Ok([&[MARKER_VERSION][..], &len.to_be_bytes()].concat())
    }

    /// Whether the `.dat` that a waiting one is to replace has grown since the swap was decided. If it has shrunk, a
    /// power cut has taken what was not synced, and the waiting files have that.
    fn is_overtaken(&self) -> disk::Result<bool> {
        let Some(marker) = self.disk().read_small(&self.in_data_dir("cpc"))? else { return Ok(false) };
        let has_both =
            self.disk().exists(&self.in_data_dir("cpd"))? && self.disk().exists(&self.in_data_dir("dat"))?;
        let len_in = |marker: &[u8]| {
            Some(u64::from_be_bytes(marker.strip_prefix(&[MARKER_VERSION])?.try_into().ok()?))
        };
        let now = len_in(&self.marker()?);
        Ok(has_both && len_in(&marker).is_some_and(|then| now > Some(then)))
    }

    /// Removes the waiting files, unless their swap is decided.
    pub(super) fn abandon_swap(&self) -> disk::Result<()> {
        self.waiting()?.iter().try_for_each(|path| self.disk().delete(path, UNCOMMITTED))
    }

    /// Likewise for files that may be the only right copy of something.
    pub(super) fn set_leftovers_aside(&self) -> disk::Result<()> {
        self.waiting()?.iter().try_for_each(|path| self.disk().move_aside(path, UNCOMMITTED).map(drop))
    }

    pub(super) fn has_leftovers(&self) -> disk::Result<bool> {
        Ok(!self.waiting()?.is_empty())
    }

    /// The `.cpd` comes last: without it, a `.cpx` looks like that of a vacuum that is half committed.
    fn waiting(&self) -> disk::Result<Vec<PathBuf>> {
        let (disk, cpd) = (self.disk(), self.in_data_dir("cpd"));
        let mut paths =
            vec![self.in_index_dir("cpx"), self.in_data_dir("cpx"), self.in_data_dir("cpv"), cpd.clone()];
        paths.dedup();
        let mut waiting = Vec::new();
        for path in paths {
            waiting.extend(disk.exists(&path)?.then_some(path));
        }
        // All directories share `-dir.idx`, so a `.cpx` there may be another's.
        if !waiting.is_empty() && !waiting.contains(&cpd) && !disk.exists(&self.in_data_dir("dat"))? {
            waiting.retain(|path| path.parent() == cpd.parent());
        }
        Ok(if !waiting.is_empty() && self.is_swapping()? { Vec::new() } else { waiting })
    }

    pub(super) fn sync_dirs(&self) -> disk::Result<()> {
        if self.folder.index_dir != self.folder.data_dir {
            self.disk().sync_dir(&self.folder.index_dir)?;
        }
        self.disk().sync_dir(&self.folder.data_dir)
    }

    fn finish_swap(&self) -> disk::Result<()> {
        let (disk, dat) = (self.disk(), self.in_data_dir("dat"));
        self.remove_index_caches()?;
        self.promote(self.in_data_dir("cpd"), "dat")?;
        if !self.promote(self.in_data_dir("cpx"), "idx")? && disk.exists(&self.in_index_dir("cpx"))? {
            // An `.idx` beside the `.dat` would win over the new one.
            disk.remove(&self.in_data_dir("idx"))?;
            self.promote(self.in_index_dir("cpx"), "idx")?;
        }
        self.promote(self.in_data_dir("cpv"), "vif")?;
        if disk.stat(&dat)?.is_some_and(|stat| stat.len == 0) {
            disk.remove(&dat)?;
        }
        self.sync_dirs()?;
        disk.remove(&self.in_data_dir("cpc"))?;
        disk.sync_dir(&self.folder.data_dir)
    }

    /// Gives a waiting file its real extension, and says whether it was there.
    fn promote(&self, waiting: PathBuf, extension: &str) -> disk::Result<bool> {
        let is_there = self.disk().exists(&waiting)?;
        if is_there {
            self.disk().rename(&waiting, &waiting.with_extension(extension))?;
        }
        Ok(is_there)
    }
}
