//! Making a downloaded object the volume's `.dat`.

use std::{collections::HashMap, time::SystemTime};

use crate::{
    disk::{self, File, Open, Staged},
    format::{Cookie, Crc, NewNeedle, Row, needle::Records},
    index::IndexFile,
    volume::{Appender, VolumeFiles},
};

/// A `.dat` that is there already may have the only copy of later writes, if an old `.vif` was put back. It stays
/// if it is the object with more appended, and is kept in `salvage/` if it differs otherwise.
pub(super) fn install(files: &VolumeFiles, download: Staged) -> disk::Result<()> {
    if let Some(local) = files.disk().open_if_present(download.target(), Open::Read)? {
        let (local_len, len) = (local.stat()?.len, download.file().stat()?.len);
        // One that cannot be read must not stand in the way.
        if !start_alike(&local, download.file(), local_len.min(len)).unwrap_or(false) {
            files.disk().move_aside(download.target(), "it differs from the volume's object in the tier")?;
        } else if local_len > len {
            tracing::warn!("keeping {:?}, which has all of the volume's object and more", download.target());
            return local.sync();
        }
    }
    download.commit()
}

fn start_alike(one: &File, other: &File, len: u64) -> disk::Result<bool> {
    let (mut alike, mut offset) = (true, 0);
    one.for_each_piece(0..len, |piece| {
        alike = alike && other.read_vec(offset, piece.len())? == piece;
        offset += piece.len() as u64;
        Ok(())
    })?;
    Ok(alike)
}

/// Gives each delete that was made in the tier a tombstone, so that it outlasts the index. Unless that returns
/// `Ok(false)`, the volume must be loaded again.
///
/// Their entries are replaced and not repeated, since Go counts each one as another deleted file.
pub(super) fn record_deletes(files: &VolumeFiles, appender: &Appender) -> disk::Result<bool> {
    let (snapshot, (dat_len, _)) = (&appender.snapshot, appender.lengths());
    let (width, version) = (snapshot.width, snapshot.superblock.version);
    let (Some(idx), Ok(dat)) = (&appender.idx, snapshot.dat.local()) else { return Ok(false) };
    let entries = IndexFile::new(idx, width)?;
    let (mut unrecorded, mut number) = (HashMap::new(), 0_u64);
    entries.for_each(0..entries.row_count(), |row| {
        match row == Row::delete(row.id, 0) {
            true => unrecorded.insert(row.id, number),
            false => unrecorded.remove(&row.id),
        };
        number += 1;
    })?;
    let tombstone_len = version.record_len(0);
    if unrecorded.is_empty() || dat_len + unrecorded.len() as u64 * tombstone_len > width.max_volume_len() {
        return Ok(false);
    }

    let numbered = entries.read(0..entries.row_count())?.into_iter().zip(0..);
    let (deletes, mut rows): (Vec<_>, Vec<_>) =
        numbered.partition(|(row, number)| unrecorded.get(&row.id) == Some(number));
    let now = files.disk().now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let first_ns = (now.as_nanos() as u64).max(appender.last_append_ns.saturating_add(1));
    let tombstones =
        Vec::from_iter(deletes.iter().map(|(row, _)| NewNeedle::tombstone(row.id, Cookie(0), Crc(0))));
    let mut records = Records::with_capacity(tombstones.len());
    for (tombstone, place) in tombstones.iter().zip(0..) {
        records.push(tombstone, version, first_ns.saturating_add(place));
        rows.push((Row::delete(tombstone.id, dat_len + place * tombstone_len), place));
    }
    let modified = dat.stat()?.modified;
    dat.write(&records.into_pieces(), dat_len)?;
    // Go runs the volume's TTL from this time.
    dat.set_modified(modified);
    dat.sync()?;
    files.remove_index_caches()?;
    let rows = Vec::from_iter(rows.into_iter().map(|(row, _)| row));
    files.disk().replace(&files.idx_path()?, &width.encode(&rows)).map(|()| true)
}
