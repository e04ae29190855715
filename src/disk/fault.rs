//! Telling a file that is lost from one that has merely had an error.

use std::{fmt, io, path::Path};

use rustix::io::Errno;

use super::{Disk, File, Open, Result, found};

/// What the system reads, and fails to read, as one.
const PAGE_LEN: u64 = 4096;
const SAMPLES: u64 = 16;
/// Bad sectors are for healing and for other replicas. This many among the samples are most of a volume's use gone.
const MAX_BAD_SAMPLES: u64 = SAMPLES / 4;
/// Go's name for it, so that a folder never has two.
const PROBE_FILE: &str = ".disk-health-check";

/// Why a volume or a shard is out of service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Unreadable,
    Unwritable,
    /// Its name leads to another file, or to none.
    Removed,
    /// The whole folder is out of service.
    Disk,
}

impl Fault {
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Unreadable => "reads fail",
            Self::Unwritable => "writes fail",
            Self::Removed => "files removed",
            Self::Disk => "disk failed",
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words())
    }
}

/// Whether the device or its file system has failed, as opposed to being full, read-only or asked for nonsense.
pub(super) fn is_device_failure(error: &io::Error) -> bool {
    // ext4 and XFS say `BADMSG` and `UCLEAN` of their own damage, and a FUSE mount whose daemon has died `NOTCONN`.
    #[cfg(target_os = "linux")]
    if Errno::from_io_error(error) == Some(Errno::UCLEAN) {
        return true;
    }
    Errno::from_io_error(error).is_some_and(|errno| {
        [Errno::IO, Errno::NXIO, Errno::NODEV, Errno::STALE, Errno::BADMSG, Errno::NOTCONN].contains(&errno)
    })
}

impl File {
    /// Whether a read has failed, and the file proves unreadable. It costs nothing while none has.
    pub(crate) fn is_lost(&self, len: u64) -> bool {
        let is_lost = self.has_failed_a_read() && self.is_unreadable(len);
        if !is_lost {
            self.forget_failed_reads();
        }
        is_lost
    }

    /// Whether reads fail all over the first `len` bytes. It counts places and not requests, so one bad sector
    /// is one however often it is asked for.
    fn is_unreadable(&self, len: u64) -> bool {
        let pages = len.div_ceil(PAGE_LEN);
        let (samples, enough) = (pages.min(SAMPLES), pages.clamp(1, MAX_BAD_SAMPLES) as usize);
        let fails = |sample: &u64| {
            let read = self.read_exact(&mut [0], sample * pages / samples * PAGE_LEN);
            read.is_err_and(|error| error.is_device_failure())
        };
        // A dying disk takes seconds over each failure, so this stops at the first that decides.
        (0..samples).filter(fails).take(enough).count() == enough
    }

    /// Tries whether a file of `len` bytes can grow, and leaves it as it was. Recovery cuts off the zeros that a
    /// crash in here leaves.
    pub(crate) fn try_growing(&self, len: u64) -> Result<()> {
        let modified = self.stat()?.modified;
        let grown = self.write(&[[0; PAGE_LEN as usize]], len).and_then(|()| self.sync());
        let restored = self.truncate(len).and_then(|()| self.sync());
        // After a restart the file's time is the volume's age.
        self.set_modified(modified);
        restored.and(grown)
    }
}

impl Disk {
    /// What is wrong with the open `file` that should be at `path`.
    pub(crate) fn fault_of(&self, file: &File, path: &Path, len: u64) -> Option<Fault> {
        match self.leads_to(path, file) {
            Ok(false) => Some(Fault::Removed),
            Err(error) if error.is_device_failure() && self.stat(path).is_err() => Some(Fault::Unreadable),
            _ => file.is_lost(len).then_some(Fault::Unreadable),
        }
    }

    fn leads_to(&self, path: &Path, file: &File) -> Result<bool> {
        let Some(named) = self.stat(path)? else { return Ok(false) };
        // Some FUSE and network file systems renumber their files, and then both numbers change.
        Ok(named.identity == file.identity()?
            || file.stat().is_ok_and(|open| open.identity == named.identity))
    }

    /// Opens `path` afresh, if it can be read and is the `former` file or a whole copy of its `len` bytes.
    /// A file of another length may be a copy that someone is still making.
    pub(crate) fn successor(&self, former: &File, path: &Path, len: u64) -> Result<Option<File>> {
        let Some(file) = found(self.open(path, Open::Read))? else { return Ok(None) };
        let (stat, former) = (file.stat()?, former.identity()?);
        // A disk that is attached again may get another device number.
        let is_whole = stat.len == len || (stat.len > len && stat.identity.1 == former.1);
        Ok((is_whole && !file.is_unreadable(len)).then_some(file))
    }

    /// Writes a page to a file of its own in `dir`, and waits for the device to have it.
    pub(crate) fn probe(&self, dir: &Path) -> Result<()> {
        let path = dir.join(PROBE_FILE);
        let file = self.open_if_present(&path, Open::Update)?;
        let file = file.map_or_else(|| self.open(&path, Open::Create), Ok)?;
        file.write(&[[0; PAGE_LEN as usize]], 0)?;
        file.sync()
    }
}
