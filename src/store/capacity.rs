//! How many volumes each folder has room for, and which one gets the next.

use std::sync::Arc;

use super::{DiskLocation, Store};
use crate::{disk::Space, format::Ratio};

/// The master counts the same, whatever the ratio of the volume that the shards are from.
const SHARDS_PER_SLOT: u32 = Ratio::USUAL.needed() as u32;

/// How the master sizes volumes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sizing {
    pub(crate) volume_size_limit: u64,
    pub(crate) preallocate: bool,
}

/// A folder's room at one moment.
pub(crate) struct Capacity {
    pub(crate) location: Arc<DiskLocation>,
    pub(crate) space: Space,
    /// The most volumes that it can hold. `None` if `-max` is 0 and no master has said how large they get.
    pub(crate) max_volumes: Option<u32>,
    usage: Usage,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    volumes: u32,
    shards: u32,
    /// What the writable volumes will still take as they fill.
    promised_bytes: u64,
}

impl Usage {
    fn slots(self) -> u32 {
        self.volumes + self.shards.div_ceil(SHARDS_PER_SLOT)
    }
}

impl Capacity {
    /// How many of [`Capacity::max_volumes`] its volumes and shards take.
    pub(crate) fn used_slots(&self) -> u32 {
        self.usage.slots()
    }

    /// How many more shards it can take.
    pub(super) fn free_shard_slots(&self) -> u64 {
        let slots = self.max_volumes.unwrap_or(u32::MAX).saturating_sub(self.usage.volumes);
        let free = (u64::from(slots) * u64::from(SHARDS_PER_SLOT)).saturating_sub(self.usage.shards.into());
        if self.location.takes_more() { free } else { 0 }
    }

    fn has_room(&self) -> bool {
        self.max_volumes.is_none_or(|max| self.used_slots() < max)
    }
}

impl Store {
    pub(crate) fn sizing(&self) -> Option<Sizing> {
        *self.sizing.lock()
    }

    pub(crate) fn set_sizing(&self, sizing: Sizing) {
        if self.sizing.lock().replace(sizing) != Some(sizing) {
            self.announce_change();
        }
    }

    /// One for each of [`Store::locations`].
    pub(crate) fn capacities(&self) -> Vec<Capacity> {
        let (volumes, encoded, sizing) = (self.volumes(), self.encoded_volumes(), self.sizing());
        let capacity = |location: &Arc<DiskLocation>| {
            let shards =
                encoded.values().map(|mounted| mounted.volume.on_disk(location.id).len() as u32).sum();
            let mut usage = Usage { shards, ..Usage::default() };
            for mounted in volumes.values().filter(|mounted| mounted.location.id == location.id) {
                let status = mounted.volume.status();
                // The master gives a tiered volume's slot to a new one.
                usage.volumes += u32::from(!status.tiered);
                if let Some(sizing) = sizing.filter(|sizing| !sizing.preallocate && !status.is_read_only()) {
                    usage.promised_bytes +=
                        sizing.volume_size_limit.saturating_sub(status.dat_len + status.idx_len);
                }
            }
            let space = location.space();
            let max_volumes = match location.settings.max_volumes {
                _ if location.fault().is_some() => Some(0),
                // This tells the master to send no more.
                _ if location.folder.is_low_on_space() => Some(usage.slots()),
                0 => sizing.map(|sizing| as_many_as_fit(usage, space.free, sizing.volume_size_limit)),
                max => Some(max),
            };
            Capacity { location: location.clone(), space, max_volumes, usage }
        };
        self.locations.iter().map(capacity).collect()
    }

    /// Of the folders of this type that have room, the first with the fewest volumes.
    pub(super) fn place(&self, disk_type: &str) -> Option<Arc<DiskLocation>> {
        self.place_where(disk_type, |_| true)
    }

    /// Like [`Store::place`], among the folders that meet a `condition`.
    pub(super) fn place_where(
        &self,
        disk_type: &str,
        condition: impl Fn(&DiskLocation) -> bool,
    ) -> Option<Arc<DiskLocation>> {
        let suitable = |capacity: &Capacity| {
            capacity.location.settings.disk_type == disk_type
                && capacity.has_room()
                && condition(&capacity.location)
        };
        let emptiest = self.capacities().into_iter().filter(suitable).min_by_key(Capacity::used_slots);
        emptiest.map(|capacity| capacity.location)
    }
}

/// At least one, or a disk smaller than the size limit would never be used.
fn as_many_as_fit(usage: Usage, free_bytes: u64, volume_size_limit: u64) -> u32 {
    let more = free_bytes.saturating_sub(usage.promised_bytes) / volume_size_limit.max(1);
    (u64::from(usage.slots()) + more).clamp(1, i32::MAX as u64) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_that_volumes_will_grow_into_is_not_offered_again() {
        assert_eq!(as_many_as_fit(Usage::default(), 1000, 100), 10);
        assert_eq!(as_many_as_fit(Usage { volumes: 3, shards: 0, promised_bytes: 250 }, 950, 100), 10);
        assert_eq!(as_many_as_fit(Usage { volumes: 3, shards: 11, promised_bytes: 250 }, 10, 100), 5);
        assert_eq!(as_many_as_fit(Usage::default(), 10, 100), 1);
    }
}
