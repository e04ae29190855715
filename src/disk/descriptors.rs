//! Keeps any number of files open on a bounded number of descriptors.
//!
//! When there are too many, the descriptor of a file that has not been used lately is closed, and opened again
//! on its next use. Users of the file notice nothing: it follows renames, and one that loses its name keeps
//! its descriptor for good.

use std::{
    any::Any,
    collections::BTreeMap,
    io::{self, IoSlice},
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::system::{FileSystem, Open, RawFile, Space, Stat};

#[derive(Clone)]
pub(super) struct Descriptors(Arc<Shared>);

struct Shared {
    system: Box<dyn FileSystem>,
    capacity: usize,
    next_number: AtomicU64,
    /// Never held across I/O, nor while a [`Handle`] may be dropped.
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    by_name: BTreeMap<(PathBuf, u64), Weak<Handle>>,
    /// The files that have a descriptor and a name to get another by.
    closable: BTreeMap<u64, Weak<Handle>>,
    /// Where the search for one to close goes on.
    hand: u64,
}

struct Handle {
    shared: Arc<Shared>,
    number: u64,
    how: Open,
    identity: (u64, u64),
    /// `None` once the file has no name. Held while the descriptor or the name changes.
    name: Mutex<Option<PathBuf>>,
    descriptor: ArcSwapOption<Box<dyn RawFile>>,
    used_lately: AtomicBool,
}

impl Descriptors {
    pub(super) fn new(system: impl FileSystem + 'static, capacity: usize) -> Self {
        let (next_number, table) = Default::default();
        Self(Arc::new(Shared { system: Box::new(system), capacity, next_number, table }))
    }

    fn handles(&self, path: &Path) -> Vec<Arc<Handle>> {
        let table = self.0.table.lock();
        let named = table.by_name.range((path.to_owned(), 0)..=(path.to_owned(), u64::MAX));
        named.filter_map(|(_, handle)| handle.upgrade()).collect()
    }

    /// For the files called `path`, before that name is given to another or to none.
    fn keep_open(&self, path: &Path) {
        for handle in self.handles(path) {
            let mut name = handle.name.lock();
            // If this fails, the file is out of reach already.
            let _ = handle.descriptor_by(name.as_deref());
            handle.rename(&mut name, None);
        }
    }
}

impl Shared {
    /// Notes that `handle` has a descriptor, and closes others until the total is within bounds.
    fn admit(&self, handle: &Arc<Handle>) {
        let mut table = self.table.lock();
        table.closable.insert(handle.number, Arc::downgrade(handle));
        // The first round may find them all in use.
        let mut tries = 2 * table.closable.len();
        while table.closable.len() > self.capacity && tries > 0 {
            tries -= 1;
            let next = table.closable.range(table.hand..).chain(&table.closable).next();
            let Some((number, candidate)) = next.map(|(&number, handle)| (number, handle.clone())) else {
                break;
            };
            table.hand = number + 1;
            drop(table);
            if let Some(candidate) = candidate.upgrade() {
                candidate.close_unless_in_use();
            }
            table = self.table.lock();
        }
    }
}

impl Handle {
    fn with<T>(self: &Arc<Self>, call: impl FnOnce(&dyn RawFile) -> io::Result<T>) -> io::Result<T> {
        self.used_lately.store(true, Relaxed);
        let descriptor = match self.descriptor.load_full() {
            Some(descriptor) => descriptor,
            None => self.descriptor_by(self.name.lock().as_deref())?,
        };
        call(&**descriptor)
    }

    /// The caller holds the lock on `name`.
    fn descriptor_by(self: &Arc<Self>, name: Option<&Path>) -> io::Result<Arc<Box<dyn RawFile>>> {
        if let Some(descriptor) = self.descriptor.load_full() {
            return Ok(descriptor);
        }
        let descriptor = Arc::new(self.shared.system.open(name.ok_or(io::ErrorKind::NotFound)?, self.how)?);
        if descriptor.stat()?.identity != self.identity {
            return Err(io::Error::new(
                io::ErrorKind::StaleNetworkFileHandle,
                "another file has taken its name",
            ));
        }
        self.descriptor.store(Some(descriptor.clone()));
        self.shared.admit(self);
        Ok(descriptor)
    }

    /// Unsynced writes are safe: a later sync on a new descriptor covers the whole file.
    fn close_unless_in_use(&self) {
        if !self.used_lately.swap(false, Relaxed)
            && let Some(name) = self.name.try_lock()
            && name.is_some()
        {
            self.shared.table.lock().closable.remove(&self.number);
            self.descriptor.store(None);
        }
    }

    fn rename(self: &Arc<Self>, name: &mut Option<PathBuf>, to: Option<&Path>) {
        let mut table = self.shared.table.lock();
        if let Some(old) = name.take() {
            table.by_name.remove(&(old, self.number));
        }
        *name = to.map(Path::to_owned);
        match to {
            Some(to) => table.by_name.insert((to.to_owned(), self.number), Arc::downgrade(self)),
            None => table.closable.remove(&self.number),
        };
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut table = self.shared.table.lock();
        table.closable.remove(&self.number);
        if let Some(name) = self.name.get_mut().take() {
            table.by_name.remove(&(name, self.number));
        }
    }
}

impl FileSystem for Descriptors {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn RawFile>> {
        let descriptor = self.0.system.open(path, how)?;
        let handle = Arc::new(Handle {
            shared: self.0.clone(),
            number: self.0.next_number.fetch_add(1, Relaxed),
            how: if how == Open::Read { Open::Read } else { Open::Update },
            identity: descriptor.stat()?.identity,
            name: Mutex::default(),
            descriptor: ArcSwapOption::from_pointee(descriptor),
            used_lately: AtomicBool::new(true),
        });
        handle.rename(&mut handle.name.lock(), Some(path));
        self.0.admit(&handle);
        Ok(Box::new(handle))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.keep_open(to);
        let moving = self.handles(from);
        let mut names: Vec<_> = moving.iter().map(|handle| handle.name.lock()).collect();
        self.0.system.rename(from, to)?;
        moving.iter().zip(&mut names).for_each(|(handle, name)| handle.rename(name, Some(to)));
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.keep_open(path);
        self.0.system.remove(path)
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.0.system.stat(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.0.system.list(dir)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.0.system.create_dir(dir)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.0.system.sync_dir(dir)
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        self.0.system.space(dir)
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        self.0.system.lock(dir)
    }

    fn boot(&self) -> Option<String> {
        self.0.system.boot()
    }

    fn now(&self) -> SystemTime {
        self.0.system.now()
    }
}

impl RawFile for Arc<Handle> {
    /// Opening a file may wait for the device, so without a descriptor nothing counts as cached.
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> usize {
        self.used_lately.store(true, Relaxed);
        self.descriptor.load().as_ref().map_or(0, |file| file.read_cached_at(buffer, offset))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.with(|file| file.read_at(buffer, offset))
    }

    fn write_at(&self, pieces: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        self.with(|file| file.write_at(pieces, offset))
    }

    fn sync(&self) -> io::Result<()> {
        self.with(|file| file.sync())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.with(|file| file.truncate(len))
    }

    fn preallocate(&self, len: u64) -> io::Result<()> {
        self.with(|file| file.preallocate(len))
    }

    fn start_sync(&self, range: Range<u64>) {
        if let Some(file) = &*self.descriptor.load() {
            file.start_sync(range);
        }
    }

    fn evict(&self, range: Range<u64>) -> io::Result<()> {
        self.with(|file| file.evict(range))
    }

    fn set_modified(&self, time: SystemTime) -> io::Result<()> {
        self.with(|file| file.set_modified(time))
    }

    fn stat(&self) -> io::Result<Stat> {
        self.with(|file| file.stat())
    }

    fn identity(&self) -> io::Result<(u64, u64)> {
        Ok(self.identity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{Disk, File, faulty::FaultyDisk};

    /// Files `/0` to `/9`, each holding its digit, on two descriptors.
    fn ten_files() -> (FaultyDisk, Descriptors, Disk, Vec<File>) {
        let beneath = FaultyDisk::default();
        let descriptors = Descriptors::new(beneath.clone(), 2);
        let disk = Disk { system: Arc::new(descriptors.clone()), pool: Arc::default() };
        let create = |digit: u8| {
            let file = disk.open(format!("/{digit}").as_ref(), Open::Create).unwrap();
            file.write(&[[digit]], 0).unwrap();
            file
        };
        let files = (0..10).map(create).collect();
        (beneath, descriptors, disk, files)
    }

    #[test]
    fn files_outlast_their_descriptors_and_their_names() {
        let (_, descriptors, disk, files) = ten_files();
        disk.rename("/0".as_ref(), "/1".as_ref()).unwrap();
        disk.remove("/2".as_ref()).unwrap();
        for _ in 0..3 {
            for (digit, file) in (0..).zip(&files) {
                assert_eq!(file.read_vec(0, 1).unwrap(), [digit]);
                assert!(descriptors.0.table.lock().closable.len() <= 2);
            }
        }
        drop(files);
        let table = descriptors.0.table.lock();
        assert!(table.by_name.is_empty() && table.closable.is_empty());
    }

    #[test]
    fn a_file_that_is_swapped_behind_our_back_is_not_taken_for_the_old_one() {
        let (beneath, _, _, files) = ten_files();
        beneath.disk().replace("/0".as_ref(), b"x").unwrap();
        assert!(files[0].read_vec(0, 1).is_err());
    }
}
