//! Volumes whose `.dat` is an object in a storage back end.
//!
//! The `.vif` decides: a volume is tiered if that names an object, whether or not a `.dat` lies beside it.
//! Such a volume is loaded from its local files alone, so that no store delays the start. It is *detached* until
//! the superblock has been read from the object: its replication and TTL are unknown, and it serves no reads.

mod download;
mod load;
mod moves;

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt, TryFutureExt, TryStreamExt,
    future::{BoxFuture, ready},
    stream::BoxStream,
};
pub(super) use load::{entries, load};
pub(super) use moves::Direction;

use super::{
    DatFile, JobError, Marks, ReadError, Snapshot, Volume, WriteError, read::Source, recovery::Overwritten,
};
use crate::{
    disk,
    format::{RemoteFile, Superblock, SuperblockError, VolumeId, needle::Head},
    remote::{Backends, Object, RemoteError},
};

/// The shell searches these for "already on local disk".
#[derive(Debug, thiserror::Error)]
pub(crate) enum TierError {
    #[error("volume {0} is already on local disk")]
    AlreadyLocal(VolumeId),
    #[error("volume {0} is already moving to or from a tier")]
    Busy(VolumeId),
    #[error("volume {0} was vacuumed or reloaded during the upload")]
    Overtaken(VolumeId),
    #[error("volume {0} cannot be tiered while its files cannot be written or await repair")]
    Halted(VolumeId),
    #[error("the download needs {needed} bytes, and the disk has {free}")]
    NoSpace { needed: u64, free: u64 },
    #[error(transparent)]
    Superblock(#[from] SuperblockError),
    #[error(transparent)]
    Remote(#[from] RemoteError),
    #[error(transparent)]
    Job(#[from] JobError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

pub(super) struct RemoteDat {
    file: RemoteFile,
    /// `None` while the volume is detached. The back end is looked up for each read, so new keys apply at once.
    backends: Option<Arc<Backends>>,
}

impl RemoteDat {
    fn object(&self) -> Result<Object, ReadError> {
        Ok(self.backends.as_ref().ok_or(ReadError::Detached)?.object(&self.file)?)
    }
}

impl Source for RemoteDat {
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        async move { Ok(self.object()?.read(offset..offset + len as u64).await?) }.boxed()
    }

    /// One request for all of it, where reading piece by piece would be paid for piece by piece.
    fn stream(self: Arc<Self>, range: Range<u64>) -> BoxStream<'static, Result<Bytes, ReadError>> {
        ready(self.object().map(|object| object.stream(range).err_into())).try_flatten_stream().boxed()
    }
}

impl Snapshot {
    pub(super) fn remote_file(&self) -> Option<RemoteFile> {
        match &self.dat {
            DatFile::Local(_) => None,
            DatFile::Remote(remote) => Some(remote.file.clone()),
        }
    }

    pub(super) fn is_detached(&self) -> bool {
        matches!(&self.dat, DatFile::Remote(remote) if remote.backends.is_none())
    }
}

impl Volume {
    /// The object that holds the `.dat`, if the volume is tiered. Its replicas name the same one.
    pub(crate) fn remote_file(&self) -> Option<RemoteFile> {
        self.snapshot.load().remote_file()
    }

    /// Puts a detached volume into service. Any number of callers may try at once.
    pub(crate) async fn attach(self: &Arc<Self>, backends: &Arc<Backends>) -> Result<(), TierError> {
        let detached = self.snapshot();
        let Some(file) = detached.remote_file().filter(|_| detached.is_detached()) else { return Ok(()) };
        let object = backends.object(&file)?;
        let first_bytes = object.read(0..Superblock::LEN as u64).await?;
        let superblock = Superblock::parse(std::array::from_fn(|at| first_bytes[at]))?;

        let (volume, dat_len) = (self.clone(), file.file_size);
        let find = move || {
            Ok::<_, JobError>(Overwritten::find(&volume.checkpoint()?.entries()?, superblock, dat_len)?)
        };
        let mut lost = disk::background(find).await?;
        while let Some(offset) = lost.next_record() {
            lost.learn(&object.read(offset..offset + Head::LEN as u64).await?);
        }

        let (volume, remote) = (self.clone(), RemoteDat { file, backends: Some(backends.clone()) });
        disk::background(move || volume.finish_attaching(remote, superblock, &lost)).await
    }

    fn finish_attaching(
        &self,
        remote: RemoteDat,
        superblock: Superblock,
        lost: &Overwritten,
    ) -> Result<(), TierError> {
        let mut appender = self.appender.lock();
        let appender = appender.as_mut().ok_or(WriteError::Closed(self.id()))?;
        if !appender.snapshot.is_detached() {
            return Ok(());
        }
        if appender.idx.is_some()
            && let Some(restored) = lost.restored(&self.checkpoint_of(appender)?.entries()?)?
        {
            // If that fails, the volume is still worth serving with the entries that it has.
            match load::replace_index(&self.files, appender.snapshot.width, &restored) {
                Ok(()) => tracing::warn!(
                    "recovered volume {}: restored the index entries that deletes in a tier had overwritten",
                    self.id()
                ),
                Err(error) => {
                    tracing::error!("cannot restore the first index entries of volume {}: {error}", self.id())
                }
            }
            self.reload_or_halt(appender)?;
        }
        let info = self.files.read_info()?.unwrap_or_default();
        self.marks.lock().placement = Marks::stored(&info, superblock).placement;
        self.publish(appender, appender.snapshot.over(DatFile::Remote(Arc::new(remote)), superblock));
        Ok(())
    }
}
