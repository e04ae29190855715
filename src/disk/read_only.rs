//! A disk that refuses every change, so that a tool which promises to make none can share the server's code.

use std::{any::Any, io, path::Path, sync::Arc, time::SystemTime};

use super::{
    Disk, Open, Space, Stat,
    system::{FileSystem, RawFile},
};

struct ReadOnly(Arc<dyn FileSystem>);

impl Disk {
    pub(crate) fn read_only(self) -> Self {
        Self { system: Arc::new(ReadOnly(self.system)), ..self }
    }
}

fn refuse<T>() -> io::Result<T> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl FileSystem for ReadOnly {
    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn RawFile>> {
        if how == Open::Read { self.0.open(path, how) } else { refuse() }
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.0.stat(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.0.list(dir)
    }

    fn rename(&self, _: &Path, _: &Path) -> io::Result<()> {
        refuse()
    }

    fn remove(&self, _: &Path) -> io::Result<()> {
        refuse()
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        refuse()
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        refuse()
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        self.0.space(dir)
    }

    /// A lock would keep a server from starting.
    fn lock(&self, _: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        refuse()
    }

    fn boot(&self) -> Option<String> {
        self.0.boot()
    }

    fn now(&self) -> SystemTime {
        self.0.now()
    }
}
