//! Mounting and unmounting shards, and deleting needles from those that are mounted.

use std::sync::Arc;

use super::{Store, StoreError, of_volume};
use crate::{
    erasure::{EncodedVolume, Error, Holding, Shard, ShardFiles},
    format::{NeedleId, ShardSet, VolumeId, VolumeName},
    volume::{Volume, VolumeFiles},
};

impl Store {
    /// Mounts all of `shards`, from whichever disks have them, or else none.
    pub(crate) fn mount_shards(
        &self,
        name: &VolumeName,
        shards: ShardSet,
        disk_type: Option<String>,
    ) -> Result<(), StoreError> {
        let _claim = self.shards.claims.claim(name.id);
        let volume = self.reopen_shards(name, shards)?;
        let absent = shards.without(volume.shards.iter().map(|shard| shard.id).collect());
        if !absent.is_empty() {
            return Err(StoreError::Shards(name.id, Error::Absent(absent)));
        }
        self.publish(volume, disk_type);
        tracing::info!("mounted shards {shards} of volume {}", name.id);
        Ok(())
    }

    /// Mounts every complete shard that is on the disks.
    pub(crate) fn mount_all_shards(&self, name: &VolumeName) -> Result<(), StoreError> {
        let _claim = self.shards.claims.claim(name.id);
        self.publish(self.reopen_shards(name, ShardSet::ALL)?, None);
        Ok(())
    }

    /// With `older_than_ns`, only shards that are known to be from an earlier encode: a worker that has been
    /// overtaken must not undo its successor's work.
    pub(crate) fn unmount_shards(&self, id: VolumeId, shards: ShardSet, older_than_ns: Option<i64>) {
        let _claim = self.shards.claims.claim(id);
        let is_older =
            |shard: &Shard| older_than_ns.is_none_or(|time| (1..time).contains(&shard.encoded_at_ns));
        self.withdraw(id, |shard| shards.contains(shard.id) && is_older(shard));
    }

    /// Deletes a needle here alone, for good. A plain volume of the same id follows, mounted or not, since it may
    /// be what remains when the shards are gone.
    pub(crate) fn delete_encoded(&self, id: VolumeId, needle: NeedleId) -> Result<(), StoreError> {
        let _claim = self.shards.claims.claim(id);
        let encoded = self.encoded(id).ok_or(StoreError::NoShards(id))?;
        self.pass_on_deletes(&encoded, &[needle])?;
        Ok(encoded.journal.record([needle])?)
    }

    pub(super) fn pass_on_deletes(
        &self,
        encoded: &EncodedVolume,
        ids: &[NeedleId],
    ) -> Result<(), StoreError> {
        let id = encoded.name.id;
        let _claim = self.claims.claim(id);
        if let Ok(mounted) = self.volume(id) {
            return Ok(mounted.follow_deletes(ids.iter().copied())?);
        }
        for unmounted in encoded.plain_copies.iter().filter_map(|files| open_plain(files, encoded)) {
            unmounted.follow_deletes(ids.iter().copied())?;
        }
        Ok(())
    }

    /// Opens the mounted shards afresh, and `more` with them. The caller has the claim.
    pub(super) fn reopen_shards(
        &self,
        name: &VolumeName,
        more: ShardSet,
    ) -> Result<EncodedVolume, StoreError> {
        let mounted = self.encoded_as(name)?;
        self.index_dir.note_shards(name);
        let wanted = |holding: &Holding| {
            mounted.as_ref().map_or(more, |volume| volume.on_disk(holding.files.disk_id).union(more))
        };
        EncodedVolume::open(&self.inventory(name), wanted).map_err(of_volume(name.id))
    }

    /// Takes up files that have been replaced or added to. The caller has the claim.
    pub(super) fn refresh(&self, name: &VolumeName) -> Result<(), StoreError> {
        if self.encoded(name.id).is_some() {
            self.publish(self.reopen_shards(name, ShardSet::default())?, None);
        }
        Ok(())
    }

    /// Unmounts the shards that `leave`. The caller has the claim.
    pub(super) fn withdraw(&self, id: VolumeId, leaves: impl Fn(&Shard) -> bool) {
        let Some(mut volume) = self.encoded(id).map(Arc::unwrap_or_clone) else { return };
        let left: ShardSet =
            volume.shards.extract_if(.., |shard| leaves(shard)).map(|shard| shard.id).collect();
        if !left.is_empty() {
            self.publish(volume, None);
            tracing::info!("unmounted shards {left} of volume {id}");
        }
    }
}

/// A plain volume that is not mounted, unless it has gone or cannot be loaded. The caller has its claim.
pub(super) fn open_plain(files: &ShardFiles, encoded: &EncodedVolume) -> Option<Volume> {
    let files = VolumeFiles { folder: files.folder.clone(), name: files.name.clone() };
    Volume::open(files, || encoded.index.width()).ok()
}
