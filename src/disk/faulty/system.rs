//! The faulty disk as a file system. Folders need not be created.

use std::{
    any::Any,
    io::{self, IoSlice},
    ops::Range,
    path::Path,
    time::SystemTime,
};

use super::{
    FaultyDisk, State,
    content::{Change, Content},
    names::Move,
};
use crate::disk::system::{FileSystem, Open, RawFile, Space, Stat};

impl State {
    fn modify(&mut self, file: usize, change: Change) {
        self.contents[file].change(change, self.clock.now());
    }

    fn stat(&self, file: usize) -> Stat {
        Stat {
            len: self.contents[file].bytes().len() as u64,
            modified: self.contents[file].modified(),
            identity: (0, file as u64),
        }
    }
}

impl FileSystem for FaultyDisk {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn RawFile>> {
        if how == Open::Create {
            self.change(|state| {
                if let Ok(file) = state.names.find(path) {
                    state.modify(file, Change::Resize(0));
                } else {
                    state.names.change(Move {
                        file: state.contents.len(),
                        from: None,
                        to: Some(path.into()),
                    });
                    state.contents.push(Content::empty(state.clock.now()));
                }
                Ok(())
            })?;
        }
        Ok(Box::new(FaultyFile { disk: self.clone(), file: self.0.lock().names.find(path)? }))
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        let state = self.0.lock();
        Ok(state.stat(state.names.find(path)?))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.0.lock();
        let inside = state.names.all().filter(|(path, _)| path.parent() == Some(dir));
        Ok(inside.filter_map(|(path, _)| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change(|State { names, .. }| {
            names.change(Move { file: names.find(from)?, from: Some(from.into()), to: Some(to.into()) });
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change(|State { names, .. }| {
            let beneath = names.all().filter(|(name, _)| name.starts_with(path));
            let removals: Vec<_> =
                beneath.map(|(name, file)| Move { file, from: Some(name.into()), to: None }).collect();
            removals.into_iter().for_each(|removal| names.change(removal));
            Ok(())
        })
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        self.change(|_| Ok(()))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.change(|state| {
            state.names.sync(dir);
            Ok(())
        })
    }

    fn space(&self, _: &Path) -> io::Result<Space> {
        Ok(Space { total: 1 << 40, free: 1 << 39 })
    }

    fn lock(&self, _: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        Ok(Box::new(()))
    }

    fn boot(&self) -> Option<String> {
        Some(self.0.lock().boot.to_string())
    }

    fn now(&self) -> SystemTime {
        self.0.lock().clock.now()
    }

    fn may_wait(&self) -> bool {
        !self.0.lock().never_waits
    }
}

struct FaultyFile {
    disk: FaultyDisk,
    file: usize,
}

impl RawFile for FaultyFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.disk.0.lock();
        let end = offset + buffer.len() as u64;
        if state.spoiled.iter().any(|(file, bad)| *file == self.file && bad.start < end && offset < bad.end) {
            return Err(rustix::io::Errno::IO.into());
        }
        let mut rest = state.contents[self.file].bytes().get(offset as usize..).unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    /// Usually half of a read is cached, which takes tests down both paths.
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> usize {
        let cached = if self.disk.may_wait() { buffer.len() / 2 } else { buffer.len() };
        self.read_at(&mut buffer[..cached], offset).unwrap_or(0)
    }

    fn write_at(&self, pieces: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let mut data = pieces.iter().map(|piece| &**piece).collect::<Vec<_>>().concat();
        let len = data.len();
        let mut state = self.disk.0.lock();
        let (had_stopped, outcome) = (state.stopped || state.refusal.is_some(), state.step());
        if !had_stopped {
            data.truncate(if outcome.is_ok() { len } else { len / 2 });
            state.modify(self.file, Change::Write { offset: offset as usize, data: data.into() });
        }
        outcome.map(|()| len)
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.change(|state| {
            let extension = state.names.of(self.file).and_then(Path::extension);
            if extension.is_none_or(|extension| extension.to_str() != state.ignores_syncs_of) {
                state.contents[self.file].sync();
            }
            Ok(())
        })
    }

    fn start_sync(&self, _: Range<u64>) {}

    fn evict(&self, range: Range<u64>) -> io::Result<()> {
        self.disk.change(|state| {
            state.evicted.push(range);
            Ok(())
        })
    }

    fn set_modified(&self, time: SystemTime) -> io::Result<()> {
        self.disk.change(|state| {
            if state.refuses_times {
                return Err(rustix::io::Errno::PERM.into());
            }
            state.contents[self.file].change(Change::TimeOnly, time);
            Ok(())
        })
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.disk.change(|state| {
            state.modify(self.file, Change::Resize(len as usize));
            Ok(())
        })
    }

    fn preallocate(&self, _: u64) -> io::Result<()> {
        self.disk.change(|_| Ok(()))
    }

    fn stat(&self) -> io::Result<Stat> {
        Ok(self.disk.0.lock().stat(self.file))
    }
}
