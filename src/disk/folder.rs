//! One `-dir`, as the volumes in it see it.

use std::{
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering},
};

use super::Disk;

pub(crate) struct Folder {
    pub(crate) disk: Disk,
    pub(crate) data_dir: PathBuf,
    /// `-dir.idx`, or else the same as `data_dir`.
    pub(crate) index_dir: PathBuf,
    low_on_space: AtomicBool,
}

impl Folder {
    pub(crate) fn new(disk: Disk, data_dir: PathBuf, index_dir: Option<PathBuf>) -> Self {
        let index_dir = index_dir.unwrap_or_else(|| data_dir.clone());
        Self { disk, data_dir, index_dir, low_on_space: AtomicBool::new(false) }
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
