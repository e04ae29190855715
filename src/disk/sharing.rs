//! Lets the servers that share a directory see which of its files the others use.
//!
//! A server marks a name with a read lock on one byte of the directory itself. That takes one descriptor for any number
//! of names, leaves no file, works between containers, and ends with the process.

use std::{fs, io, path::Path};

use xxhash_rust::xxh64::xxh64;

use super::{Context, Disk, Result};

pub(crate) struct Marks(fs::File);

impl Disk {
    /// Creates `dir` and those of its parents that are missing. Returns whether any was.
    pub(crate) fn create_dirs(&self, dir: &Path) -> Result<bool> {
        let exists = dir.as_os_str().is_empty()
            || self.list(dir).err().is_none_or(|error| error.kind() != io::ErrorKind::NotFound);
        let Some(parent) = dir.parent().filter(|_| !exists) else { return Ok(false) };
        self.create_dirs(parent)?;
        self.system.create_dir(dir).context("create", dir)?;
        self.sync_dir(&dir.join("..")).map(|()| true)
    }
}

impl Marks {
    /// Fails on a file system that has no such locks. Every server marks the empty name.
    pub(crate) fn open(dir: &Path) -> Result<Self> {
        let marks = Self(fs::File::open(dir).context("open", dir)?);
        marks.request(Request::Mark, "").context("lock", dir)?;
        Ok(marks)
    }

    /// Best effort, like the two below: once the first lock has worked, only a lack of kernel memory fails one.
    pub(crate) fn mark(&self, name: &str) {
        let _ = self.request(Request::Mark, name);
    }

    pub(crate) fn unmark(&self, name: &str) {
        let _ = self.request(Request::Unmark, name);
    }

    pub(crate) fn is_marked_by_another(&self, name: &str) -> bool {
        self.request(Request::Ask, name).unwrap_or(false)
    }

    /// Returns whether the answer names a lock.
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    fn request(&self, request: Request, name: &str) -> io::Result<bool> {
        use std::os::fd::AsRawFd;
        let (command, kind) = match request {
            Request::Mark => (libc::F_OFD_SETLK, libc::F_RDLCK),
            Request::Unmark => (libc::F_OFD_SETLK, libc::F_UNLCK),
            Request::Ask => (libc::F_OFD_GETLK, libc::F_WRLCK),
        };
        let mut lock = libc::flock {
            l_type: kind as _,
            l_whence: libc::SEEK_SET as _,
            l_start: (xxh64(name.as_bytes(), 0) >> 2) as _,
            l_len: 1,
            l_pid: 0,
        };
        // SAFETY: both commands read one `flock`, and at most overwrite it.
        match unsafe { libc::fcntl(self.0.as_raw_fd(), command, &raw mut lock) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(i32::from(lock.l_type) != libc::F_UNLCK),
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn request(&self, _: Request, _: &str) -> io::Result<bool> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

enum Request {
    Mark,
    Unmark,
    Ask,
}
