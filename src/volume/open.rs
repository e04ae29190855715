//! Creating a volume's files, and loading them.

use std::{io::ErrorKind, mem, path::Path, sync::Arc};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};

use super::{
    Appender, DatFile, Marks, OpenError, Snapshot, Volume, VolumeFiles, WriteError, lost_rows::LostRows,
    power_cut, recover::Recovery, scan::Dat, snapshot::Contents, superblock::Found, tier, width,
};
use crate::{
    disk::{self, Disk, File, Open},
    format::{OffsetWidth, Superblock, VolumeInfo, needle::Head},
};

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
        files.delete_rest("left over from an earlier volume")?;
        let write = || {
            files.update_info(superblock.ttl, |info| describe(info, superblock, width))?;
            files.disk().replace(&files.in_index_dir("idx"), &[])?;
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

    /// Loads a volume, and mends what a crash did to it. `usual_width` is asked for only if the volume has no
    /// rows and no `.vif` that give its own.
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
        if matches!(outcome, Ok((Loaded { halted: true, .. }, ..)) | Err(OpenError::Disk(_))) {
            files.folder.recovery_failed();
        }
        let (Loaded { appender, halted, guessed }, stored, info) = outcome?;
        let snapshot = appender.snapshot.clone();

        // Without the right width in the `.vif`, a Go build of the other width would misread the index.
        if info.offset_width() != Some(snapshot.width)
            && (stored.is_none() || info.bytes_offset != 0)
            && let Err(error) = files.update_info(snapshot.superblock.ttl, |info| snapshot.describe(info))
        {
            tracing::warn!("volume {}: {error}", files.name.id);
        }
        Ok(Self {
            marks: Mutex::new(Marks { halted, guessed, ..Marks::stored(&info, snapshot.superblock) }),
            snapshot: ArcSwap::new(snapshot),
            appender: Mutex::new(Some(appender)),
            queue: Mutex::default(),
            vacuum: Default::default(),
            files,
        })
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
        let old = mem::replace(appender, loaded.appender).snapshot;
        // An attached volume stays so.
        let kept = if appender.snapshot.is_detached() && old.dat.local().is_err() {
            &old
        } else {
            &appender.snapshot
        };
        let snapshot = appender.snapshot.over(kept.dat.clone(), kept.superblock);
        self.publish(appender, snapshot);
        let mut marks = self.marks.lock();
        (marks.halted, marks.fault) = (loaded.halted, None);
        marks.guessed |= loaded.guessed;
        if loaded.halted { Err(WriteError::ReadOnly(self.id())) } else { Ok(()) }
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

pub(super) struct Loaded {
    pub(super) appender: Appender,
    pub(super) halted: bool,
    pub(super) guessed: bool,
}

fn load(
    files: &VolumeFiles,
    info: &VolumeInfo,
    declared_width: Option<OffsetWidth>,
    usual_width: impl FnOnce() -> OffsetWidth,
) -> Result<Loaded, OpenError> {
    if !info.files.is_empty() {
        return tier::load(files, info, declared_width, usual_width);
    }
    let mut writable = true;
    let dat =
        open_as_allowed(files.disk(), &files.in_data_dir("dat"), &mut writable)?.ok_or(OpenError::NoData)?;
    let mut idx = open_as_allowed(files.disk(), &files.idx_path()?, &mut writable)?;
    let found = Found::in_file(&dat, idx.as_ref(), info)?;
    if writable && let Err(error) = found.repair(files, &dat) {
        tracing::error!("volume {} is read-only, because it cannot be repaired: {error}", files.name.id);
        writable = false;
    }
    let stat = dat.stat()?;
    let mut dat = Dat::new(dat, stat.len, found.superblock());

    let width = width::detect(&dat, idx.as_ref(), declared_width)?.unwrap_or_else(usual_width);
    if writable && restore_lost_rows(files, &dat, width)? {
        idx = open_as_allowed(files.disk(), &files.idx_path()?, &mut writable)?;
    }
    if let Some(at_risk) = files.folder.writes_at_risk() {
        dat.at_risk_from = power_cut::first_at_risk(&dat, idx.as_ref(), width, at_risk)?;
    }
    let Recovery { index, last_append_ns, repair } = Recovery::plan(&dat, idx.as_ref(), width)?;
    if !writable {
        tracing::warn!("volume {} is read-only, because its files are", files.name.id);
    } else if let Err(error) = repair.carry_out(files, &dat, &mut idx) {
        tracing::error!("volume {} is read-only, because it cannot be repaired: {error}", files.name.id);
        writable = false;
    }

    let contents = Contents {
        index: index.into(),
        dat_len: if writable { repair.dat_len } else { dat.len },
        idx_len: idx.as_ref().map(File::stat).transpose()?.map_or(0, |stat| stat.len),
        modified_at: stat.modified,
        written_at: stat.modified.max(super::append::time_of(last_append_ns)),
    };
    let snapshot = Snapshot {
        superblock: dat.superblock,
        width,
        dat: DatFile::Local(dat.file),
        contents: Arc::new(RwLock::new(contents)),
        lost_a_page: false.into(),
    };
    let appender = Appender { snapshot: Arc::new(snapshot), idx: idx.filter(|_| writable), last_append_ns };
    Ok(Loaded { appender, halted: !writable, guessed: found.is_guessed(files)? })
}

/// Says whether the `.idx` may have been replaced.
fn restore_lost_rows(files: &VolumeFiles, dat: &Dat, width: OffsetWidth) -> disk::Result<bool> {
    let mut lost = LostRows::find(files, width, dat.superblock, dat.len)?;
    while let Some(offset) = lost.next_record() {
        lost.learn(&dat.file.read_vec(offset, Head::LEN)?);
    }
    if !lost.is_empty() {
        lost.restore(files);
    }
    Ok(!lost.is_empty())
}

/// Opens a file for writing, or else for reading, and then clears `writable`.
pub(super) fn open_as_allowed(disk: &Disk, path: &Path, writable: &mut bool) -> disk::Result<Option<File>> {
    match disk.open_if_present(path, Open::Update) {
        Err(error) if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) => {
            *writable = false;
            disk.open_if_present(path, Open::Read)
        }
        other => other,
    }
}
