//! What one master has been told of our shards, and so what it must be told next.

use std::{collections::BTreeMap, mem};

use crate::{
    erasure::Shard,
    format::{Feature, ShardId, ShardSet},
    node::Node,
    proto::master_pb::{Heartbeat, VolumeEcShardInformationMessage as Message},
    store::MountedShards,
};

/// By volume, one message for each disk.
type Listing = BTreeMap<u32, Vec<Message>>;

#[derive(Default)]
pub(super) struct ShardReport {
    told: Listing,
}

impl Node {
    /// The full list, which also brings the counts up to date.
    pub(super) fn shard_beat(&self, report: &mut ShardReport) -> Heartbeat {
        report.told = self.list_shards();
        let ec_shards: Vec<_> = report.told.values().flatten().cloned().collect();
        Heartbeat { has_no_ec_shards: ec_shards.is_empty(), ec_shards, ..self.signed() }
    }

    /// Removals travel ahead by themselves, since in one message the master would apply them last.
    pub(super) fn shard_changes(&self, report: &mut ShardReport) -> Vec<Heartbeat> {
        let (deleted_ec_shards, new_ec_shards) = report.update(self.list_shards());
        let removals =
            (!deleted_ec_shards.is_empty()).then(|| Heartbeat { deleted_ec_shards, ..self.signed() });
        let additions = (!new_ec_shards.is_empty()).then(|| Heartbeat { new_ec_shards, ..self.signed() });
        removals.into_iter().chain(additions).collect()
    }

    fn list_shards(&self) -> Listing {
        let describe = |MountedShards { volume, disk_type }: &MountedShards, shards: &[Shard]| {
            let shards: Vec<_> =
                shards.iter().filter(|shard| self.store.shard_fault(shard).is_none()).collect();
            let &&Shard { disk_id, encoded_at_ns, .. } = shards.first()?;
            let own_type =
                || self.store.location(disk_id).map(|location| location.settings.disk_type.clone());
            Some(Message {
                id: volume.name.id.0,
                collection: volume.name.collection.to_string(),
                ec_index_bits: shards.iter().map(|shard| shard.id).collect::<ShardSet>().0,
                shard_sizes: shards.iter().map(|shard| shard.len.cast_signed()).collect(),
                disk_id,
                disk_type: disk_type.clone().or_else(own_type).unwrap_or_default(),
                expire_at_sec: volume.encoding.expires_at,
                encode_ts_ns: encoded_at_ns,
                file_count: volume.index.row_count(),
                // Every holder has every delete, and the master adds the counts up.
                delete_count: if shards[0].id == ShardId::FIRST { volume.journal.count() } else { 0 },
            })
        };
        let volumes = self.store.encoded_volumes();
        let takes_disks = self.compat.scout().choice().masters.allows(Feature::ShardsByDisk);
        let by_disk = |mounted: &MountedShards| {
            let messages = mounted.volume.by_disk().filter_map(|shards| describe(mounted, shards));
            if takes_disks { messages.collect() } else { messages.reduce(merge).into_iter().collect() }
        };
        volumes
            .iter()
            .filter(|(_, it)| !it.volume.is_abandoned)
            .map(|(id, mounted)| (id.0, by_disk(mounted)))
            .collect()
    }
}

impl ShardReport {
    /// The shards that the master must drop, and those that it must then add.
    fn update(&mut self, now: Listing) -> (Vec<Message>, Vec<Message>) {
        let before = mem::replace(&mut self.told, now);
        let (mut dropped, mut added) = (Vec::new(), Vec::new());
        for (id, messages) in &before {
            dropped.extend(messages.iter().filter_map(|old| beyond(old, self.told.get(id))));
        }
        for (id, messages) in &self.told {
            // The master forgets a dropped shard for the whole server, although another disk may still have it.
            let known = before.get(id).filter(|_| dropped.iter().all(|message| message.id != *id));
            added.extend(messages.iter().filter_map(|new| beyond(new, known)));
        }
        (dropped, added)
    }
}

/// Both disks' shards as if they were on the first, for a master that would forget all but the last disk's.
fn merge(first: Message, second: Message) -> Message {
    let sizes_in =
        |message: &Message| ShardSet(message.ec_index_bits).iter().zip(message.shard_sizes.clone());
    let sizes: BTreeMap<_, _> = sizes_in(&second).chain(sizes_in(&first)).collect();
    Message {
        ec_index_bits: first.ec_index_bits | second.ec_index_bits,
        shard_sizes: sizes.into_values().collect(),
        delete_count: first.delete_count.max(second.delete_count),
        ..first
    }
}

/// The part of `message` that is not among the `others` of the same volume, if there is any.
fn beyond(message: &Message, others: Option<&Vec<Message>>) -> Option<Message> {
    let filed_alike = |other: &&Message| {
        (other.disk_id, &other.disk_type, other.encode_ts_ns)
            == (message.disk_id, &message.disk_type, message.encode_ts_ns)
    };
    let shared = others.into_iter().flatten().find(filed_alike).map_or(0, |other| other.ec_index_bits);
    let (all, rest) = (ShardSet(message.ec_index_bits), ShardSet(message.ec_index_bits & !shared));
    let sizes =
        all.iter().zip(&message.shard_sizes).filter(|&(id, _)| rest.contains(id)).map(|(_, &size)| size);
    (!rest.is_empty()).then(|| Message {
        ec_index_bits: rest.0,
        shard_sizes: sizes.collect(),
        ..message.clone()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The disks and bits that are dropped and added, from those of volume 7's shards.
    fn update(report: &mut ShardReport, disks: &[(u32, u32)]) -> [Vec<(u32, u32)>; 2] {
        let message = |&(disk_id, ec_index_bits): &(u32, u32)| {
            let shard_sizes = vec![1 << 20; ec_index_bits.count_ones() as usize];
            Message { id: 7, disk_id, ec_index_bits, shard_sizes, ..Message::default() }
        };
        let changes: [_; 2] = report.update([(7, disks.iter().map(message).collect())].into()).into();
        assert!(
            changes.iter().flatten().all(|m| m.shard_sizes.len() == m.ec_index_bits.count_ones() as usize)
        );
        changes.map(|messages| messages.iter().map(|m| (m.disk_id, m.ec_index_bits)).collect())
    }

    #[test]
    fn a_shard_that_leaves_one_disk_stays_known_on_another() {
        let mut report = ShardReport::default();
        assert_eq!(update(&mut report, &[(0, 0b011)]), [vec![], vec![(0, 0b011)]]);
        assert_eq!(update(&mut report, &[(0, 0b011)]), [vec![], vec![]]);
        assert_eq!(update(&mut report, &[(0, 0b111), (1, 0b001)]), [vec![], vec![(0, 0b100), (1, 0b001)]]);
        assert_eq!(
            update(&mut report, &[(0, 0b110), (1, 0b001)]),
            [vec![(0, 0b001)], vec![(0, 0b110), (1, 0b001)]]
        );
        assert_eq!(update(&mut report, &[]), [vec![(0, 0b110), (1, 0b001)], vec![]]);
    }
}
