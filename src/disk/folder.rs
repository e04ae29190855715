//! One `-dir`, as the volumes in it see it.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::{Disk, Result, Scratch};
use crate::format::{Compat, VolumeInfo};

pub(crate) struct Folder {
    pub(crate) disk: Disk,
    pub(crate) data_dir: PathBuf,
    /// `-dir.idx`, or else the same as `data_dir`.
    pub(crate) index_dir: PathBuf,
    low_on_space: AtomicBool,
    pub(super) power_cut: AtomicBool,
    /// Some volume may still have what that power cut tore.
    pub(super) unrecovered: AtomicBool,
    /// Wakes the task that verifies suspect volumes.
    pub(crate) suspicion: Notify,
    scratch: Mutex<Option<Arc<Scratch>>>,
    compat: Mutex<Compat>,
    /// Shared while a `.vif` is written, and held alone while one is revised.
    infos: RwLock<()>,
}

impl Folder {
    pub(crate) fn new(disk: Disk, data_dir: PathBuf, index_dir: Option<PathBuf>) -> Self {
        let index_dir = index_dir.unwrap_or_else(|| data_dir.clone());
        Self {
            disk,
            data_dir,
            index_dir,
            low_on_space: AtomicBool::new(false),
            power_cut: AtomicBool::new(false),
            suspicion: Notify::new(),
            unrecovered: AtomicBool::new(false),
            scratch: Mutex::default(),
            compat: Mutex::default(),
            infos: RwLock::default(),
        }
    }

    /// What may be written here, for the sake of the Go programs that may come to read it.
    pub(crate) fn compat(&self) -> Compat {
        *self.compat.lock()
    }

    pub(crate) fn set_compat(&self, compat: Compat) {
        *self.compat.lock() = compat;
    }

    /// Replaces a `.vif`, in the keys that the cluster knows.
    pub(crate) fn write_info(&self, path: &Path, info: &VolumeInfo) -> Result<()> {
        let _shared = self.infos.read();
        let stored =
            self.disk.read_small(path).ok().flatten().and_then(|bytes| VolumeInfo::parse(&bytes).ok()?);
        self.disk.replace(path, &info.to_bytes_for(stored.unwrap_or_default().when_rewritten(self.compat())))
    }

    /// Replaces a `.vif` with what `revise` makes of it, if anything, and says whether it did.
    pub(crate) fn revise_info(&self, path: &Path, revise: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Result<bool> {
        let _alone = self.infos.write();
        let Some(revised) = self.disk.read_small(path)?.and_then(|bytes| revise(&bytes)) else {
            return Ok(false);
        };
        self.disk.replace(path, &revised).map(|()| true)
    }

    /// The scratch file beside the indexes, made on first use.
    pub(crate) fn scratch(&self) -> Result<Arc<Scratch>> {
        match &mut *self.scratch.lock() {
            Some(scratch) => Ok(scratch.clone()),
            none => Ok(none.insert(Scratch::create(&self.disk, &self.index_dir)?).clone()),
        }
    }

    /// Whether free space was below `-minFreeSpace` when it was last measured.
    pub(crate) fn is_low_on_space(&self) -> bool {
        self.low_on_space.load(Ordering::Relaxed)
    }

    /// Returns whether that is a change.
    pub(crate) fn set_low_on_space(&self, low: bool) -> bool {
        self.low_on_space.swap(low, Ordering::Relaxed) != low
    }
}
