//! A disk in memory that fails when told to, and forgets what was not synced when its power is cut.

use std::{
    any::Any,
    collections::BTreeMap,
    io::{self, IoSlice},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use parking_lot::Mutex;

use super::{
    Disk,
    system::{FileSystem, Open, RawFile, Space, Stat},
};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    /// This one call fails. A write leaves half of its bytes.
    Once(io::ErrorKind),
    /// Likewise, and so does every later call that changes something: the process or the machine has stopped.
    Stop,
}

#[derive(Clone, Default)]
pub(crate) struct FaultyDisk(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    contents: Vec<Content>,
    /// Each name's place in `contents`, now and as of the last sync of its folder.
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    /// The fault, and how many changes succeed before it.
    fault: Option<(usize, Fault)>,
}

#[derive(Clone, Default)]
struct Content {
    bytes: Vec<u8>,
    synced: Vec<u8>,
}

impl FaultyDisk {
    pub(crate) fn disk(&self) -> Disk {
        Disk { system: Arc::new(self.clone()), pool: Arc::default() }
    }

    /// Lets `steps` changes (writes, syncs, renames and so on) succeed, and then brings the fault.
    pub(crate) fn inject(&self, steps: usize, fault: Fault) {
        self.0.lock().fault = Some((steps, fault));
    }

    /// The disk as a new process finds it.
    pub(crate) fn after_kill(&self) -> Self {
        Self(Arc::new(Mutex::new(State { fault: None, ..self.0.lock().clone() })))
    }

    /// The disk as it is found after a reboot.
    pub(crate) fn after_power_cut(&self) -> Self {
        let mut state = State { fault: None, ..self.0.lock().clone() };
        state.names = state.synced_names.clone();
        state.contents.iter_mut().for_each(|content| content.bytes = content.synced.clone());
        Self(Arc::new(Mutex::new(state)))
    }

    pub(crate) fn content(&self, path: impl AsRef<Path>) -> Vec<u8> {
        let state = self.0.lock();
        state.contents[state.names[path.as_ref()]].bytes.clone()
    }

    /// Damages a file behind its user's back.
    pub(crate) fn edit(&self, path: impl AsRef<Path>, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.0.lock();
        let at = state.names[path.as_ref()];
        edit(&mut state.contents[at].bytes);
        state.contents[at].synced = state.contents[at].bytes.clone();
    }

    /// Likewise for every file that has been removed, and may still be open.
    pub(crate) fn edit_nameless(&self, edit: impl Fn(&mut Vec<u8>)) {
        let State { contents, names, .. } = &mut *self.0.lock();
        let nameless =
            contents.iter_mut().enumerate().filter(|(at, _)| !names.values().any(|named| named == at));
        nameless.for_each(|(_, content)| edit(&mut content.bytes));
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let mut state = self.0.lock();
        state.step()?;
        change(&mut state)
    }
}

impl State {
    fn step(&mut self) -> io::Result<()> {
        match self.fault {
            None => {}
            Some((0, Fault::Stop)) => return Err(io::Error::other("the disk has stopped")),
            Some((0, Fault::Once(kind))) => {
                self.fault = None;
                return Err(kind.into());
            }
            Some((steps, fault)) => self.fault = Some((steps - 1, fault)),
        }
        Ok(())
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn stat(&self, at: usize) -> Stat {
        Stat {
            len: self.contents[at].bytes.len() as u64,
            modified: SystemTime::now(),
            identity: (0, at as u64),
        }
    }
}

impl FileSystem for FaultyDisk {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn RawFile>> {
        if how == Open::Create {
            self.change(|state| {
                state.contents.push(Content::default());
                Ok(state.names.insert(path.to_owned(), state.contents.len() - 1))
            })?;
        }
        Ok(Box::new(FaultyFile { disk: self.clone(), at: self.0.lock().find(path)? }))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        let state = self.0.lock();
        Ok(state.stat(state.find(path)?))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        let inside = state.names.keys().filter(|path| path.parent() == Some(dir));
        Ok(inside.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change(|state| {
            let at = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
            state.names.insert(to.to_owned(), at);
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change(|state| {
            state.names.retain(|name, _| !name.starts_with(path));
            Ok(())
        })
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        self.change(|_| Ok(()))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.change(|state| {
            state.synced_names.retain(|path, _| path.parent() != Some(dir));
            let inside = state.names.iter().filter(|(path, _)| path.parent() == Some(dir));
            state.synced_names.extend(inside.map(|(path, &at)| (path.clone(), at)));
            Ok(())
        })
    }

    fn space(&self, _: &Path) -> io::Result<Space> {
        Ok(Space { total: 1 << 40, free: 1 << 39 })
    }

    fn lock(&self, _: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        Ok(Box::new(()))
    }
}

struct FaultyFile {
    disk: FaultyDisk,
    at: usize,
}

impl FaultyFile {
    fn change(&self, change: impl FnOnce(&mut Content)) -> io::Result<()> {
        self.disk.change(|state| {
            change(&mut state.contents[self.at]);
            Ok(())
        })
    }
}

impl RawFile for FaultyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.disk.0.lock();
        let mut rest = state.contents[self.at].bytes.get(offset as usize..).unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    /// Half of every read is cached, which takes tests down both paths.
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> usize {
        let half = buffer.len() / 2;
        self.read_at(&mut buffer[..half], offset).unwrap_or(0)
    }

    fn write_at(&self, pieces: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let mut data: Vec<u8> = pieces.iter().flat_map(|piece| piece.iter().copied()).collect();
        let mut state = self.disk.0.lock();
        let outcome = state.step();
        if outcome.is_err() {
            data.truncate(data.len() / 2);
        }
        let (bytes, end) = (&mut state.contents[self.at].bytes, offset as usize + data.len());
        bytes.resize(bytes.len().max(end), 0);
        bytes[offset as usize..end].copy_from_slice(&data);
        outcome.map(|()| data.len())
    }

    fn sync(&self) -> io::Result<()> {
        self.change(|content| content.synced = content.bytes.clone())
    }

    fn start_sync(&self, _: Range<u64>) {}

    fn set_modified(&self, _: SystemTime) -> io::Result<()> {
        self.change(|_| {})
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.change(|content| content.bytes.resize(len as usize, 0))
    }

    fn preallocate(&self, _: u64) -> io::Result<()> {
        self.change(|_| {})
    }

    fn stat(&self) -> io::Result<Stat> {
        Ok(self.disk.0.lock().stat(self.at))
    }
}
