//! What one master has been told of our volumes, and so what it must be told next.

use std::{collections::BTreeMap, mem};

use super::{digest, shards::ShardReport};
use crate::proto::master_pb::{
    Heartbeat, HeartbeatResponse, VolumeInformationMessage, VolumeShortInformationMessage,
};

#[derive(Default)]
pub(super) struct Report {
    told: BTreeMap<u32, VolumeInformationMessage>,
    /// The master can check a digest, so it needs only what has changed.
    takes_changes: bool,
    wants_full_list: bool,
    pub(super) shards: ShardReport,
}

impl Report {
    pub(super) fn heed(&mut self, reply: &HeartbeatResponse) {
        self.takes_changes |= reply.volume_digest_supported;
        self.wants_full_list |= reply.resend_full_volume_list;
    }

    /// Fills in the part of `beat` that is about `volumes`, and returns those that the master must drop first.
    pub(super) fn update(
        &mut self,
        volumes: Vec<VolumeInformationMessage>,
        beat: &mut Heartbeat,
    ) -> Vec<VolumeShortInformationMessage> {
        let mut before =
            mem::replace(&mut self.told, volumes.into_iter().map(|volume| (volume.id, volume)).collect());
        let full = mem::take(&mut self.wants_full_list) || !self.takes_changes;
        beat.volume_digest = Some(self.told.values().fold(0, |digest, volume| digest ^ digest::hash(volume)));
        // This makes the master forget every volume, so it must never follow from an empty list of changes.
        beat.has_no_volumes = full && self.told.is_empty();

        for volume in self.told.values() {
            let known = before.get(&volume.id).is_some_and(|told| filing(told) == filing(volume));
            let told = if known { before.remove(&volume.id) } else { None };
            if full {
                beat.volumes.push(volume.clone());
            } else if told.as_ref() != Some(volume) {
                beat.new_volumes.extend((!known).then(|| shorten(volume)));
                beat.changed_volumes.push(volume.clone());
            }
        }
        before.values().map(shorten).collect()
    }
}

/// What the master files a volume under. If any of it changes, the volume must be dropped and added again.
fn filing(volume: &VolumeInformationMessage) -> (&str, u32, u32, &str, u32) {
    (&volume.collection, volume.replica_placement, volume.ttl, &volume.disk_type, volume.disk_id)
}

fn shorten(volume: &VolumeInformationMessage) -> VolumeShortInformationMessage {
    VolumeShortInformationMessage {
        id: volume.id,
        collection: volume.collection.clone(),
        replica_placement: volume.replica_placement,
        version: volume.version,
        ttl: volume.ttl,
        disk_type: volume.disk_type.clone(),
        disk_id: volume.disk_id,
        read_only: volume.read_only,
        read_only_can_delete: volume.read_only_can_delete,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ids in each list of one update, from volumes given as id, size and replica placement.
    fn update(report: &mut Report, volumes: &[(u32, u64, u32)]) -> String {
        let volume = |&(id, size, replica_placement)| VolumeInformationMessage {
            id,
            size,
            replica_placement,
            ..VolumeInformationMessage::default()
        };
        let mut beat = Heartbeat::default();
        let dropped = report.update(volumes.iter().map(volume).collect(), &mut beat);
        assert_eq!(beat.volume_digest == Some(0), volumes.is_empty());
        let lists: [(&str, Vec<u32>); 4] = [
            ("drop", dropped.iter().map(|volume| volume.id).collect()),
            ("all", beat.volumes.iter().map(|volume| volume.id).collect()),
            ("new", beat.new_volumes.iter().map(|volume| volume.id).collect()),
            ("changed", beat.changed_volumes.iter().map(|volume| volume.id).collect()),
        ];
        let lists =
            lists.iter().filter(|(_, ids)| !ids.is_empty()).map(|(name, ids)| format!("{name} {ids:?}"));
        lists.chain(beat.has_no_volumes.then(|| "none".to_owned())).collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn a_master_that_checks_digests_hears_only_of_changes() {
        let mut report = Report::default();
        assert_eq!(update(&mut report, &[]), "none");
        assert_eq!(update(&mut report, &[(1, 8, 0), (2, 8, 0)]), "all [1, 2]");

        report.heed(&HeartbeatResponse { volume_digest_supported: true, ..Default::default() });
        assert_eq!(update(&mut report, &[(1, 8, 0), (2, 8, 0)]), "");
        assert_eq!(update(&mut report, &[(1, 99, 0), (3, 8, 0)]), "drop [2], new [3], changed [1, 3]");
        assert_eq!(update(&mut report, &[(1, 99, 1), (3, 8, 0)]), "drop [1], new [1], changed [1]");

        report.heed(&HeartbeatResponse { resend_full_volume_list: true, ..Default::default() });
        assert_eq!(update(&mut report, &[(1, 99, 1), (3, 8, 0)]), "all [1, 3]");
        assert_eq!(update(&mut report, &[]), "drop [1, 3]");
    }
}
