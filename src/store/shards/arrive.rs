//! Choosing the disk for shards that come from a peer, and taking them in.

use super::{ShardJob, Store, StoreError, of_volume, plain::Both};
use crate::{
    erasure::{Arrival, Disposal, Holding, ShardFiles},
    format::{OffsetWidth, VolumeName},
    store::{Capacity, TransferError},
};

impl Store {
    /// The disk that the caller chose. Or else, among those with room, one that has the volume already, so that
    /// the shards stay with their index; then a hard disk; then the emptiest.
    pub(crate) fn folder_for_shards(
        &self,
        name: &VolumeName,
        chosen: Option<u32>,
    ) -> Result<ShardFiles, StoreError> {
        if let Some(disk_id) = chosen {
            return Ok(self.location(disk_id).ok_or(TransferError::NoSuchDisk(disk_id))?.shard_files(name));
        }
        let (mounted, inventory) = (self.encoded(name.id), self.inventory(name));
        let rank = |capacity: &Capacity| {
            let (location, holding) = (&capacity.location, inventory.holding(capacity.location.id));
            let is_mounted = mounted.as_ref().is_some_and(|volume| !volume.on_disk(location.id).is_empty());
            let has_index = holding?.has_index();
            let free = capacity.free_shard_slots();
            (free > 0).then_some((is_mounted, has_index, location.settings.disk_type.is_empty(), free))
        };
        // Of equals, the last is the greatest, and the first disk is wanted.
        let ranked =
            self.capacities().into_iter().rev().filter_map(|capacity| Some((rank(&capacity)?, capacity)));
        let (_, best) = ranked.max_by_key(|&(rank, _)| rank).ok_or(TransferError::NoRoomForShards)?;
        Ok(best.location.shard_files(name))
    }

    /// Puts what a copy has brought into the folder `disk_id`. Mounted shards see its deletes at once.
    pub(crate) fn take_in(
        &self,
        job: &ShardJob,
        disk_id: u32,
        arrival: Arrival,
        width: OffsetWidth,
    ) -> Result<(), StoreError> {
        let (name, failed) = (&job.name, of_volume(job.name.id));
        arrival.prepare(width).map_err(&failed)?;
        let _claim = self.shards.claims.claim(name.id);
        let is_mounted =
            self.encoded_as(name)?.is_some_and(|it| !it.is_abandoned && !it.on_disk(disk_id).is_empty());
        let is_target = |holding: &Holding| holding.files.disk_id == disk_id;
        let mut inventory = self.inventory(name);
        if inventory
            .holding(disk_id)
            .map_or(Ok(false), |holding| arrival.supersedes(holding, is_mounted))
            .map_err(&failed)?
        {
            Both { store: self, inventory: &inventory }.update_plain()?;
            self.tear_down(name, is_target, Disposal::Salvage("shards of another encode have arrived"))?;
            inventory = self.inventory(name);
        }
        let holding = inventory.holding(disk_id).ok_or(TransferError::NoSuchDisk(disk_id))?;
        arrival.install(&inventory, holding).map_err(&failed)?;
        self.refresh(name)?;
        self.encoded(name.id).iter().for_each(|encoded| self.mark_for_older_go(encoded, None));
        Ok(())
    }
}
