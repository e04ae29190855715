//! Making a copy from a peer into this folder's volume, and moving an index to `-dir.idx`.

use std::sync::Arc;

use super::{JobError, OpenError, Volume, VolumeFiles, dat::Dat, recovery::width, tier};
use crate::{
    disk::{self, Disk, File, Open, Staged},
    format::{OffsetWidth, Superblock, Version, VolumeInfo},
    index::IndexFile,
};

/// Longer than any `.vif`.
pub(crate) const MAX_INFO_LEN: u64 = 1 << 20;

/// A peer's files, whole, staged to become the `.cpd`, the `.cpx` and the `.cpv`.
pub(crate) struct Arrival {
    /// Empty if the volume is tiered.
    pub(crate) dat: Staged,
    pub(crate) idx: Staged,
    pub(crate) vif: Option<Staged>,
}

impl Arrival {
    /// Checks that the files are a volume, and gives them the offset width of this server, so that its folders go
    /// on suiting one Go build.
    pub(crate) fn adapt(self, files: &VolumeFiles, width: OffsetWidth) -> Result<Self, JobError> {
        let Self { dat, mut idx, vif } = self;
        let mut info = match &vif {
            Some(vif) => VolumeInfo::parse(&vif.file().read_vec(0, vif.file().stat()?.len as usize)?),
            None => Ok(None),
        }
        .map_err(|_| JobError::BadInfo)?
        .unwrap_or_default();

        let entries = if let Some(remote) = info.files.first() {
            let theirs =
                width::detect_tiered(idx.file(), remote.file_size, info.offset_width())?.unwrap_or(width);
            let version = Version::from_number(info.version).unwrap_or(Version::V3);
            tier::entries(idx.file(), theirs, version, remote.file_size)?
        } else {
            let mut first_bytes = [0; Superblock::LEN];
            dat.file().read_exact(&mut first_bytes, 0)?;
            let superblock = Superblock::parse(first_bytes).map_err(OpenError::from)?;
            let dat = Dat::new(dat.file().clone(), dat.file().stat()?.len, superblock);
            let theirs = width::detect(&dat, Some(idx.file()), info.offset_width())?.unwrap_or(width);
            if theirs != width && dat.len > width.max_volume_len() {
                return Err(JobError::TooLarge(width));
            }
            info.version = superblock.version as u32;
            let entries = IndexFile::new(idx.file(), theirs)?;
            let laps = dat.laps(&entries)?;
            entries.with(laps)
        };
        if entries.width() != width {
            idx = convert(files.disk(), &idx, &entries, width)?;
        }

        info.bytes_offset = width as u32;
        // Shards of this volume that are here already share the `.vif`, and cannot be read without these.
        if let Some(own) = files.read_info()?.filter(|own| own.ec_shard_config.is_some()) {
            (info.ec_shard_config, info.dat_file_size) = (own.ec_shard_config, own.dat_file_size);
        }
        let adapted = files.disk().stage(&files.in_data_dir("cpv"))?;
        adapted.file().write(&[info.to_bytes_for(files.folder.compat())], 0)?;
        vif.map_or(Ok(()), |vif| keep_time(vif.file(), adapted.file()))?;
        Ok(Self { dat, idx, vif: Some(adapted) })
    }

    /// Replaces the volume of this name, which must be closed, all at once.
    pub(crate) fn swap_in(self, files: &VolumeFiles) -> disk::Result<()> {
        files.settle()?;
        files.set_leftovers_aside()?;
        if self.dat.file().stat()?.len > 0 {
            files.expect_note()?;
        }
        [self.dat, self.idx].into_iter().chain(self.vif).try_for_each(Staged::commit)?;
        files.swap()
    }
}

fn convert(disk: &Disk, idx: &Staged, entries: &IndexFile, to: OffsetWidth) -> Result<Staged, JobError> {
    let mut furthest = 0;
    entries.for_each(0..entries.row_count(), |row| {
        furthest = furthest.max(row.live().map_or(0, |at| at.offset))
    })?;
    if furthest >= to.max_volume_len() {
        return Err(JobError::TooLarge(to));
    }
    let converted = disk.stage(idx.target())?;
    entries.copy_as(to, converted.file())?;
    keep_time(idx.file(), converted.file())?;
    Ok(converted)
}

fn keep_time(original: &File, copy: &File) -> disk::Result<()> {
    original.stat().map(|stat| copy.set_modified(stat.modified))
}

impl Volume {
    /// Moves an `.idx` that lies beside its `.dat` to `-dir.idx`. Writes wait only for its last rows.
    pub(crate) fn consolidate_index(&self) -> Result<(), JobError> {
        let (disk, [beside_data, apart]) = (self.files.disk(), self.files.in_both_dirs("idx"));
        if beside_data == apart || !disk.exists(&beside_data)? {
            return Ok(());
        }
        let _no_vacuum = self.vacuum_step()?;
        let (early, moved) = (self.checkpoint()?, disk.stage(&apart)?);
        early.idx.copy_to(0..early.acknowledged.idx, moved.file())?;
        moved.file().sync()?;

        let mut appender = self.appender.lock();
        let appender = self.changeable(&mut appender)?;
        let last = self.checkpoint_of(appender)?;
        if !Arc::ptr_eq(&early.snapshot, &last.snapshot) {
            return Err(JobError::Overtaken);
        }
        let rest = early.acknowledged.idx..last.acknowledged.idx;
        moved
            .file()
            .write(&[last.idx.read_vec(rest.start, (rest.end - rest.start) as usize)?], rest.start)?;
        keep_time(&last.idx, moved.file())?;
        self.files.remove_index_caches()?;
        moved.commit()?;
        // Until it is removed, the one beside the data wins, and so must get the appends.
        let idx = disk.open(&apart, Open::Update)?;
        disk.remove(&beside_data)?;
        appender.idx = Some(idx);
        Ok(disk.sync_dir(&self.files.folder.data_dir)?)
    }
}
