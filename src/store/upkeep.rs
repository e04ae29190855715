//! What each folder needs from time to time: its files looked at, its expired volumes removed, and its
//! indexes kept whole and within their memory.

use std::{sync::Arc, time::Duration};

use super::{DiskLocation, Mounted, Store, health::Rounds, index_directory::Index, syncer};
use crate::{
    disk,
    format::{ShardSet, VolumeName},
    volume::{Age, Status},
};

/// Each turn looks at every volume, so the turns are rarer where there are many, and an idle server stays idle.
const PAUSE_PER_VOLUME: Duration = Duration::from_millis(2);
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

impl Store {
    /// Starts a task for each folder, so that one hung disk stops only its own.
    pub(crate) fn start_upkeep(self: &Arc<Self>) {
        for location in &self.locations {
            tokio::spawn(self.clone().keep_up(location.clone()));
            tokio::spawn(syncer::run(self.clone(), location.clone()));
        }
    }

    async fn keep_up(self: Arc<Self>, location: Arc<DiskLocation>) {
        let mut rounds = Rounds::default();
        loop {
            let pause = PAUSE_PER_VOLUME * self.volumes().len() as u32;
            tokio::time::sleep(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
            let (store, location) = (self.clone(), location.clone());
            rounds = disk::background(move || {
                store.make_round(&location, &mut rounds);
                if location.fault().is_none() {
                    store.remove_expired(&location);
                    store.rebuild_lost_indexes(&location);
                    store.fit_indexes(&location);
                }
                if location.id == store.locations[0].id {
                    store.release_indexes(|_| true);
                }
                rounds
            })
            .await;
        }
    }

    /// Lets the servers that share `-dir.idx` have those of these names that no directory here has files of.
    pub(super) fn release_indexes(&self, among: impl Fn(&VolumeName) -> bool) {
        let may_hold = |location: &DiskLocation, name: &VolumeName, index| {
            let shards = location.shard_files(name);
            let has_shard = |id| shards.disk().exists(&shards.shard(id)).unwrap_or(true);
            location.fault().is_some()
                || match index {
                    Index::Plain => location.files(name.clone()).exist().unwrap_or(true),
                    Index::Encoded => ShardSet::ALL.iter().any(has_shard),
                }
        };
        self.index_dir.release(|name, index| {
            let is_mounted = match index {
                Index::Plain => self.volume(name.id).is_ok(),
                Index::Encoded => self.encoded(name.id).is_some(),
            };
            is_mounted
                || !among(name)
                || self.locations.iter().any(|location| may_hold(location, name, index))
        });
    }

    fn rebuild_lost_indexes(&self, location: &DiskLocation) {
        for Mounted { volume, .. } in
            self.volumes().values().filter(|mounted| mounted.location.id == location.id)
        {
            if volume.has_lost_a_page() && volume.status().fault.is_none() {
                tracing::warn!(
                    "rebuilding the index of volume {}, as a page of it cannot be read",
                    volume.id()
                );
                // A failure has been logged, and shows as a read-only volume.
                let _ = volume.reload();
            }
        }
    }

    pub(super) fn remove_expired(self: &Arc<Self>, location: &DiskLocation) {
        const REASON: &str = "the volume's TTL has run out";
        // A machine that has not reached its master yet may not have reached a time server either.
        if self.sizing().is_none() {
            return;
        }
        self.remove_expired_shards(location);
        let removable = |status: &Status| status.age(location.folder.disk.now()) == Age::Removable;
        for (&id, mounted) in self.volumes().iter() {
            if mounted.location.id != location.id {
                continue;
            }
            if mounted.volume.status().age(location.folder.disk.now()) == Age::Unknown
                && let Err(error) = mounted.volume.confirm_age()
            {
                tracing::warn!("cannot tell whether volume {id} has expired: {error}");
            }
            if !removable(&mounted.volume.status()) {
                continue;
            }
            match self.destroy_if(id, removable, REASON).map(|destroyed| destroyed?.remote_file()) {
                Ok(None) => {}
                // The replicas of a tiered volume record the same time, and so have all expired.
                Ok(Some(object)) => {
                    let store = self.clone();
                    tokio::spawn(async move { store.delete_object(&object, REASON).await });
                }
                Err(error) => tracing::error!("cannot remove the expired volume {id}: {error}"),
            }
        }
    }
}
