//! Loading a tiered volume from its `.vif` and its `.idx`.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::RwLock;

use super::RemoteDat;
use crate::{
    disk::{self, File},
    format::{OffsetWidth, Row, Superblock, Version, VolumeInfo},
    index::{IndexFile, Laps, Loader},
    volume::{
        Appender, DatFile, OpenError, Snapshot, VolumeFiles,
        age::NewestWrite,
        load::Loaded,
        recovery::{open_as_allowed, width},
        snapshot::Contents,
    },
};

/// `info` must name an object. The `.idx` cannot be rebuilt: it alone holds the deletes since the upload.
pub(in crate::volume) fn load(
    files: &VolumeFiles,
    info: &VolumeInfo,
    declared_width: Option<OffsetWidth>,
    usual_width: impl FnOnce() -> OffsetWidth,
) -> Result<Loaded, OpenError> {
    let (file, mut writable) = (&info.files[0], true);
    let idx = open_as_allowed(files.disk(), &files.idx_path()?, &mut writable)?.ok_or(OpenError::NoIndex)?;
    let version = Version::from_number(info.version).unwrap_or(Version::V3);
    let width = width::detect_tiered(&idx, file.file_size, declared_width)?.unwrap_or_else(usual_width);

    let laps = laps(&IndexFile::new(&idx, width)?, version, file.file_size)?;
    let (rows, mut loader, mut end) = (IndexFile::new(&idx, width)?.with(laps.clone()), Loader::default(), 0);
    rows.for_each_run(0..rows.row_count(), |rows| {
        loader.extend(rows);
        end =
            rows.iter().filter_map(|row| row.record()).map(|extent| extent.end(version)).fold(end, u64::max);
    })?;
    let idx_len = rows.position(rows.row_count());
    if writable && let Err(error) = cut_partial_row(files, &idx, idx_len) {
        tracing::error!(
            "volume {} takes no deletes, because its .idx cannot be repaired: {error}",
            files.name.id
        );
        writable = false;
    }

    // An unknown age must not count as expired.
    let recorded = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(file.modified_time));
    let written_at = recorded.filter(|_| file.modified_time > 0).unwrap_or_else(|| files.disk().now());
    let contents = Contents {
        index: loader.finish().into(),
        laps,
        dat_len: file.file_size,
        idx_len,
        modified_at: written_at,
        written: NewestWrite::known(written_at, files.disk().now()),
    };
    let snapshot = Snapshot {
        superblock: Superblock::new(version, Default::default(), Default::default()),
        width,
        dat: DatFile::Remote(Arc::new(RemoteDat { file: file.clone(), backends: None })),
        contents: Arc::new(RwLock::new(contents)),
        lost_a_page: false.into(),
    };
    let appender = Appender { snapshot: Arc::new(snapshot), idx: writable.then_some(idx), last_append_ns: 0 };
    // No record is fetched, but an index of another `.dat` seldom ends where this one does.
    let index_belongs = end == file.file_size;
    Ok(Loaded { appender, halted: !writable, guessed: false, doubt: None, index_belongs, noted: None })
}

/// The entries for a remote `.dat` of this length, with their true offsets.
pub(in crate::volume) fn entries(
    idx: &File,
    width: OffsetWidth,
    version: Version,
    dat_len: u64,
) -> disk::Result<IndexFile> {
    let entries = IndexFile::new(idx, width)?;
    Ok(IndexFile::new(idx, width)?.with(laps(&entries, version, dat_len)?))
}

/// No record is fetched, so only those past the limit are found that follow the ones before them.
fn laps(entries: &IndexFile, version: Version, dat_len: u64) -> disk::Result<Laps> {
    Laps::find(entries, version, dat_len, |_| Ok(false))
}

/// Replaces the `.idx`, and keeps the old one.
pub(super) fn replace_index(files: &VolumeFiles, width: OffsetWidth, rows: &[Row]) -> disk::Result<()> {
    let path = files.idx_path()?;
    files.disk().set_aside_file(&path)?;
    files.remove_index_caches()?;
    files.disk().replace(&path, &width.encode(rows))
}

/// Only deletes are appended, so that is all a crash can have torn.
fn cut_partial_row(files: &VolumeFiles, idx: &File, whole_len: u64) -> disk::Result<()> {
    let len = idx.stat()?.len;
    if len > whole_len {
        files.disk().set_aside(idx, whole_len..len)?;
        idx.truncate(whole_len)?;
        idx.sync()?;
        tracing::warn!("recovered volume {}: cut a partial row of {} bytes", files.name.id, len - whole_len);
    }
    Ok(())
}
