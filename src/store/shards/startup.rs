//! Finding the shards in the folders, and carrying out the [`plan`] for each volume.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{MountedShards, Store};
use crate::{
    erasure::{self, Disposal, EncodedVolume, Holding, Inventory, Lineage, Step, plan},
    format::{ShardId, ShardSet, VolumeName},
};

/// The plain volumes that are not to be loaded, each with its disk.
pub(in crate::store) type Hidden = BTreeSet<(u32, VolumeName)>;

impl Store {
    /// Mounts the encoded volumes of which no shard is mounted. Files are tidied only `at_start`: later, what looks
    /// abandoned may be a copy under way.
    pub(in crate::store) fn load_shards(&self, at_start: bool) -> Hidden {
        let (hidden, loaded) = (Mutex::new(Hidden::new()), Mutex::new(BTreeMap::new()));
        let found = self.names_with_shards();
        let ids: BTreeSet<_> = found.iter().map(|name| name.id).collect();
        // In the order of their ids, which is what keeps two callers from waiting for each other.
        let _claims: Vec<_> = ids.into_iter().map(|id| self.shards.claims.claim(id)).collect();
        self.in_parallel(found, |name| {
            self.index_dir.note_shards(&name);
            let mut inventory = self.inventory(&name);
            if at_start && let Err(error) = inventory.set_garbled_infos_aside() {
                tracing::warn!("ec volume {}: {error}", name.id);
            }
            let mut plain_copies = inventory.plain_copies();
            // A power cut can keep an entry and lose its record. Once that is repaired, the two may well agree.
            // One that is to be hidden cannot wait either: the next start no longer knows of the power cut.
            let torn = plain_copies.iter().filter(|copy| {
                let may_be_torn = copy.is_doubtful() || copy.files.folder.had_power_cut();
                at_start && copy.lineage == Lineage::Source && may_be_torn
            });
            if torn.filter_map(|copy| self.open_plain(&copy.files)).count() > 0 {
                inventory = self.inventory(&name);
                plain_copies = inventory.plain_copies();
            }
            let steps = plan(&inventory, &plain_copies, self.locations[0].folder.disk.now());
            let hiding = inventory.holdings.iter().zip(&steps).filter(|(_, step)| step.hide_dat);
            let hiding: Vec<_> = hiding.map(|(holding, _)| (holding.files.disk_id, name.clone())).collect();
            if at_start && steps.iter().any(Step::changes_files) {
                for (holding, &step) in inventory.holdings.iter().zip(&steps) {
                    if let Err(error) = tidy(&inventory, holding, step) {
                        tracing::warn!("ec volume {}: {error}", name.id);
                    }
                }
                inventory = self.inventory(&name);
                plain_copies = inventory.plain_copies();
            }
            if self.encoded(name.id).is_some() {
                return hidden.lock().extend(hiding);
            }
            match EncodedVolume::open(&inventory, |_| ShardSet::ALL) {
                Ok(volume) if !volume.shards.is_empty() => {
                    let volume = volume.beside(plain_copies);
                    if volume.is_abandoned {
                        tracing::warn!(
                            "volume {name} has changed since it was encoded, so its shards are not used: \
                             the next write moves them to salvage/"
                        );
                    }
                    loaded
                        .lock()
                        .insert(name.id, MountedShards { volume: Arc::new(volume), disk_type: None });
                    hidden.lock().extend(hiding);
                }
                _ if !inventory.has_shards() => {}
                Ok(_) => tracing::warn!("keeping the shards of {name} unmounted: none is complete"),
                Err(error) => tracing::error!("keeping the shards of {name} unmounted: {error}"),
            }
        });
        let loaded = loaded.into_inner();
        if !loaded.is_empty() {
            tracing::info!("mounted the shards of {} volumes", loaded.len());
            self.shards.mounted.rcu(|mounted| {
                BTreeMap::from_iter(BTreeMap::clone(mounted).into_iter().chain(loaded.clone()))
            });
        }
        hidden.into_inner()
    }

    /// The volumes that have a shard file in some folder.
    pub(crate) fn names_with_shards(&self) -> BTreeSet<VolumeName> {
        let mut names = BTreeSet::new();
        for folder in self.working_locations().map(|location| &location.folder) {
            // The folder's failure is logged when its plain volumes are looked for.
            let listing = folder.disk.list(&folder.data_dir).unwrap_or_default();
            let files = listing.iter().filter_map(|file| VolumeName::of_file(file));
            names.extend(
                files.filter(|(_, kind)| ShardId::of_extension(kind).is_some()).map(|(name, _)| name),
            );
        }
        names
    }
}

fn tidy(inventory: &Inventory, holding: &Holding, step: Step) -> Result<(), erasure::Error> {
    let (files, disk) = (&holding.files, holding.files.disk());
    // Deletes that are only marked in the `.ecx` have yet to reach the `.dat`.
    if step.discard && inventory.folded_deletes()?.is_empty() {
        let disposal = Disposal::Salvage("the encode never finished, and its .dat is here");
        inventory.discard(|other| other.files.disk_id == files.disk_id, disposal)?;
    }
    step.delete_empty.iter().try_for_each(|id| disk.delete(&files.shard(id), "the shard is empty"))?;
    if step.delete_stub {
        disk.delete(&files.in_data_dir("dat"), "it is an empty stand-in for an encoded volume")?;
        // An `.idx` with rows in `-dir.idx` belongs to a `.dat` on another disk.
        for idx in [files.in_data_dir("idx"), files.in_index_dir("idx")] {
            if disk.stat(&idx)?.is_some_and(|stat| stat.len == 0) {
                disk.remove(&idx)?;
            }
        }
    }
    if step.copy_index {
        inventory.copy_index_to(holding)?;
    }
    Ok(())
}
