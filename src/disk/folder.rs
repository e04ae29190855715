//! One `-dir`, as the volumes in it see it.

use std::{
    ops::Range,
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::SystemTime,
};

use parking_lot::Mutex;

use super::{Disk, Result, Scratch};

pub(crate) struct Folder {
    pub(crate) disk: Disk,
    pub(crate) data_dir: PathBuf,
    /// `-dir.idx`, or else the same as `data_dir`.
    pub(crate) index_dir: PathBuf,
    low_on_space: AtomicBool,
    pub(super) power_cut: OnceLock<Range<SystemTime>>,
    /// Some volume may still have what that power cut tore.
    pub(super) unrecovered: AtomicBool,
    scratch: Mutex<Option<Arc<Scratch>>>,
}

impl Folder {
    pub(crate) fn new(disk: Disk, data_dir: PathBuf, index_dir: Option<PathBuf>) -> Self {
        let index_dir = index_dir.unwrap_or_else(|| data_dir.clone());
        Self {
            disk,
            data_dir,
            index_dir,
            low_on_space: AtomicBool::new(false),
            power_cut: OnceLock::new(),
            unrecovered: AtomicBool::new(false),
            scratch: Mutex::default(),
        }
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
