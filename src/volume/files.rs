//! Where a volume's files are, and what is done to them by name.

use std::{path::PathBuf, sync::Arc, time::SystemTime};

use super::synced;
use crate::{
    disk::{self, Disk, Folder, Open},
    format::{Ttl, VolumeInfo, VolumeName},
};

/// Indexes that Go derives from the `.idx`. It trusts them by their age and catches up from a row number, so
/// they must go whenever the `.idx` is rewritten.
const INDEX_CACHES: [&str; 3] = ["sdx", "ldb", "rdb"];
/// What a vacuum, a copy or the repair of a superblock keeps beside the volume until it is done.
const WORK_FILES: [&str; 6] = ["cpd", "cpx", "cpv", "cpc", "note", "guess"];

#[derive(Clone)]
pub(crate) struct VolumeFiles {
    pub(crate) folder: Arc<Folder>,
    pub(crate) name: VolumeName,
}

impl PartialEq for VolumeFiles {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.folder, &other.folder) && self.name == other.name
    }
}

impl VolumeFiles {
    pub(crate) fn disk(&self) -> &Disk {
        &self.folder.disk
    }

    pub(crate) fn in_data_dir(&self, extension: &str) -> PathBuf {
        self.folder.data_dir.join(self.name.file(extension))
    }

    pub(crate) fn in_index_dir(&self, extension: &str) -> PathBuf {
        self.folder.index_dir.join(self.name.file(extension))
    }

    pub(super) fn in_both_dirs(&self, extension: &str) -> [PathBuf; 2] {
        [self.in_data_dir(extension), self.in_index_dir(extension)]
    }

    /// An `.idx` beside its `.dat` wins: the volume is older than the `-dir.idx` flag.
    pub(crate) fn idx_path(&self) -> disk::Result<PathBuf> {
        let [beside_data, apart] = self.in_both_dirs("idx");
        Ok(if self.disk().exists(&beside_data)? { beside_data } else { apart })
    }

    /// Whether there is a volume of this name, local or tiered, mounted or not.
    pub(crate) fn exist(&self) -> disk::Result<bool> {
        Ok(self.disk().exists(&self.in_data_dir("dat"))?
            || self.read_info()?.is_some_and(|i| !i.files.is_empty()))
    }

    /// The `.vif`, or `None` if it is missing, empty, or garbled beyond use.
    pub(crate) fn read_info(&self) -> disk::Result<Option<VolumeInfo>> {
        let path = self.in_data_dir("vif");
        let Some(bytes) = self.disk().read_small(&path)? else { return Ok(None) };
        Ok(VolumeInfo::parse(&bytes).unwrap_or_else(|error| {
            let salvaged = VolumeInfo::salvage(&bytes);
            let verb = if salvaged.is_some() { "using only part of" } else { "ignoring" };
            tracing::warn!("{verb} {path:?}, which does not parse: {error}");
            salvaged
        }))
    }

    /// Whether there is a `.vif`, and Go can read it.
    pub(crate) fn has_valid_info(&self) -> disk::Result<bool> {
        let bytes = self.disk().read_small(&self.in_data_dir("vif"))?;
        Ok(bytes.is_some_and(|bytes| matches!(VolumeInfo::parse(&bytes), Ok(Some(_)))))
    }

    /// Changes the `.vif` of a volume with this `ttl`, or writes a new one.
    pub(crate) fn update_info(&self, ttl: Ttl, change: impl FnOnce(&mut VolumeInfo)) -> disk::Result<()> {
        let path = self.in_data_dir("vif");
        let bytes = self.disk().read_small(&path)?.unwrap_or_default();
        let mut info = match VolumeInfo::parse(&bytes) {
            Ok(stored) => stored,
            Err(_) => self.disk().set_aside_file(&path).map(|_| VolumeInfo::salvage(&bytes))?,
        }
        .unwrap_or_default();
        // Shards made from this volume expire at this time.
        if let Some(lifetime) = ttl.duration() {
            info.expire_at_sec = (self.disk().now() + lifetime)
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
                .as_secs();
        }
        change(&mut info);
        self.folder.write_info(&path, &info)
    }

    /// For a volume whose files are about to be put in place, synced: has its first load write a note of that.
    pub(crate) fn expect_note(&self) -> disk::Result<()> {
        synced::open(self).map(drop)
    }

    /// Makes a note that may be there say nothing, until the next load writes it anew.
    pub(super) fn void_note(&self) -> disk::Result<()> {
        let note = self.disk().open_if_present(&self.in_data_dir(synced::EXTENSION), Open::Update)?;
        note.map_or(Ok(()), |note| note.truncate(0).and_then(|()| note.sync()))
    }

    pub(super) fn remove_index_caches(&self) -> disk::Result<()> {
        INDEX_CACHES
            .iter()
            .flat_map(|cache| self.in_both_dirs(cache))
            .try_for_each(|path| self.disk().remove(&path))
    }

    /// Deletes a volume that is not mounted.
    pub(crate) fn delete(&self, reason: &str) -> disk::Result<()> {
        self.delete_data(reason)?;
        self.delete_rest(reason)
    }

    /// Clears the name as [`VolumeFiles::delete`] does, but moves to `salvage/` whatever may hold data or lead to it.
    pub(super) fn set_aside(&self, reason: &str) -> disk::Result<()> {
        let disk = self.disk();
        let local = ["dat", "cpd"].map(|extension| self.in_data_dir(extension));
        for path in
            local.into_iter().chain(["idx", "cpx"].into_iter().flat_map(|name| self.in_both_dirs(name)))
        {
            if disk.stat(&path)?.is_some_and(|stat| stat.len > 0) {
                disk.move_aside(&path, reason)?;
            }
        }
        if self.read_info()?.is_some_and(|info| !info.files.is_empty()) {
            disk.set_aside_file(&self.in_data_dir("vif"))?;
        }
        self.delete(reason)
    }

    /// The `.dat` goes first. Were it left without its `.idx`, the next start would bring the volume back.
    pub(super) fn delete_data(&self, reason: &str) -> disk::Result<()> {
        self.disk().delete(&self.in_data_dir("dat"), reason)
    }

    pub(super) fn delete_rest(&self, reason: &str) -> disk::Result<()> {
        let disk = self.disk();
        disk.sync_dir(&self.folder.data_dir)?;
        self.remove_index_caches()?;
        disk.remove(&self.in_data_dir(synced::EXTENSION))?;
        for path in WORK_FILES.iter().chain(&["idx"]).flat_map(|extension| self.in_both_dirs(extension)) {
            disk.delete(&path, reason)?;
        }
        // Shards encoded from this volume share its `.vif`.
        let [beside_data, apart] = self.in_both_dirs("ecx");
        if !disk.exists(&beside_data)? && !disk.exists(&apart)? {
            disk.remove(&self.in_data_dir("vif"))?;
        }
        Ok(())
    }
}
