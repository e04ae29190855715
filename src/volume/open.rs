//! Creating a volume's files, and loading them.

use std::{mem, sync::Arc};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{
    Appender, Doubt, Marks, OpenError, Snapshot, Volume, VolumeFiles, WriteError, clear_leftovers,
    load::{self, Loaded},
    recovery::SHORT_DAT_LEN,
    tier,
};
use crate::format::{OffsetWidth, Superblock, VolumeInfo};

/// What a new volume is to be.
#[derive(Clone, Copy)]
pub(crate) struct Blueprint {
    pub(crate) superblock: Superblock,
    pub(crate) width: OffsetWidth,
    /// How many bytes to reserve for the `.dat`.
    pub(crate) preallocate: u64,
}

impl Volume {
    /// The `.dat` comes last and all at once, since it is what makes the files a volume.
    pub(crate) fn create(files: VolumeFiles, blueprint: Blueprint) -> Result<Self, OpenError> {
        let Blueprint { superblock, width, preallocate } = blueprint;
        // Whatever has this name already is a leftover, and would be taken for part of the new volume.
        files.set_aside("it is left over from an earlier volume")?;
        let write = || {
            files.update_info(superblock.ttl, |info| describe(info, superblock, width))?;
            files.disk().replace(&files.in_index_dir("idx"), &[])?;
            files.expect_note()?;
            let dat = files.disk().stage(&files.in_data_dir("dat"))?;
            dat.file().write(&[superblock.to_bytes()], 0)?;
            dat.file().preallocate(preallocate);
            dat.commit()
        };
        if let Err(error) = write() {
            let _ = files.delete("the volume could not be created");
            return Err(error.into());
        }
        Self::open(files, || width)
    }

    /// Loads a volume, and repairs what can be proven wrong with it. `usual_width` is asked for only if the volume has no
    /// entries and no `.vif` that give its own.
    pub(crate) fn open(
        files: VolumeFiles,
        usual_width: impl FnOnce() -> OffsetWidth,
    ) -> Result<Self, OpenError> {
        let read = || {
            files.settle()?;
            let stored = files.read_info()?;
            let info = stored.clone().unwrap_or_default();
            Ok((load(&files, &info, info.offset_width(), usual_width)?, stored, info))
        };
        let outcome = read();
        if matches!(
            outcome,
            Ok((Loaded { appender: Appender { idx: None, .. }, .. }, ..)) | Err(OpenError::Disk(_))
        ) {
            files.folder.recovery_failed();
        }
        let (loaded, stored, info) = outcome?;
        let snapshot = loaded.appender.snapshot.clone();

        // Without the right width in the `.vif`, a Go build of the other width would misread the index.
        if info.offset_width() != Some(snapshot.width)
            && (stored.is_none() || info.bytes_offset != 0)
            && loaded.doubt.is_none()
            && let Err(error) = files.update_info(snapshot.superblock.ttl, |info| snapshot.describe(info))
        {
            tracing::warn!("volume {}: {error}", files.name.id);
        }
        let mut marks =
            Marks { has_leftovers: files.has_leftovers()?, ..Marks::stored(&info, snapshot.superblock) };
        marks.take_on(&loaded, loaded.doubt);
        let volume = Self {
            marks: Mutex::new(marks),
            snapshot: ArcSwap::new(snapshot),
            appender: Mutex::new(Some(loaded.appender)),
            queue: Mutex::default(),
            vacuum: Default::default(),
            files,
        };
        if let Some(doubt) = marks.suspect {
            tracing::warn!("volume {} is suspect, and read-only while it is verified: {doubt}", volume.id());
        } else if marks.has_leftovers
            && volume.status().dat_len <= SHORT_DAT_LEN
            && let Err(error) = clear_leftovers(&volume)
        {
            tracing::warn!("{error}");
        }
        Ok(volume)
    }

    /// Loads the files again, which builds a new index. Reads go on meanwhile.
    pub(crate) fn reload(&self) -> Result<(), WriteError> {
        self.reload_into(self.appender.lock().as_mut().ok_or(WriteError::Closed(self.id()))?)
    }

    /// Fails if the volume is halted afterwards.
    pub(super) fn reload_into(&self, appender: &mut Appender) -> Result<(), WriteError> {
        let width = appender.snapshot.width;
        let info = self.files.settle().and_then(|()| self.files.read_info()).map_err(OpenError::from);
        let loaded =
            info.and_then(|info| load(&self.files, &info.unwrap_or_default(), Some(width), || width));
        let loaded = loaded.inspect_err(|error| {
            tracing::error!("cannot load volume {} again: {error}", self.id());
        });
        let loaded = loaded.map_err(|_| WriteError::ReadOnly(self.id()))?;
        // Samples cannot clear a doubt that a look at every record has raised.
        let (halted, doubt) = (loaded.halted, loaded.doubt.max(self.marks.lock().suspect));
        self.take_on(appender, loaded, doubt);
        if halted { Err(WriteError::ReadOnly(self.id())) } else { Ok(()) }
    }

    /// Goes over to files that have been loaded again.
    pub(super) fn take_on(&self, appender: &mut Appender, loaded: Loaded, doubt: Option<Doubt>) {
        self.marks.lock().take_on(&loaded, doubt);
        let old = mem::replace(appender, loaded.appender).snapshot;
        appender.idx = appender.idx.take().filter(|_| doubt.is_none());
        // An attached volume stays so.
        let kept = if appender.snapshot.is_detached() && old.dat.local().is_err() {
            &old
        } else {
            &appender.snapshot
        };
        let snapshot = appender.snapshot.over(kept.dat.clone(), kept.superblock);
        self.publish(appender, snapshot);
        if doubt.is_some() {
            self.files.folder.suspicion.notify_one();
        }
    }

    /// For when the files that the appender has open have been replaced.
    pub(super) fn reload_or_halt(&self, appender: &mut Appender) -> Result<(), WriteError> {
        self.reload_into(appender).inspect_err(|_| self.halt(appender))
    }

    /// Gives `snapshot` to the appender and to all later reads.
    pub(super) fn publish(&self, appender: &mut Appender, snapshot: Snapshot) {
        self.marks.lock().tiered = snapshot.dat.local().is_err();
        appender.snapshot = Arc::new(snapshot);
        self.snapshot.store(appender.snapshot.clone());
    }
}

impl Snapshot {
    pub(super) fn describe(&self, info: &mut VolumeInfo) {
        describe(info, self.superblock, self.width);
        // A `.vif` that was lost or garbled since the load must not be replaced by one without the key.
        if info.files.is_empty() {
            info.files.extend(self.remote_file());
        }
    }
}

fn describe(info: &mut VolumeInfo, superblock: Superblock, width: OffsetWidth) {
    info.version = superblock.version as u32;
    info.bytes_offset = width as u32;
}

fn load(
    files: &VolumeFiles,
    info: &VolumeInfo,
    declared_width: Option<OffsetWidth>,
    usual_width: impl FnOnce() -> OffsetWidth,
) -> Result<Loaded, OpenError> {
    let load = if info.files.is_empty() { load::local } else { tier::load };
    load(files, info, declared_width, usual_width)
}
