//! Changes to a volume that need a word with the master.

use super::{Node, NodeError};
use crate::{
    format::{Superblock, VolumeId, VolumeName},
    proto::master_pb::VolumeMarkReadonlyRequest,
    store::{Allocation, Mounted},
    volume::{Access, Blueprint},
};

pub(crate) struct NewVolume {
    pub(crate) name: VolumeName,
    pub(crate) disk_type: String,
    pub(crate) superblock: Superblock,
    pub(crate) preallocate: u64,
}

impl Node {
    pub(crate) async fn allocate(&self, new: NewVolume) -> Result<(), NodeError> {
        let NewVolume { name, disk_type, superblock, preallocate } = new;
        let blueprint = Blueprint { superblock, width: self.compat.offset_width().await, preallocate };
        self.with_store(move |store| store.allocate(Allocation { name, disk_type, blueprint })).await
    }

    /// The master stops sending writes before the volume refuses them, and starts only after it takes them.
    pub(crate) async fn mark(&self, id: VolumeId, access: Access, persist: bool) -> Result<(), NodeError> {
        let mounted = self.store.mounted(id)?;
        let read_only = access != Access::Writable;
        if read_only {
            self.tell_master(&mounted, true).await?;
        }
        let volume = mounted.volume.clone();
        self.with_store(move |store| {
            volume.mark(access, persist)?;
            store.announce_change();
            Ok(())
        })
        .await?;
        // Also for a second time: a heartbeat from before the mark may have overtaken the first notice.
        self.tell_master(&mounted, read_only).await
    }

    async fn tell_master(
        &self,
        Mounted { volume, location }: &Mounted,
        is_readonly: bool,
    ) -> Result<(), NodeError> {
        let superblock = volume.status().superblock;
        let notice = VolumeMarkReadonlyRequest {
            ip: self.identity.address.host.clone(),
            port: self.identity.address.http_port.into(),
            volume_id: volume.id().0,
            collection: volume.name().collection.to_string(),
            replica_placement: superblock.placement.0.into(),
            version: superblock.version as u32,
            ttl: superblock.ttl.to_wire(),
            disk_type: location.settings.disk_type.clone(),
            is_readonly,
        };
        Ok(self.masters.mark_read_only(notice).await?)
    }
}
