//! Creating, mounting, unmounting and deleting volumes.

use std::sync::{Arc, OnceLock};

use super::{Mounted, Store, StoreError};
use crate::{
    format::{Collection, RemoteFile, ReplicaPlacement, VolumeId, VolumeName},
    volume::{Blueprint, Status, Volume},
};

/// What the master asks for in a new volume.
pub(crate) struct Allocation {
    pub(crate) name: VolumeName,
    /// Empty for `hdd`.
    pub(crate) disk_type: String,
    pub(crate) blueprint: Blueprint,
}

/// Conditions on deleting a volume. If any is set, one of those that are must hold.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeleteIf {
    pub(crate) empty: bool,
    pub(crate) all_garbage: bool,
}

impl DeleteIf {
    fn is_unconditional(self) -> bool {
        !self.empty && !self.all_garbage
    }

    fn holds(self, status: &Status) -> bool {
        self.is_unconditional()
            || (self.empty && status.is_empty())
            || (self.all_garbage && status.is_all_garbage())
    }
}

impl Store {
    pub(crate) fn allocate(
        &self,
        Allocation { name, disk_type, blueprint }: Allocation,
    ) -> Result<(), StoreError> {
        let id = name.id;
        let _claim = self.claims.claim(id);
        if self.volume(id).is_ok() || self.encoded(id).is_some() {
            return Err(StoreError::Exists(id));
        }
        // An unmounted volume is somebody's data all the same.
        for location in self.working_locations() {
            if location.files(name.clone()).exist()? {
                return Err(StoreError::Exists(id));
            }
        }
        let _index = self.index_dir.reserve(&name)?;
        let location = self.place(&disk_type).ok_or(StoreError::NoRoom)?;
        let volume =
            Volume::create(location.files(name), blueprint).map_err(|error| StoreError::Open(id, error))?;
        tracing::info!("created volume {} in {:?}", volume.name(), location.folder.data_dir);
        self.insert(Mounted { volume: Arc::new(volume), location });
        Ok(())
    }

    /// Mounting a mounted volume changes nothing. Files of the `preferred` collection are tried first.
    pub(crate) fn mount(&self, id: VolumeId, preferred: Option<&Collection>) -> Result<(), StoreError> {
        let _claim = self.claims.claim(id);
        if self.volume(id).is_ok() {
            return Ok(());
        }
        let mut candidates = self.candidates().remove(&id).unwrap_or_default();
        candidates.sort_by_key(|(_, name)| Some(&name.collection) != preferred);
        self.insert(self.load(id, &candidates, &OnceLock::new())?);
        tracing::info!("mounted volume {id}");
        Ok(())
    }

    /// Unmounting a volume that is not mounted changes nothing.
    pub(crate) fn unmount(&self, id: VolumeId) -> Result<(), StoreError> {
        if self.volume(id).is_err() {
            return Ok(());
        }
        // Shards answer from the moment that it has gone, and it takes writes until then.
        self.compare_shards(id);
        let outcome = self.unmount_plain(id);
        self.compare_shards(id);
        outcome
    }

    pub(super) fn unmount_plain(&self, id: VolumeId) -> Result<(), StoreError> {
        let _claim = self.claims.claim(id);
        let Ok(volume) = self.volume(id) else { return Ok(()) };
        self.edit_volumes(|volumes| drop(volumes.remove(&id)));
        tracing::info!("unmounted volume {id}");
        Ok(volume.close()?)
    }

    /// Changes a volume's replication. It is mounted afterwards, whether or not it was before.
    pub(crate) fn configure(&self, id: VolumeId, placement: ReplicaPlacement) -> Result<(), StoreError> {
        self.mount(id, None)?;
        self.volume(id)?.set_placement(placement)?;
        self.announce_change();
        Ok(())
    }

    /// Returns the volume's new figures.
    pub(crate) fn commit_compaction(&self, id: VolumeId) -> Result<Status, StoreError> {
        let volume = self.volume(id)?;
        volume.commit_compaction()?;
        self.index_memory.admit(&volume);
        self.announce_change();
        Ok(volume.status())
    }

    /// Returns a tiered volume's object, which is still there.
    pub(crate) fn delete(&self, id: VolumeId, condition: DeleteIf) -> Result<Option<RemoteFile>, StoreError> {
        let volume = self.volume(id).map_err(|_| StoreError::NotOnDisk(id))?;
        if !condition.holds(&volume.status()) {
            return Err(StoreError::NotEmpty(id));
        }
        self.hand_over_to_shards(&volume)?;
        let outcome = self.delete_plain(volume.name(), condition);
        self.compare_shards(id);
        outcome
    }

    fn delete_plain(&self, name: &VolumeName, condition: DeleteIf) -> Result<Option<RemoteFile>, StoreError> {
        const REASON: &str = "the volume was deleted on request";
        let id = name.id;
        let destroyed = self.destroy_if(id, |status| condition.holds(status), REASON)?;
        let object = destroyed.ok_or(StoreError::NotEmpty(id))?.remote_file();
        // A second copy on another disk would bring the volume back at the next start.
        let _claim = self.claims.claim(id);
        if condition.is_unconditional() && self.volume(id).is_err() {
            for files in self.working_locations().map(|location| location.files(name.clone())) {
                if files.exist()? {
                    files.delete(REASON)?;
                }
            }
        }
        self.release_indexes(|other| other == name);
        Ok(object)
    }

    /// Deletes as many of the collection's volumes as it can. Returns their objects, and the first failure.
    pub(crate) fn delete_collection(
        &self,
        collection: &Collection,
    ) -> (Vec<RemoteFile>, Result<(), StoreError>) {
        let volumes = self.volumes();
        let members = volumes.values().filter(|mounted| mounted.volume.name().collection == *collection);
        let (mut objects, mut outcome) = (Vec::new(), self.delete_encoded_collection(collection));
        for mounted in members {
            match self.delete(mounted.volume.id(), DeleteIf::default()) {
                Ok(object) => objects.extend(object),
                // It has gone meanwhile.
                Err(StoreError::NotOnDisk(_) | StoreError::NotFound(_)) => {}
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        (objects, outcome)
    }

    /// Returns the volume if it met the `condition`.
    pub(super) fn destroy_if(
        &self,
        id: VolumeId,
        condition: impl FnOnce(&Status) -> bool,
        reason: &str,
    ) -> Result<Option<Arc<Volume>>, StoreError> {
        let _claim = self.claims.claim(id);
        let volume = self.volume(id)?;
        let destroyed = volume.destroy_if(condition, reason)?;
        if destroyed {
            self.edit_volumes(|volumes| drop(volumes.remove(&id)));
        }
        Ok(destroyed.then_some(volume))
    }

    pub(super) fn insert(&self, mounted: Mounted) {
        self.unloadable.lock().remove(&mounted.volume.id());
        let width = mounted.volume.status().width;
        let is_first_of_its_width = self.width_counts().contains(&(width, 0));
        self.edit_volumes(|volumes| drop(volumes.insert(mounted.volume.id(), mounted.clone())));
        if is_first_of_its_width {
            self.warn_of_mixed_widths();
        }
    }
}
