//! Deleting shards: on an order, with their collection, or when their TTL has run out.

use std::sync::Arc;

use super::{
    DiskLocation, ShardJob, Store, StoreError,
    plain::{Both, Succession, has_shard_files},
};
use crate::{
    erasure::{Disposal, EncodedVolume, Error, Holding},
    format::{Collection, ShardSet, VolumeId, VolumeName},
    volume::{Access, Volume},
};

const ON_REQUEST: &str = "the shards were deleted on request";
const OUTDATED: Disposal = Disposal::Salvage("the volume has changed since it was encoded");

pub(crate) enum Removal {
    /// With the server's last shard goes the index.
    Shards(ShardSet),
    /// Every file of the encoded volume. With a time, only on the disks that are known to be from an earlier encode.
    Teardown { older_than_ns: Option<i64> },
    /// Only files that end in `.vN`, with an N below this.
    Generations(u32),
}

impl Store {
    /// Shards that are still mounted are unmounted first.
    pub(crate) fn remove_shards(&self, job: &ShardJob, removal: Removal) -> Result<(), StoreError> {
        let name = &job.name;
        let _claim = self.shards.claims.claim(name.id);
        match removal {
            Removal::Shards(shards) => self.delete_shards(name, shards),
            Removal::Teardown { older_than_ns } => {
                let is_older = |holding: &Holding| {
                    let encoded_at_ns = holding.recorded().map_or(0, |encoding| encoding.encoded_at_ns);
                    older_than_ns.is_none_or(|time| (1..time).contains(&encoded_at_ns))
                };
                Both { store: self, inventory: &self.inventory(name) }.update_plain()?;
                self.tear_down(name, is_older, Disposal::Delete(ON_REQUEST))
            }
            Removal::Generations(generation) => {
                let mut folders = self.locations.iter().map(|location| location.shard_files(name));
                Ok(folders.try_for_each(|files| files.delete_generations(generation, ON_REQUEST))?)
            }
        }
    }

    /// Deletes as many of the collection's encoded volumes as it can, and reports the first failure.
    pub(in crate::store) fn delete_encoded_collection(
        &self,
        collection: &Collection,
    ) -> Result<(), StoreError> {
        let volumes = self.encoded_volumes();
        let names = volumes.values().map(|mounted| &mounted.volume.name);
        let delete = |name: &VolumeName| {
            let _claim = self.shards.claims.claim(name.id);
            self.tear_down(name, |_| true, Disposal::Delete("the collection was deleted on request"))
        };
        names.filter(|name| name.collection == *collection).map(delete).fold(Ok(()), Result::and)
    }

    /// Comes before a write to the plain volume, which Go would hide behind them.
    pub(crate) fn retire_abandoned_shards(&self, id: VolumeId) -> Result<(), StoreError> {
        let _claim = self.shards.claims.claim(id);
        let Some(encoded) = self.encoded(id).filter(|encoded| encoded.is_abandoned) else { return Ok(()) };
        let plain = self.volume(id)?;
        if plain.status().is_read_only() {
            return Ok(());
        }
        let both = Both { store: self, inventory: &self.inventory(&encoded.name) };
        both.update_plain()?;
        // Shards that cannot be read are no better a copy.
        if let Ok(Some(needle)) = both.only_sound_copy().inspect_err(|error| tracing::warn!("{error}")) {
            tracing::error!(
                "volume {id} is now read-only: only its outdated shards still have needle {needle}"
            );
            plain.mark(Access::ReadOnly, false)?;
            self.announce_change();
            return Ok(());
        }
        self.tear_down(&encoded.name, |_| true, OUTDATED)
    }

    /// Comes before a vacuum, after which nothing would show that their copy of a wiped record is the same write.
    pub(crate) fn refuse_if_shards_are_needed(&self, id: VolumeId) -> Result<(), StoreError> {
        let Some(encoded) = self.encoded(id).filter(|encoded| encoded.is_abandoned) else { return Ok(()) };
        let _claim = self.shards.claims.claim(id);
        match (Both { store: self, inventory: &self.inventory(&encoded.name) }).only_sound_copy() {
            Ok(Some(needle)) => Err(StoreError::Shards(id, Error::OnlyCopy(needle))),
            _ => Ok(()),
        }
    }

    /// Readies any shards for the deletion of the `plain` volume, after which nothing could show them to be outdated.
    pub(in crate::store) fn hand_over_to_shards(&self, plain: &Volume) -> Result<(), StoreError> {
        let name = plain.name();
        if self.encoded(name.id).is_none() && !has_shard_files(plain) {
            return Ok(());
        }
        let _claim = self.shards.claims.claim(name.id);
        let inventory = self.inventory(name);
        if !inventory.has_shards() {
            return Ok(());
        } else if (Both { store: self, inventory: &inventory }).succession(plain)? == Succession::Outdated {
            return self.tear_down(name, |_| true, OUTDATED);
        }
        // Reads must not fail between the deletion and the next comparison.
        if let Ok(Some(encoded)) = self.encoded_as(name) {
            self.mark_for_older_go(&encoded, None);
            self.publish(Arc::unwrap_or_clone(encoded).beside(Vec::new()), None);
        }
        Ok(())
    }

    /// Sees to the volumes whose first shard is in this folder.
    pub(in crate::store) fn remove_expired_shards(&self, location: &DiskLocation) {
        let now = location.folder.disk.now();
        for (&id, mounted) in self.encoded_volumes().iter() {
            let is_here = mounted.volume.shards.first().is_some_and(|shard| shard.disk_id == location.id);
            if !(is_here && mounted.volume.has_expired(now)) {
                continue;
            }
            let mut volume = EncodedVolume::clone(&mounted.volume);
            volume.encoding.expires_at = volume.confirmed_expiry();
            let _claim = self.shards.claims.claim(id);
            if !self.encoded(id).is_some_and(|current| Arc::ptr_eq(&current, &mounted.volume)) {
                continue;
            }
            if !volume.has_expired(now) {
                tracing::warn!(
                    "keeping ec volume {id}: its .vif says that it has expired, but its shards do not"
                );
                self.publish(volume, None);
            } else if let Err(error) =
                self.tear_down(&volume.name, |_| true, Disposal::Delete("the volume's TTL has run out"))
            {
                tracing::error!("cannot remove the expired shards of volume {id}: {error}");
            }
        }
    }

    /// Unmounts and takes away all that the `doomed` folders have of the encoded volume. The caller has the claim.
    pub(super) fn tear_down(
        &self,
        name: &VolumeName,
        doomed: impl Fn(&Holding) -> bool,
        disposal: Disposal,
    ) -> Result<(), StoreError> {
        let inventory = self.inventory(name).of_every_folder()?;
        if self.encoded_as(name).is_ok() {
            self.withdraw(name.id, |shard| inventory.holding(shard.disk_id).is_some_and(&doomed));
        }
        for holding in inventory.holdings.iter().filter(|holding| doomed(holding) && holding.has_index()) {
            holding.files.delete_generations(u32::MAX, disposal.reason())?;
        }
        inventory.discard(doomed, disposal)?;
        self.forget_encode_or_warn(name);
        Ok(())
    }

    /// Takes the description of shards that are gone out of the `.vif` of a plain or tiered volume, where it would
    /// void that file for an older Go. Says whether it did.
    pub(in crate::store) fn forget_encode(&self, name: &VolumeName) -> bool {
        let _claim = self.shards.claims.claim(name.id);
        self.forget_encode_or_warn(name)
    }

    /// The caller has the claim on the shards.
    fn forget_encode_or_warn(&self, name: &VolumeName) -> bool {
        // A volume that is being deleted must not get its `.vif` back.
        let _claim = self.claims.claim(name.id);
        let forget = || self.inventory(name).of_every_folder()?.forget_encode();
        self.failed_folders().next().is_none()
            && forget()
                .inspect_err(|error| tracing::warn!("Go may reject the .vif of volume {name}: {error}"))
                .unwrap_or(false)
    }

    fn delete_shards(&self, name: &VolumeName, shards: ShardSet) -> Result<(), StoreError> {
        // The journal goes with the last shard.
        let inventory = self.inventory(name);
        if inventory.holdings.iter().all(|holding| holding.shard_files().without(shards).is_empty()) {
            Both { store: self, inventory: &inventory }.update_plain()?;
        }
        if self.encoded_as(name).is_ok() {
            self.withdraw(name.id, |shard| shards.contains(shard.id));
        }
        for files in self.locations.iter().map(|location| location.shard_files(name)) {
            shards.iter().try_for_each(|id| files.disk().delete(&files.shard(id), ON_REQUEST))?;
        }
        match self.inventory(name).of_every_folder()? {
            inventory if inventory.has_shards() => return Ok(()),
            _ if self.index_dir.has_shards_elsewhere(name) => {}
            inventory => inventory.discard(|_| true, Disposal::Delete("the server's last shard is gone"))?,
        }
        self.forget_encode_or_warn(name);
        Ok(())
    }
}
