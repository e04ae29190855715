//! Creating a volume's files, and loading them.

use std::{io::ErrorKind, path::Path, sync::Arc};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};

use super::{
    Appender, DatFile, Marks, OpenError, Snapshot, Volume, VolumeFiles, WriteError, recover::Recovery,
    scan::Dat, snapshot::Contents, width,
};
use crate::{
    disk::{self, Disk, File, Open},
    format::{OffsetWidth, Superblock, VolumeInfo},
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
        files.settle()?;
        let stored = files.read_info()?;
        let info = stored.clone().unwrap_or_default();
        if !info.files.is_empty() {
            return Err(OpenError::Tiered);
        }
        let Loaded { appender, halted } = load(&files, info.offset_width(), usual_width)?;
        let snapshot = appender.snapshot.clone();

        // Without the right width in the `.vif`, a Go build of the other width would misread the index.
        if info.offset_width() != Some(snapshot.width)
            && (stored.is_none() || info.bytes_offset != 0)
            && let Err(error) = files.update_info(snapshot.superblock.ttl, |info| snapshot.describe(info))
        {
            tracing::warn!("volume {}: {error}", files.name.id);
        }
        Ok(Self {
            marks: Mutex::new(Marks::stored(&info, snapshot.superblock, halted)),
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
        let settled = self.files.settle().map_err(OpenError::from);
        let loaded = settled.and_then(|()| load(&self.files, Some(width), || width)).inspect_err(|error| {
            tracing::error!("cannot load volume {} again: {error}", self.id());
        });
        let loaded = loaded.map_err(|_| WriteError::ReadOnly(self.id()))?;
        *appender = loaded.appender;
        self.snapshot.store(appender.snapshot.clone());
        self.marks.lock().halted = loaded.halted;
        if loaded.halted { Err(WriteError::ReadOnly(self.id())) } else { Ok(()) }
    }
}

impl Snapshot {
    pub(super) fn describe(&self, info: &mut VolumeInfo) {
        describe(info, self.superblock, self.width);
    }
}

fn describe(info: &mut VolumeInfo, superblock: Superblock, width: OffsetWidth) {
    info.version = superblock.version as u32;
    info.bytes_offset = width as u32;
}

struct Loaded {
    appender: Appender,
    halted: bool,
}

fn load(
    files: &VolumeFiles,
    declared_width: Option<OffsetWidth>,
    usual_width: impl FnOnce() -> OffsetWidth,
) -> Result<Loaded, OpenError> {
    let mut writable = true;
    let dat =
        open_as_allowed(files.disk(), &files.in_data_dir("dat"), &mut writable)?.ok_or(OpenError::NoData)?;
    let mut idx = open_as_allowed(files.disk(), &files.idx_path()?, &mut writable)?;
    let stat = dat.stat()?;
    let mut first_bytes = [0; Superblock::LEN];
    dat.read_exact(&mut first_bytes, 0)?;
    let dat = Dat { file: dat, len: stat.len, superblock: Superblock::parse(first_bytes)? };

    let width = width::detect(&dat, idx.as_ref(), declared_width)?.unwrap_or_else(usual_width);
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
        contents: RwLock::new(contents),
        lost_a_page: false.into(),
    };
    let appender = Appender { snapshot: Arc::new(snapshot), idx: idx.filter(|_| writable), last_append_ns };
    Ok(Loaded { appender, halted: !writable })
}

/// Opens a file for writing, or else for reading, and then clears `writable`.
fn open_as_allowed(disk: &Disk, path: &Path, writable: &mut bool) -> disk::Result<Option<File>> {
    match disk.open_if_present(path, Open::Update) {
        Err(error) if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) => {
            *writable = false;
            disk.open_if_present(path, Open::Read)
        }
        other => other,
    }
}
