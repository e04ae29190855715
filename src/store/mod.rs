//! All volumes of this server, over its [`DiskLocation`]s.
//!
//! Looking a volume up takes no lock. Whatever changes the set of volumes blocks, and first claims that
//! volume's id, so work on one volume never waits for work on another.

mod capacity;
mod claims;
mod error;
mod health;
mod index_directory;
mod index_memory;
mod lifecycle;
mod location;
mod replace;
mod shards;
#[cfg(test)]
mod simulation;
mod startup;
mod state;
mod syncer;
mod tidy;
mod tiers;
mod transfer;
mod upkeep;
mod width;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use arc_swap::ArcSwap;
pub(crate) use capacity::{Capacity, Sizing};
pub(crate) use error::{StartError, StoreError};
pub(crate) use health::Troubles;
pub(crate) use lifecycle::{Allocation, DeleteIf};
pub(crate) use location::DiskLocation;
use parking_lot::Mutex;
pub(crate) use shards::{MountedShards, Removal, ShardJob};
pub(crate) use state::ServerState;
pub(crate) use tidy::tidy_infos;
use tokio::sync::Notify;
pub(crate) use transfer::{Offer, Purpose, TransferError};
pub(crate) use width::usual_width;

use self::{claims::Claims, index_directory::IndexDirectory, index_memory::IndexMemory};
use crate::{
    config::OffsetBytes,
    format::{OffsetWidth, VolumeId},
    remote::Backends,
    volume::Volume,
};

pub(crate) struct Store {
    locations: Vec<Arc<DiskLocation>>,
    /// Those that could not be opened at the start, and why.
    failed_folders: Vec<(PathBuf, String)>,
    /// The volumes that failed to load, and why.
    unloadable: Mutex<BTreeMap<VolumeId, String>>,
    volumes: ArcSwap<BTreeMap<VolumeId, Mounted>>,
    claims: Claims,
    shards: shards::Shards,
    index_memory: IndexMemory,
    state: ServerState,
    /// `None` until a master has answered.
    sizing: Mutex<Option<Sizing>>,
    offset_bytes: OffsetBytes,
    cluster_width: AskWidth,
    changed: Notify,
    backends: Arc<Backends>,
    /// Wakes the task that attaches tiered volumes.
    volumes_edited: Notify,
    index_dir: IndexDirectory,
}

/// Asks the cluster for its offset width, and blocks until it has an answer or a guess.
pub(crate) type AskWidth = Box<dyn Fn() -> OffsetWidth + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Mounted {
    pub(crate) volume: Arc<Volume>,
    pub(crate) location: Arc<DiskLocation>,
}

impl Store {
    /// The folders that were opened at the start.
    pub(crate) fn locations(&self) -> &[Arc<DiskLocation>] {
        &self.locations
    }

    /// The folders that could not be opened at the start.
    pub(crate) fn failed_folders(&self) -> impl Iterator<Item = &Path> {
        self.failed_folders.iter().map(|(dir, _)| dir.as_path())
    }

    pub(crate) fn volume(&self, id: VolumeId) -> Result<Arc<Volume>, StoreError> {
        self.volumes.load().get(&id).map(|mounted| mounted.volume.clone()).ok_or(StoreError::NotFound(id))
    }

    pub(crate) fn mounted(&self, id: VolumeId) -> Result<Mounted, StoreError> {
        self.volumes.load().get(&id).cloned().ok_or(StoreError::NotFound(id))
    }

    /// The volumes that are mounted at this moment.
    pub(crate) fn volumes(&self) -> Arc<BTreeMap<VolumeId, Mounted>> {
        self.volumes.load_full()
    }

    pub(crate) fn state(&self) -> &ServerState {
        &self.state
    }

    /// The offset width for new volumes, if the flag or the volumes here decide it, and the reason.
    pub(crate) fn usual_width(&self) -> Option<(OffsetWidth, &'static str)> {
        usual_width(self.offset_bytes, &self.widths(0))
    }

    /// Likewise, but without the volumes that hold nothing, whose width may have been a guess.
    pub(crate) fn width_in_use(&self) -> Option<(OffsetWidth, &'static str)> {
        usual_width(self.offset_bytes, &self.widths(1))
    }

    fn width_counts(&self) -> [(OffsetWidth, usize); 2] {
        width::count(&self.widths(0))
    }

    fn widths(&self, least_idx_len: u64) -> Vec<OffsetWidth> {
        let (volumes, encoded) = (self.volumes.load(), self.encoded_volumes());
        let indexes =
            encoded.values().map(|shards| &shards.volume.index).filter(|index| index.row_count() > 0);
        let plain = volumes.values().map(|mounted| mounted.volume.status());
        let plain = plain.filter(|status| status.idx_len >= least_idx_len).map(|status| status.width);
        plain.chain(indexes.map(|index| index.width())).collect()
    }

    /// Resolves when the master should hear from us without waiting for the next heartbeat. For one waiter.
    pub(crate) async fn changed(&self) {
        self.changed.notified().await;
    }

    pub(crate) fn announce_change(&self) {
        self.changed.notify_one();
    }

    fn edit_volumes(&self, edit: impl Fn(&mut BTreeMap<VolumeId, Mounted>)) {
        self.volumes.rcu(|volumes| {
            let mut volumes = BTreeMap::clone(volumes);
            edit(&mut volumes);
            volumes
        });
        self.volumes_edited.notify_one();
        self.locations.iter().for_each(|location| location.folder.suspicion.notify_one());
        self.announce_change();
    }
}
