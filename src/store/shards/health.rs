//! Taking shards out of service when their files fail or go, and putting them back when they work again.

use std::sync::Arc;

use super::{DiskLocation, Store};
use crate::{
    disk::Fault,
    erasure::{EncodedVolume, Inventory},
    format::VolumeId,
};

impl Store {
    /// Looks at the volume's shards in one folder. Those that are out of service get another chance on a `retry`.
    pub(in crate::store) fn examine_shards(&self, id: VolumeId, location: &DiskLocation, retry: bool) {
        // No claim is held while the disk is tried, which may hang.
        let Some(seen) = self.encoded(id) else { return };
        let Some(examined) = self.reassess(&seen, location, retry) else { return };
        let _claim = self.shards.claims.claim(id);
        // Files that we have replaced or removed ourselves are published as such before the claim is given up.
        if !self.encoded(id).is_some_and(|now| Arc::ptr_eq(&now, &seen)) {
            return;
        }
        for (old, new) in seen.shards.iter().zip(&examined.shards).filter(|(old, new)| old.fault != new.fault)
        {
            match new.fault {
                Some(fault) => tracing::error!(
                    "shard {} of volume {id} is out of service, and its files are left alone: {fault}",
                    old.id
                ),
                None => tracing::info!("shard {} of volume {id} is back in service", old.id),
            }
        }
        self.publish(examined, None);
    }

    /// The volume as it should now be, if that is not as it is.
    fn reassess(&self, seen: &EncodedVolume, location: &DiskLocation, retry: bool) -> Option<EncodedVolume> {
        let (files, mut volume, mut changed) = (location.shard_files(&seen.name), seen.clone(), false);
        let disk = files.disk();
        let mut lacks_index = seen.index.is_lost();
        if lacks_index {
            let folders = self.working_locations().map(|location| location.shard_files(&seen.name));
            if let Some(index) = seen.spare_index(&Inventory::survey(&seen.name, folders)) {
                (volume.index, lacks_index, changed) = (index, false, true);
            }
        }
        for shard in volume.shards.iter_mut().filter(|shard| shard.disk_id == location.id) {
            let path = files.shard(shard.id);
            if shard.fault.is_none() {
                shard.fault =
                    disk.fault_of(&shard.file, &path, shard.len).or(lacks_index.then_some(Fault::Unreadable));
                changed |= shard.fault.is_some();
            } else if retry
                && !lacks_index
                && let Ok(Some(file)) = disk.successor(&shard.file, &path, shard.len)
            {
                (shard.file, shard.fault, changed) = (file, None, true);
            }
        }
        changed.then_some(volume)
    }
}
