//! Deleting shards: on an order, with their collection, or when their TTL has run out.

use std::time::SystemTime;

use super::{DiskLocation, ShardJob, Store, StoreError};
use crate::{
    erasure::Holding,
    format::{Collection, ShardSet, VolumeName},
};

const ON_REQUEST: &str = "the shards were deleted on request";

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
                self.tear_down(name, is_older, ON_REQUEST)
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
            self.tear_down(name, |_| true, "the collection was deleted on request")
        };
        names.filter(|name| name.collection == *collection).map(delete).fold(Ok(()), Result::and)
    }

    /// Sees to the volumes whose first shard is in this folder.
    pub(in crate::store) fn remove_expired_shards(&self, location: &DiskLocation) {
        for (&id, mounted) in self.encoded_volumes().iter() {
            let is_here = mounted.volume.shards.first().is_some_and(|shard| shard.disk_id == location.id);
            if !(is_here && mounted.volume.has_expired(SystemTime::now())) {
                continue;
            }
            let _claim = self.shards.claims.claim(id);
            if let Some(volume) = self.encoded(id).filter(|volume| volume.has_expired(SystemTime::now()))
                && let Err(error) = self.tear_down(&volume.name, |_| true, "the volume's TTL has run out")
            {
                tracing::error!("cannot remove the expired shards of volume {id}: {error}");
            }
        }
    }

    /// Unmounts and deletes all that the `doomed` folders have of the encoded volume. The caller has the claim.
    pub(super) fn tear_down(
        &self,
        name: &VolumeName,
        doomed: impl Fn(&Holding) -> bool,
        reason: &str,
    ) -> Result<(), StoreError> {
        let inventory = self.inventory(name).of_every_folder()?;
        if self.encoded_as(name).is_ok() {
            self.withdraw(name.id, |shard| inventory.holding(shard.disk_id).is_some_and(&doomed));
        }
        for holding in inventory.holdings.iter().filter(|holding| doomed(holding) && holding.has_index()) {
            holding.files.delete_generations(u32::MAX, reason)?;
        }
        Ok(inventory.discard(doomed, reason)?)
    }

    fn delete_shards(&self, name: &VolumeName, shards: ShardSet) -> Result<(), StoreError> {
        if self.encoded_as(name).is_ok() {
            self.withdraw(name.id, |shard| shards.contains(shard.id));
        }
        for files in self.locations.iter().map(|location| location.shard_files(name)) {
            shards.iter().try_for_each(|id| files.disk().delete(&files.shard(id), ON_REQUEST))?;
        }
        match self.inventory(name).of_every_folder()? {
            inventory if inventory.has_shards() || self.index_dir.has_shards_elsewhere(name) => Ok(()),
            inventory => Ok(inventory.discard(|_| true, "the server's last shard is gone")?),
        }
    }
}
