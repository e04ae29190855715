//! The only door to the data folders' file systems, so that tests can put a faulty disk beneath everything.
//!
//! Calls block unless they are `async`. From a task, make them inside [`Disk::run`] or [`background`].

mod buffer;
mod descriptors;
mod durable;
mod fault;
#[cfg(test)]
pub(crate) mod faulty;
mod file;
mod folder;
mod incoming;
mod last_run;
mod os;
mod patch;
mod pool;
mod read_only;
mod salvage;
mod scratch;
mod sharing;
mod system;
mod throttle;

use std::{
    any::Any,
    io,
    path::{Path, PathBuf},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering},
    },
    time::SystemTime,
};

pub(crate) use durable::Staged;
pub(crate) use fault::Fault;
pub(crate) use file::File;
pub(crate) use folder::Folder;
pub(crate) use incoming::Incoming;
pub(crate) use patch::{Patched, Patches};
pub(crate) use pool::background;
pub(crate) use scratch::{Page, Scratch};
pub(crate) use sharing::Marks;
pub(crate) use system::{Open, Space, Stat};
pub(crate) use throttle::Throttle;

use self::{descriptors::Descriptors, pool::Pool, system::FileSystem};

/// How much to read or write at once when streaming: small enough to stay in the processor's cache between
/// the read, the checksum and the write.
pub(crate) const PIECE_LEN: usize = 256 << 10;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// A failed call, with the file that it was made on. It is cheap to clone, since one write can fail many requests.
#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot {action} {path:?}: {cause}")]
pub(crate) struct Error {
    action: &'static str,
    path: PathBuf,
    cause: Arc<io::Error>,
}

impl Error {
    pub(crate) fn kind(&self) -> io::ErrorKind {
        self.cause.kind()
    }

    pub(crate) fn is_device_failure(&self) -> bool {
        fault::is_device_failure(&self.cause)
    }
}

trait Context<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            if rustix::io::Errno::from_io_error(&cause) == Some(rustix::io::Errno::IO) {
                IO_ERRORS.fetch_add(1, Ordering::Relaxed);
            }
            Error { action, path: path.to_owned(), cause: Arc::new(cause) }
        })
    }
}

static IO_ERRORS: AtomicU64 = AtomicU64::new(0);

/// How many calls have failed with `EIO`, the sign of failing hardware.
pub(crate) fn io_errors() -> u64 {
    IO_ERRORS.load(Ordering::Relaxed)
}

/// Turns "no such file" into `None`.
fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Keeps other servers out of a folder until it is dropped.
pub(crate) struct FolderLock {
    _held: Box<dyn Any + Send + Sync>,
}

/// One disk: a file system, and the threads that may wait for it. Disks share no threads, so a hung one
/// holds up only its own volumes.
#[derive(Clone)]
pub(crate) struct Disk {
    system: Arc<dyn FileSystem>,
    pool: Arc<Pool>,
}

impl Disk {
    pub(crate) fn real() -> Self {
        // Files get half of the process's descriptors, so that they cannot keep connections from being accepted.
        static SYSTEM: LazyLock<Descriptors> =
            LazyLock::new(|| Descriptors::new(os::Os, os::descriptor_limit() / 2));
        Self { system: Arc::new(SYSTEM.clone()), pool: Arc::default() }
    }

    /// Runs a short blocking job on one of this disk's threads. It runs to its end even if the future is dropped.
    pub(crate) fn run<T, F>(&self, job: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        self.pool.run(job)
    }

    /// The wall clock, which also dates this disk's files. It can jump either way, so it proves no order.
    pub(crate) fn now(&self) -> SystemTime {
        self.system.now()
    }

    /// Whether several threads get more done on it than one.
    pub(crate) fn may_wait(&self) -> bool {
        self.system.may_wait()
    }

    pub(crate) fn open(&self, path: &Path, how: Open) -> Result<File> {
        let raw = self.system.open(path, how).context("open", path)?;
        Ok(File::new(raw, path, self.pool.clone()))
    }

    pub(crate) fn open_if_present(&self, path: &Path, how: Open) -> Result<Option<File>> {
        found(self.open(path, how))
    }

    /// The content of a small file such as a `.vif`, or `None` if there is no such file.
    pub(crate) fn read_small(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        const MAX_LEN: u64 = 4 << 20;
        let Some(file) = self.open_if_present(path, Open::Read)? else { return Ok(None) };
        match file.stat()?.len {
            len @ ..=MAX_LEN => file.read_vec(0, len as usize).map(Some),
            _ => Err(io::ErrorKind::FileTooLarge.into()).context("read", path),
        }
    }

    pub(crate) fn stat(&self, path: &Path) -> Result<Option<Stat>> {
        found(self.system.stat(path).context("examine", path))
    }

    pub(crate) fn exists(&self, path: &Path) -> Result<bool> {
        Ok(self.stat(path)?.is_some())
    }

    /// The names in a folder, leaving out those that are not UTF-8, which no volume has.
    pub(crate) fn list(&self, dir: &Path) -> Result<Vec<String>> {
        self.system.list(dir).context("list", dir)
    }

    /// Durable only after [`Disk::sync_dir`].
    pub(crate) fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.system.rename(from, to).context("rename", from)
    }

    /// Removes a file, or a folder with its content, if it is there. For stored data, use [`Disk::delete`].
    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        found(self.system.remove(path).context("remove", path)).map(drop)
    }

    /// Removes stored data, and logs its size and the `reason`, so that an operator can account for every file.
    pub(crate) fn delete(&self, path: &Path, reason: &str) -> Result<()> {
        if let Some(Stat { len, .. }) = self.stat(path)? {
            self.remove(path)?;
            tracing::info!("deleted {path:?} ({len} bytes): {reason}");
        }
        Ok(())
    }

    pub(crate) fn sync_dir(&self, dir: &Path) -> Result<()> {
        self.system.sync_dir(dir).context("sync", dir)
    }

    pub(crate) fn space(&self, dir: &Path) -> Result<Space> {
        self.system.space(dir).context("measure", dir)
    }

    /// Fails with [`io::ErrorKind::WouldBlock`] if the folder is locked already.
    pub(crate) fn lock(&self, dir: &Path) -> Result<FolderLock> {
        Ok(FolderLock { _held: self.system.lock(dir).context("lock", dir)? })
    }
}
