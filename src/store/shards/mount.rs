//! Mounting and unmounting shards, and deleting needles from those that are mounted.

use std::sync::Arc;

use super::{
    Store, StoreError, of_volume,
    plain::{Both, has_shard_files, plain_files},
};
use crate::{
    erasure::{EncodedVolume, Error, Holding, PlainCopy, Shard, ShardFiles},
    format::{Feature, NeedleId, OffsetWidth, ShardSet, VolumeId, VolumeName},
    volume::{Access, Volume, WriteError},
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
        if !volume.plain_copies.is_empty() {
            let both = Both { store: self, inventory: &self.inventory(name) };
            both.update_shards(&volume.journal)?;
            both.update_plain().unwrap_or_else(|error| tracing::error!("{error}"));
        }
        self.mark_for_older_go(&volume, None);
        self.publish(EncodedVolume { is_abandoned: false, ..volume }, disk_type);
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
        match self.pass_on_deletes(&encoded, &[needle]) {
            // One that is suspect catches up later, and until then its reads heed the journal.
            Err(StoreError::Write(WriteError::ReadOnly(_))) if encoded.may_answer_for(needle) => {}
            outcome => outcome?,
        }
        encoded.journal.record([needle])?;
        self.mark_for_older_go(&encoded, Some(needle));
        Ok(())
    }

    /// For deletes from before the cluster was known to have a Go that ignores journals.
    pub(crate) fn mark_earlier_deletes(&self, id: VolumeId) {
        let _claim = self.shards.claims.claim(id);
        if self.locations[0].folder.compat().oldest().is_some() {
            self.encoded(id).iter().for_each(|encoded| self.mark_for_older_go(encoded, None));
        }
    }

    pub(super) fn mark_for_older_go(&self, encoded: &EncodedVolume, only: Option<NeedleId>) {
        if !self.locations[0].folder.compat().allows(Feature::JournalReads) {
            encoded.journal.mark_in_indexes(only);
        }
    }

    /// For a plain volume that has been opened, before it is mounted, and for one that is no longer suspect.
    pub(crate) fn align_with_shards(&self, volume: &Volume) {
        // Go would hide it, with whatever we had written to it, and these shards may be needed to read it.
        if self.encoded(volume.id()).is_some_and(|encoded| encoded.has_doubtful_copy())
            && let Err(error) = volume.mark(Access::ReadOnly, false)
        {
            tracing::warn!("{error}");
        }
        if (self.encoded(volume.id()).is_some() || has_shard_files(volume))
            && let Err(error) =
                (Both { store: self, inventory: &self.inventory(volume.name()) }).update(volume)
        {
            tracing::error!("volume {} cannot repeat the deletes that its shards took: {error}", volume.id());
        }
    }

    /// Settles anew what the mounted shards may answer for, when a plain volume stops doing so.
    pub(in crate::store) fn compare_shards(&self, id: VolumeId) {
        if self.encoded(id).is_none() {
            return;
        }
        let _claim = self.shards.claims.claim(id);
        if let Some(volume) = self.encoded(id).map(Arc::unwrap_or_clone) {
            let plain_copies = self.inventory(&volume.name).plain_copies_since(&volume.plain_copies);
            let is_abandoned = volume.is_abandoned && plain_copies.iter().any(PlainCopy::has_moved_on);
            self.publish(EncodedVolume { plain_copies, is_abandoned, ..volume }, None);
        }
    }

    /// A plain volume that is not mounted, unless it has gone or cannot be loaded. The caller has its claim.
    pub(super) fn open_plain(&self, files: &ShardFiles) -> Option<Volume> {
        let width = || self.usual_width().map_or(OffsetWidth::Four, |(width, _)| width);
        Volume::open(plain_files(files), width).ok()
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
        // A tombstone would make one that is behind the shards look as if it had moved on.
        let whole = encoded.plain_copies.iter().filter(|copy| !copy.is_behind());
        for unmounted in whole.filter_map(|copy| self.open_plain(&copy.files)) {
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
        let inventory = self.inventory(name);
        let volume = EncodedVolume::open(&inventory, wanted).map_err(of_volume(name.id))?;
        Ok(match mounted.filter(|mounted| mounted.encoding == volume.encoding) {
            Some(old) => EncodedVolume {
                plain_copies: old.plain_copies.clone(),
                is_abandoned: old.is_abandoned,
                ..volume
            },
            None => EncodedVolume { plain_copies: inventory.plain_copies(), ..volume },
        })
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
        if volume.remnants.extract_if(.., |shard| leaves(shard)).count() > 0 || !left.is_empty() {
            self.publish(volume, None);
            tracing::info!("unmounted shards {left} of volume {id}");
        }
    }
}
