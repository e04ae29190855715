//! Moving a `.dat` to a back end and back. Reads go on throughout.
//!
//! Either way the copy is whole and durable before the `.vif` changes, and the original goes only after that.
//! So a crash can leave a spare copy, but never none.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{RemoteDat, TierError, download};
use crate::{
    disk::{self, Staged},
    format::RemoteFile,
    remote::{Backend, Backends, NewObject, Transfer},
    volume::{Access, DatFile, Snapshot, Volume, WriteError},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::volume) enum Direction {
    /// The volume refuses all changes meanwhile, since the object would lack them.
    Up,
    Down,
}

/// Keeps other moves of the volume away.
struct Move(Arc<Volume>);

impl Drop for Move {
    fn drop(&mut self) {
        self.0.marks.lock().moving = None;
    }
}

impl Volume {
    /// Changes nothing if the volume is tiered already, or if this future is dropped before the last part is sent.
    pub(crate) async fn move_to_remote(
        self: &Arc<Self>,
        backends: &Arc<Backends>,
        destination: &Backend,
        keep_local: bool,
        transfer: &Transfer,
    ) -> Result<(), TierError> {
        let moving = self.start_move(Direction::Up)?;
        let volume = self.clone();
        let source = disk::background(move || volume.settled_snapshot()).await?;
        let Ok(dat) = source.dat.local() else { return Ok(()) };
        let len = source.contents.read().dat_len;
        let object = destination.upload(dat, len, transfer).await?;

        // The job also closes the deleted file, which takes seconds.
        let backends = backends.clone();
        disk::background(move || {
            let moving = moving;
            moving.0.switch_to_remote(&source, object, backends, keep_local)
        })
        .await
    }

    /// Returns the object, which this replica no longer needs.
    pub(crate) async fn move_from_remote(
        self: &Arc<Self>,
        backends: &Backends,
        transfer: &Transfer,
    ) -> Result<RemoteFile, TierError> {
        let moving = self.start_move(Direction::Down)?;
        let file = self.remote_file().ok_or(TierError::AlreadyLocal(self.id()))?;
        let (backend, disk, folder) =
            (backends.get(&file.backend_name())?, self.files.disk(), self.files.folder.clone());
        let free = disk.run(move || folder.disk.space(&folder.data_dir)).await?.free;
        if free < file.file_size {
            return Err(TierError::NoSpace { needed: file.file_size, free });
        }

        let mut dat = disk.receive(self.files.in_data_dir("dat")).await?;
        backend.download(&file, disk, dat.file(), transfer).await?;
        // The volume's TTL runs from this time.
        let modified = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(file.modified_time));
        dat.finish(modified.filter(|_| file.modified_time > 0)).await?;
        let dat = dat.into_staged();
        disk::background(move || {
            let moving = moving;
            moving.0.switch_to_local(dat).map(|()| file)
        })
        .await
    }

    fn start_move(self: &Arc<Self>, direction: Direction) -> Result<Move, TierError> {
        let mut marks = self.marks.lock();
        if marks.moving.is_some() {
            return Err(TierError::Busy(self.id()));
        }
        marks.moving = Some(direction);
        Ok(Move(self.clone()))
    }

    /// Waits for the changes that were under way, and syncs them: without a `.dat`, no row can be recovered.
    fn settled_snapshot(&self) -> Result<Arc<Snapshot>, TierError> {
        // In the tier, no record can correct the index.
        if self.remote_file().is_none() {
            self.audit(&mut |_| Ok(()))?;
        }
        let appender = self.appender.lock();
        let appender = appender.as_ref().ok_or(WriteError::Closed(self.id()))?;
        appender.idx.as_ref().ok_or(TierError::Halted(self.id()))?;
        appender.sync()?;
        Ok(appender.snapshot.clone())
    }

    fn switch_to_remote(
        &self,
        source: &Arc<Snapshot>,
        object: NewObject,
        backends: Arc<Backends>,
        keep_local: bool,
    ) -> Result<(), TierError> {
        let mut appender = self.appender.lock();
        let appender = appender.as_mut().ok_or(WriteError::Closed(self.id()))?;
        if !Arc::ptr_eq(source, &appender.snapshot) || appender.idx.is_none() {
            return Err(TierError::Overtaken(self.id()));
        }
        let status = self.status();
        // A TTL runs from this time, so a delete must not count.
        let changed_at =
            if status.superblock.ttl.duration().is_some() { status.written.at } else { status.modified_at };
        let changed_at = changed_at.duration_since(SystemTime::UNIX_EPOCH);
        let file =
            RemoteFile { modified_time: changed_at.unwrap_or_default().as_secs(), ..object.file.clone() };

        if let Err(error) = self.update_info(|info| info.files = vec![file.clone()]) {
            // If the new `.vif` may be in place, the next start needs the object, and would lose any later write.
            if !self.files.read_info().is_ok_and(|info| info.is_none_or(|info| info.files.is_empty())) {
                object.keep();
                self.halt(appender);
            }
            return Err(error.into());
        }
        object.keep();
        tracing::info!("moved volume {} to {} as {:?}", self.id(), file.backend_name(), file.key);
        let remote = RemoteDat { file, backends: Some(backends) };
        self.publish(appender, source.over(DatFile::Remote(Arc::new(remote)), source.superblock));
        // The shell marks a volume read-only for the upload, and never takes that back.
        self.marks.lock().marked = Access::DeleteOnly;
        if !keep_local {
            self.files.delete_data("it has been copied to a remote tier")?;
        }
        Ok(())
    }

    pub(in crate::volume) fn switch_to_local(&self, dat: Staged) -> Result<(), TierError> {
        let mut appender = self.appender.lock();
        let appender = appender.as_mut().ok_or(WriteError::Closed(self.id()))?;
        download::install(&self.files, dat)?;
        self.files.expect_note()?;
        // The deletes of the time in the tier have no record that recovery could find.
        appender.sync()?;
        self.update_info(|info| info.files.clear())?;
        self.reload_or_halt(appender)?;
        match download::record_deletes(&self.files, appender) {
            Ok(false) => {}
            outcome => {
                if let Err(error) = outcome {
                    tracing::warn!(
                        "only the .idx of volume {} has the deletes made in its tier: {error}",
                        self.id()
                    );
                }
                self.reload_or_halt(appender)?;
            }
        }
        tracing::info!("moved volume {} back from its tier", self.id());
        Ok(())
    }
}
