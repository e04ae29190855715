//! The store in the master's terms. Nothing here waits for a disk.

use std::time::SystemTime;

use super::Report;
use crate::{
    format::{Compat, Feature, RemoteFile},
    node::Node,
    proto::master_pb::{DiskTag, Heartbeat, VolumeInformationMessage},
    store::{Capacity, Mounted},
    volume::{Access, Age, Status},
};

impl Node {
    /// A message that says only whom it is from.
    pub(super) fn signed(&self) -> Heartbeat {
        let identity = &self.identity;
        Heartbeat {
            ip: identity.address.host.clone(),
            port: identity.address.http_port.into(),
            grpc_port: identity.address.grpc_port.into(),
            public_url: identity.public_url.clone(),
            id: identity.id.clone(),
            data_center: identity.data_center.clone(),
            rack: identity.rack.clone(),
            ..Heartbeat::default()
        }
    }

    /// The messages that bring the master up to date on the folders and the volumes.
    pub(super) fn volume_beats(&self, report: &mut Report) -> Vec<Heartbeat> {
        let mut beat = Heartbeat { state: Some(self.store.state().get()), ..self.signed() };
        let working =
            self.store.capacities().into_iter().filter(|capacity| capacity.location.fault().is_none());
        working.for_each(|capacity| add_folder(&mut beat, &capacity));

        let masters = self.compat.scout().choice().masters;
        let (now, mut volumes) = (SystemTime::now(), Vec::new());
        for mounted in self.store.volumes().values() {
            let status = mounted.volume.status();
            beat.max_file_key = beat.max_file_key.max(status.totals.max_id.0);
            // Under a guessed replication, the shell would take other replicas for surplus ones.
            if status.guessed {
                self.guess_seen.notify_one();
            } else if matches!(status.age(now), Age::Alive | Age::Unknown)
                && !status.detached
                && mounted.fault(&status).is_none()
            {
                volumes.push(describe(mounted, &status, masters));
            }
        }

        // Removals travel ahead by themselves. In one message, the master would apply them last, and so drop a
        // volume that has only moved to another disk.
        let deleted_volumes = report.update(volumes, &mut beat);
        let removals = (!deleted_volumes.is_empty()).then(|| Heartbeat { deleted_volumes, ..self.signed() });
        removals.into_iter().chain([beat]).collect()
    }
}

fn add_folder(beat: &mut Heartbeat, Capacity { location, space, max_volumes, .. }: &Capacity) {
    let (disk_type, max_volumes) = (&location.settings.disk_type, max_volumes.unwrap_or(0));
    let slots = beat.max_volume_counts.entry(disk_type.clone()).or_default();
    *slots = slots.saturating_add(max_volumes);
    *beat.disk_total_bytes.entry(disk_type.clone()).or_default() += space.total;
    *beat.disk_free_bytes.entry(disk_type.clone()).or_default() += space.free;
    beat.location_uuids.push(location.uuid.clone());
    beat.disk_tags.push(DiskTag {
        disk_id: location.id,
        tags: location.settings.tags.clone(),
        r#type: disk_type.clone(),
        max_volume_count: max_volumes.into(),
    });
}

fn describe(
    Mounted { volume, location }: &Mounted,
    status: &Status,
    masters: Compat,
) -> VolumeInformationMessage {
    let remote = volume.remote_file();
    VolumeInformationMessage {
        id: volume.id().0,
        collection: volume.name().collection.to_string(),
        size: status.dat_len,
        file_count: status.totals.files,
        delete_count: status.totals.deleted,
        deleted_byte_count: status.totals.deleted_bytes,
        read_only: status.is_read_only(),
        read_only_can_delete: status.access == Access::DeleteOnly
            && masters.allows(Feature::DeleteOnlyReports),
        replica_placement: status.superblock.placement.0.into(),
        version: status.superblock.version as u32,
        ttl: status.superblock.ttl.to_wire(),
        compact_revision: status.superblock.revision.into(),
        modified_at_second: status.modified_at_second(),
        disk_type: location.settings.disk_type.clone(),
        disk_id: location.id,
        remote_storage_name: remote.as_ref().map(RemoteFile::backend_name).unwrap_or_default(),
        remote_storage_key: remote.map(|file| file.key).unwrap_or_default(),
    }
}
