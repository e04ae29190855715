//! The operating system's file system.

use std::{
    any::Any,
    fs,
    io::{self, IoSlice},
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::Path,
    time::SystemTime,
};

use super::system::{FileSystem, Open, RawFile, Space, Stat};

pub(super) struct Os;

fn stat_of(metadata: &fs::Metadata) -> io::Result<Stat> {
    Ok(Stat {
        len: metadata.len(),
        modified: metadata.modified()?,
        identity: (metadata.dev(), metadata.ino()),
    })
}

pub(super) fn descriptor_limit() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

impl FileSystem for Os {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn RawFile>> {
        let create = how == Open::Create;
        let mut options = fs::File::options();
        options.read(true).write(how != Open::Read).create(create).truncate(create).mode(0o644);
        Ok(Box::new(options.open(path)?))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        stat_of(&fs::metadata(path)?)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let names = fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().into_string().ok()));
        names.filter_map(Result::transpose).collect()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if fs::symlink_metadata(path)?.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        match fs::create_dir(dir) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            other => other,
        }
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        match fs::File::open(dir)?.sync_all() {
            // Some network and FUSE file systems cannot sync a folder; there is nothing more to ask of them.
            Err(error)
                if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) =>
            {
                Ok(())
            }
            other => other,
        }
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        let stats = rustix::fs::statvfs(dir)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
        Ok(Space { total: bytes(stats.f_blocks), free: bytes(stats.f_bavail) })
    }

    /// Locks the folder itself, which needs no file of ours in it and ends with the process.
    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        let folder = fs::File::open(dir)?;
        folder.try_lock()?;
        Ok(Box::new(folder))
    }

    fn boot(&self) -> Option<String> {
        fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }
}

impl RawFile for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    /// Every failure counts as a miss: the ordinary read that follows reports the real ones.
    #[cfg(target_os = "linux")]
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> usize {
        let flags = rustix::io::ReadWriteFlags::NOWAIT;
        rustix::io::preadv2(self, &mut [io::IoSliceMut::new(buffer)], offset, flags).unwrap_or(0)
    }

    #[cfg(not(target_os = "linux"))]
    fn read_cached_at(&self, _: &mut [u8], _: u64) -> usize {
        0
    }

    fn write_at(&self, pieces: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        Ok(rustix::io::pwritev(self, pieces, offset)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    /// Failures show at the next sync.
    #[cfg(target_os = "linux")]
    fn start_sync(&self, range: Range<u64>) {
        let _ = sync_range(self, &range, libc::SYNC_FILE_RANGE_WRITE);
    }

    #[cfg(not(target_os = "linux"))]
    fn start_sync(&self, _: Range<u64>) {}

    /// Linux reports a failed write only once, so one that shows here would not show at the next sync.
    #[cfg(target_os = "linux")]
    fn evict(&self, range: Range<u64>) -> io::Result<()> {
        match sync_range(self, &range, libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER) {
            // Some sandboxes do not offer the call.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => return Ok(()),
            outcome => outcome?,
        }
        let len = std::num::NonZero::new(range.end - range.start);
        let _ = rustix::fs::fadvise(self, range.start, len, rustix::fs::Advice::DontNeed);
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    fn evict(&self, _: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    fn set_modified(&self, time: SystemTime) -> io::Result<()> {
        fs::File::set_modified(self, time)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    #[cfg(target_os = "linux")]
    fn preallocate(&self, len: u64) -> io::Result<()> {
        Ok(rustix::fs::fallocate(self, rustix::fs::FallocateFlags::KEEP_SIZE, 0, len)?)
    }

    #[cfg(not(target_os = "linux"))]
    fn preallocate(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn stat(&self) -> io::Result<Stat> {
        stat_of(&self.metadata()?)
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn sync_range(file: &fs::File, range: &Range<u64>, flags: libc::c_uint) -> io::Result<()> {
    let (descriptor, len) = (std::os::fd::AsRawFd::as_raw_fd(file), range.end - range.start);
    // SAFETY: the call takes no pointer, and the descriptor is open.
    match unsafe { libc::sync_file_range(descriptor, range.start as _, len as _, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
