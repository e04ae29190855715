//! Fetching a lost or damaged `.ecx` from the other holders of the volume's shards.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::ShardCopy;
use crate::{
    cluster::Peer,
    erasure::{Inventory, ShardFiles},
    format::{Encoding, ShardSet, VolumeId, VolumeName},
    node::{Node, NodeError},
};

/// The waits between them double, which gives peers that start late a quarter of an hour.
const TRIES: u32 = 10;

impl Node {
    /// For shards that have no index at all, on an operator's order. `only` names one volume.
    pub(crate) async fn recover_indexes(&self, only: Option<VolumeId>) -> Result<(), NodeError> {
        let is_wanted = move |name: &VolumeName| only.is_none_or(|id| id == name.id);
        for (files, _) in self.orphans(is_wanted, Inventory::lacks_index).await? {
            self.fetch_index(&files, None).await;
        }
        Ok(())
    }

    /// For what is found at the start. With nobody's word for it, an index is taken only from the very encode that
    /// the shards are on record as being from.
    pub(crate) async fn restore_indexes(self: Arc<Self>) {
        let found = self.orphans(|_| true, Inventory::lacks_sound_index).await.unwrap_or_default();
        let mut names: Vec<_> = found.into_iter().map(|(files, _)| files.name).collect();
        for name in &names {
            tracing::warn!("the .ecx of {name} is missing, empty or damaged");
        }
        for attempt in (0..TRIES).filter(|_| self.maintenance.self_heal) {
            tokio::time::sleep(Duration::from_secs(1 << attempt)).await;
            if names.is_empty() || self.is_leaving() {
                return;
            }
            let left = self.orphans(move |name| names.contains(name), Inventory::lacks_sound_index).await;
            names = Vec::new();
            for (files, encoding) in left.unwrap_or_default() {
                if encoding.is_some() && !self.fetch_index(&files, encoding).await {
                    names.push(files.name);
                }
            }
        }
    }

    /// Where each such volume's index belongs, and what the `.vif` there says.
    async fn orphans(
        &self,
        is_wanted: impl Fn(&VolumeName) -> bool + Send + 'static,
        lacks_index: fn(&Inventory) -> bool,
    ) -> Result<Vec<(ShardFiles, Option<Encoding>)>, NodeError> {
        self.with_store(move |store| {
            let names = store.names_with_shards().into_iter().filter(is_wanted);
            let inventories = names.map(|name| store.inventory(&name)).filter(lacks_index);
            let home = |inventory: Inventory| {
                inventory.home().ok().map(|home| (home.files.clone(), home.recorded()))
            };
            Ok(inventories.filter_map(home).collect())
        })
        .await
    }

    /// Mounts the shards too. Says whether it succeeded.
    async fn fetch_index(&self, files: &ShardFiles, only_of: Option<Encoding>) -> bool {
        let id = files.name.id;
        let copy = ShardCopy {
            name: files.name.clone(),
            shards: ShardSet::default(),
            index: true,
            journal: true,
            sums: true,
            disk_id: Some(files.disk_id),
            bytes_per_second: None,
        };
        for holder in self.shard_peers.holders(id, Some(Instant::now())).await.all() {
            let name = copy.name.clone();
            let fetch = async {
                self.copy_shards_from(&Peer::shared(&self.dialer, &holder), copy.clone(), only_of).await?;
                self.with_store(move |store| store.mount_all_shards(&name)).await
            };
            match fetch.await {
                Ok(()) => {
                    tracing::info!("fetched the missing index of ec volume {id} from {holder}");
                    return true;
                }
                Err(error) => tracing::warn!("cannot recover the index of ec volume {id}: {error}"),
            }
        }
        false
    }
}
