//! The encoded volumes of this server. Each is one entry, however many disks its shards are spread over.
//!
//! Looking one up takes no lock. A short change claims the volume's id, and a long [`ShardJob`] does so only
//! while it puts its result in place, so neither reads nor deletes wait for jobs.

mod arrive;
mod health;
mod jobs;
mod mount;
mod plain;
mod remove;
mod startup;

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
pub(crate) use remove::Removal;
pub(super) use startup::Hidden;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

use super::{Claims, DiskLocation, Store, StoreError};
use crate::{
    erasure::{self, EncodedVolume, Inventory, ShardFiles},
    format::{VolumeId, VolumeName},
};

#[derive(Default)]
pub(super) struct Shards {
    mounted: ArcSwap<BTreeMap<VolumeId, MountedShards>>,
    /// Taken before the claim on the plain volume, where both are needed.
    claims: Claims,
    jobs: Mutex<BTreeMap<VolumeId, Weak<AsyncMutex<()>>>>,
}

#[derive(Clone)]
pub(crate) struct MountedShards {
    pub(crate) volume: Arc<EncodedVolume>,
    /// The type to report in place of each disk's own, until the next start.
    pub(crate) disk_type: Option<String>,
}

/// The sole right to make or remove one volume's shard files.
pub(crate) struct ShardJob {
    pub(crate) name: VolumeName,
    _turn: OwnedMutexGuard<()>,
}

impl Store {
    /// The encoded volume, if any of its shards is mounted.
    pub(crate) fn encoded(&self, id: VolumeId) -> Option<Arc<EncodedVolume>> {
        self.shards.mounted.load().get(&id).map(|mounted| mounted.volume.clone())
    }

    /// The encoded volumes at this moment.
    pub(crate) fn encoded_volumes(&self) -> Arc<BTreeMap<VolumeId, MountedShards>> {
        self.shards.mounted.load_full()
    }

    /// Waits until no other job is at work on the volume.
    pub(crate) async fn shard_job(&self, name: VolumeName) -> ShardJob {
        let turn = {
            let mut jobs = self.shards.jobs.lock();
            jobs.retain(|_, turn| turn.strong_count() > 0);
            let turn = jobs.get(&name.id).and_then(Weak::upgrade).unwrap_or_default();
            jobs.insert(name.id, Arc::downgrade(&turn));
            turn
        };
        ShardJob { name, _turn: turn.lock_owned().await }
    }

    pub(crate) fn location(&self, disk_id: u32) -> Option<&Arc<DiskLocation>> {
        self.locations.iter().find(|location| location.id == disk_id)
    }

    pub(crate) fn inventory(&self, name: &VolumeName) -> Inventory {
        Inventory::survey(name, self.locations.iter().map(|location| location.shard_files(name)))
    }

    /// The mounted shards, if they are of this very collection.
    fn encoded_as(&self, name: &VolumeName) -> Result<Option<Arc<EncodedVolume>>, StoreError> {
        self.encoded(name.id).map(|volume| same_name(&volume.name, name).map(|()| volume)).transpose()
    }

    /// Replaces the volume's entry, or removes it if no shard is left. The caller has the claim.
    fn publish(&self, volume: EncodedVolume, disk_type: Option<String>) {
        let (id, volume) = (volume.name.id, Arc::new(volume));
        self.shards.mounted.rcu(|mounted| {
            let mut mounted = BTreeMap::clone(mounted);
            let earlier = mounted.remove(&id).and_then(|earlier| earlier.disk_type);
            if !volume.shards.is_empty() {
                mounted.insert(
                    id,
                    MountedShards { volume: volume.clone(), disk_type: disk_type.clone().or(earlier) },
                );
            }
            mounted
        });
        self.announce_change();
    }
}

impl DiskLocation {
    pub(super) fn shard_files(&self, name: &VolumeName) -> ShardFiles {
        ShardFiles { disk_id: self.id, folder: self.folder.clone(), name: name.clone() }
    }
}

fn same_name(mounted: &VolumeName, asked: &VolumeName) -> Result<(), StoreError> {
    let (existing, asked) = (mounted.collection.clone(), asked.collection.clone());
    if existing == asked { Ok(()) } else { Err(StoreError::OtherCollection { existing, asked }) }
}

/// For `map_err` on work with the shards of volume `id`.
fn of_volume(id: VolumeId) -> impl Fn(erasure::Error) -> StoreError {
    move |error| StoreError::Shards(id, error)
}
