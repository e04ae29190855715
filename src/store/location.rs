//! One `-dir`: its identity, its lock and its free space.

use std::{
    collections::BTreeSet,
    io::ErrorKind,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{StartError, health::Vitals};
use crate::{
    config::FolderSettings,
    disk::{self, Disk, Folder, FolderLock, Space},
    format::VolumeName,
    volume::VolumeFiles,
};

const UUID_FILE: &str = "vol_dir.uuid";

pub(crate) struct DiskLocation {
    /// Its position in `-dir`, by which the master and the shell know it.
    pub(crate) id: u32,
    /// Lets the master notice two servers that share a folder.
    pub(crate) uuid: String,
    pub(crate) settings: FolderSettings,
    pub(crate) folder: Arc<Folder>,
    pub(super) vitals: Vitals,
    /// The folder's device and inode at the start.
    identity: Option<(u64, u64)>,
    space: Mutex<Space>,
    _lock: Option<FolderLock>,
}

impl DiskLocation {
    /// The folder must exist. Creating it would fill the root file system when a disk has failed to mount.
    pub(super) fn open(
        disk: Disk,
        id: u32,
        settings: FolderSettings,
        index_dir: Option<PathBuf>,
    ) -> Result<Self, StartError> {
        let unusable = |cause| StartError::Folder { flag: "dir", cause };
        let folder = Arc::new(Folder::new(disk, settings.dir.clone(), index_dir));
        let lock = lock(&folder.disk, &folder.data_dir)?;
        let uuid = identify(&folder).map_err(unusable)?;
        let identity = folder.disk.stat(&folder.data_dir).map_err(unusable)?.map(|stat| stat.identity);
        let (vitals, space) = Default::default();
        let location = Self { id, uuid, settings, folder, vitals, identity, space, _lock: lock };
        location.folder.examine_last_run().map_err(unusable)?;
        location.settle().map_err(unusable)?;
        location.measure().map_err(unusable)?;
        Ok(location)
    }

    /// Deals with interrupted vacuums and copies, before anything else draws conclusions from the files here.
    fn settle(&self) -> disk::Result<()> {
        let listing = self.folder.disk.list(&self.folder.data_dir)?;
        let files = listing.iter().filter_map(|file| VolumeName::of_file(file));
        for (name, _) in files.filter(|(_, extension)| VolumeFiles::is_unsettled(extension)) {
            if let Err(error) = self.files(name).settle() {
                tracing::error!("{error}");
            }
        }
        Ok(())
    }

    /// Whether the path still leads to the folder that was opened. Under an empty mount point lies another, in
    /// which new volumes would fill the root file system.
    pub(super) fn is_in_place(&self) -> disk::Result<bool> {
        let (disk, dir) = (&self.folder.disk, &self.folder.data_dir);
        match disk.read_small(&dir.join(UUID_FILE)) {
            Ok(Some(uuid)) if uuid == self.uuid.as_bytes() => Ok(true),
            // Running out of descriptors, say, is not the disk's fault.
            Err(error) if error.is_device_failure() => Err(error),
            _ => Ok(disk.stat(dir)?.map(|stat| stat.identity) == self.identity),
        }
    }

    /// As last measured, so that asking never waits for the disk.
    pub(crate) fn space(&self) -> Space {
        *self.space.lock()
    }

    /// Measures the free space, and says whether it has crossed `-minFreeSpace`.
    pub(super) fn measure(&self) -> disk::Result<bool> {
        let dir = &self.folder.data_dir;
        let space = self.folder.disk.space(dir)?;
        *self.space.lock() = space;
        let required = self.settings.min_free_space.bytes_of(space.total);
        let low = space.free < required;
        let crossed = self.folder.set_low_on_space(low);
        match (crossed, low) {
            (false, _) => {}
            (true, true) => {
                tracing::warn!("{dir:?} takes no uploads: {} bytes are free, not {required}", space.free)
            }
            (true, false) => tracing::info!("{dir:?} takes uploads again: {} bytes are free", space.free),
        }
        Ok(crossed)
    }

    pub(super) fn files(&self, name: VolumeName) -> VolumeFiles {
        VolumeFiles { folder: self.folder.clone(), name }
    }

    /// Whether there is a plain volume of this name here whose index belongs in `-dir.idx`.
    pub(super) fn keeps_index_apart(&self, name: &VolumeName) -> bool {
        let files = self.files(name.clone());
        self.folder.index_dir != self.folder.data_dir
            && files.exist().unwrap_or(true)
            && !self.folder.disk.exists(&files.in_data_dir("idx")).unwrap_or(false)
    }

    /// The names that have a `.dat` or a `.vif` here, and so may be volumes.
    pub(super) fn candidates(&self) -> disk::Result<BTreeSet<VolumeName>> {
        let listing = self.folder.disk.list(&self.folder.data_dir)?;
        let files = listing.iter().filter_map(|file| VolumeName::of_file(file));
        Ok(files.filter(|(_, extension)| matches!(*extension, "dat" | "vif")).map(|(name, _)| name).collect())
    }
}

/// `None` on a file system that has no locks, which is no reason to refuse it.
fn lock(disk: &Disk, dir: &Path) -> Result<Option<FolderLock>, StartError> {
    let unusable = |cause| StartError::Folder { flag: "dir", cause };
    let listing = disk.list(dir).map_err(unusable)?;
    let lock = match disk.lock(dir) {
        Ok(lock) => Some(lock),
        Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(StartError::InUse(dir.to_owned())),
        Err(error) => {
            tracing::warn!("nothing keeps a second server out of this folder: {error}");
            None
        }
    };
    remove_staged(disk, dir, &listing);
    Ok(lock)
}

/// Where nobody else is writing, half-written files are what a crash left.
pub(super) fn remove_staged(disk: &Disk, dir: &Path, listing: &[String]) {
    for file in listing.iter().filter(|file| Disk::is_staged(file)) {
        if let Err(error) = disk.delete(&dir.join(file), "it was never finished") {
            tracing::warn!("{error}");
        }
    }
}

fn identify(folder: &Folder) -> disk::Result<String> {
    let path = folder.data_dir.join(UUID_FILE);
    // Go cannot put an id that is not text into a heartbeat.
    let stored = folder.disk.read_small(&path)?.and_then(|bytes| String::from_utf8(bytes).ok());
    if let Some(stored) = stored.filter(|text| !text.trim().is_empty() && !text.contains('\0')) {
        return Ok(stored);
    }
    let uuid = uuid::Uuid::new_v4().to_string();
    // A full or read-only disk can still serve what it has.
    let replaced = folder
        .disk
        .move_aside(&path, "it holds no id")
        .and_then(|_| folder.disk.replace(&path, uuid.as_bytes()));
    if let Err(error) = replaced {
        tracing::warn!("the folder's id will change at the next start: {error}");
    }
    Ok(uuid)
}
