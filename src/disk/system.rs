//! All that we ask of a file system.

use std::{
    any::Any,
    io::{self, IoSlice},
    ops::Range,
    path::Path,
    time::SystemTime,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Open {
    Read,
    /// Read and write a file that exists.
    Update,
    /// Read and write a new, empty file, in place of any that has the name.
    Create,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stat {
    pub(crate) len: u64,
    pub(crate) modified: SystemTime,
    /// Device and inode: what the file is, whatever it is called.
    pub(crate) identity: (u64, u64),
}

/// A file system's size, and how much of it an ordinary user can still fill, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Space {
    pub(crate) total: u64,
    pub(crate) free: u64,
}

impl Space {
    pub(crate) fn used(self) -> u64 {
        self.total.saturating_sub(self.free)
    }

    pub(crate) fn percent_free(self) -> f32 {
        self.percent(self.free)
    }

    pub(crate) fn percent_used(self) -> f32 {
        self.percent(self.used())
    }

    fn percent(self, bytes: u64) -> f32 {
        (bytes as f64 / self.total.max(1) as f64 * 100.0) as f32
    }
}

pub(super) trait FileSystem: Send + Sync {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn RawFile>>;
    fn stat(&self, path: &Path) -> io::Result<Stat>;
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Succeeds if the folder is there already.
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    fn space(&self, dir: &Path) -> io::Result<Space>;
    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>>;
    /// A name for the time since the machine was started, if the system has one.
    fn boot(&self) -> Option<String>;
    fn now(&self) -> SystemTime;
    /// Whether a call may wait for a device, so that several threads get more done than one.
    fn may_wait(&self) -> bool {
        true
    }
}

/// Reads and writes may be short, as the system's are.
pub(super) trait RawFile: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Reads as much as needs no waiting for the device, which may be nothing.
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> usize;
    fn write_at(&self, pieces: &[IoSlice<'_>], offset: u64) -> io::Result<usize>;
    fn sync(&self) -> io::Result<()>;
    /// Has the system start to store `range`, without waiting for that.
    fn start_sync(&self, range: Range<u64>);
    /// Waits until the system has handed `range` to the device, and takes it out of the page cache.
    fn evict(&self, range: Range<u64>) -> io::Result<()>;
    fn set_modified(&self, time: SystemTime) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    /// Reserves room for `len` bytes without changing the file's length.
    fn preallocate(&self, len: u64) -> io::Result<()>;
    fn stat(&self) -> io::Result<Stat>;
    /// [`Stat::identity`], which some know without asking the system.
    fn identity(&self) -> io::Result<(u64, u64)> {
        Ok(self.stat()?.identity)
    }
}
