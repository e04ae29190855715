//! Loading a tiered volume from its `.vif` and its `.idx`.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::RwLock;

use super::RemoteDat;
use crate::{
    disk::{self, File},
    format::{OffsetWidth, Superblock, Version, VolumeInfo},
    index::IndexFile,
    volume::{
        Appender, DatFile, OpenError, Snapshot, VolumeFiles,
        open::{Loaded, open_as_allowed},
        snapshot::Contents,
        width,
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

    let rows = IndexFile::new(&idx, width)?;
    let index = rows.load()?;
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
    let written_at = recorded.filter(|_| file.modified_time > 0).unwrap_or_else(SystemTime::now);
    let contents = Contents {
        index: index.into(),
        dat_len: file.file_size,
        idx_len,
        modified_at: written_at,
        written_at,
    };
    let snapshot = Snapshot {
        superblock: Superblock::new(version, Default::default(), Default::default()),
        width,
        dat: DatFile::Remote(Arc::new(RemoteDat { file: file.clone(), backends: None })),
        contents: Arc::new(RwLock::new(contents)),
        lost_a_page: false.into(),
    };
    let appender = Appender { snapshot: Arc::new(snapshot), idx: writable.then_some(idx), last_append_ns: 0 };
    Ok(Loaded { appender, halted: !writable, guessed: false })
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
