//! This server's metrics: as text for a scrape, and pushed to the gateway that the master names.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use crate::cluster::PushGateway;
use crate::disk;
use crate::format::OffsetWidth;
use crate::metrics::store::{EncodedState, FolderState, StoreState, SuspectState, VolumeState};
use crate::store::{Capacity, Mounted, MountedShards};
use crate::volume::Access;

impl Node {
    /// Waits for no disk, but walks every volume.
    pub(crate) fn metrics(&self) -> String {
        let failed = self.store.failed_folders().map(|dir| FolderState {
            name: dir.display().to_string(),
            failed: true,
            ..Default::default()
        });
        let troubles = self.store.troubles();
        crate::metrics::render(&StoreState {
            folders: self.store.capacities().iter().map(folder).chain(failed).collect(),
            volumes: self.store.volumes().values().map(volume).collect(),
            encoded: self.store.encoded_volumes().values().map(encoded).collect(),
            io_errors: disk::io_errors(),
            quarantined_volumes: troubles.volumes.len() as u64,
            quarantined_shards: troubles.shards.len() as u64,
            unloadable_volumes: troubles.unloadable.len() as u64,
            suspects: (troubles.suspects.into_iter())
                .map(|suspect| SuspectState {
                    volume: suspect.id.to_string(),
                    reason: suspect.doubt.code(),
                    command: suspect.command,
                })
                .collect(),
            four_byte_offsets: self.release().starts_with(OffsetWidth::Four.build_name()),
        })
    }

    /// Pushes for as long as it is polled, and follows a change of gateway when a master is next reached.
    pub(crate) async fn push_metrics(self: Arc<Self>) {
        let mut configuration = self.masters.configuration();
        loop {
            let current = configuration.borrow_and_update().clone();
            let wanted = current
                .filter(|master| !master.metrics_address.is_empty() && master.metrics_interval_seconds > 0);
            let pushing = async {
                if let Some(master) = wanted {
                    let interval = Duration::from_secs(master.metrics_interval_seconds.into());
                    self.push_to(&master.metrics_address, interval).await;
                }
                std::future::pending().await
            };
            tokio::select! {
                () = pushing => {}
                changed = configuration.changed() => if changed.is_err() { return },
            }
        }
    }

    /// Returns only if `address` cannot be used at all.
    async fn push_to(&self, address: &str, interval: Duration) {
        let gateway = match PushGateway::new(address, &self.identity.address) {
            Ok(gateway) => gateway,
            Err(error) => return tracing::warn!("cannot push metrics: {error}"),
        };
        tracing::info!("pushing metrics to {gateway} every {interval:?}");
        let mut was_failing = false;
        loop {
            let outcome = gateway.replace(self.metrics()).await;
            match &outcome {
                Err(error) if !was_failing => tracing::warn!("cannot push metrics to {gateway}: {error}"),
                Ok(()) if was_failing => tracing::info!("{gateway} takes our metrics again"),
                _ => {}
            }
            was_failing = outcome.is_err();
            tokio::time::sleep(interval).await;
        }
    }
}

fn folder(Capacity { location, space, max_volumes, .. }: &Capacity) -> FolderState {
    FolderState {
        name: location.settings.dir.display().to_string(),
        max_volumes: max_volumes.unwrap_or(0).into(),
        total_bytes: space.total,
        free_bytes: space.free,
        reserved_bytes: location.settings.min_free_space.bytes_of(space.total),
        failed: location.fault().is_some(),
    }
}

fn encoded(MountedShards { volume, .. }: &MountedShards) -> EncodedState {
    EncodedState {
        collection: volume.name.collection.to_string(),
        shards: volume.shards.len() as u64,
        bytes: volume.shards.iter().map(|shard| shard.len).sum(),
    }
}

fn volume(Mounted { volume, .. }: &Mounted) -> VolumeState {
    let status = volume.status();
    VolumeState {
        collection: volume.name().collection.to_string(),
        bytes: status.dat_len,
        deleted_bytes: status.totals.deleted_bytes,
        refuses_changes: status.access == Access::ReadOnly,
        takes_only_deletes: status.access == Access::DeleteOnly,
        halted: status.halted,
        disk_is_low: status.low_on_space,
        backend: volume.remote_file().map(|file| file.backend_name()),
        detached: status.detached,
    }
}
