//! Going round a folder's volumes and shards, to find those that have failed and those that work again.

use std::{collections::BTreeMap, mem};

use crate::{
    disk::Fault,
    format::VolumeId,
    store::{DiskLocation, Store},
};

/// With more files than this, a round looks only at a share of those that have had no error.
const FILES_PER_ROUND: usize = 256;
/// Every file has its turn within this many rounds, which is under a minute.
const MAX_STRIDE: u32 = 5;
/// What has failed is tried ever more rarely, to spare a dying disk, but at least once in this many rounds.
const MAX_RETRY_GAP: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Patient {
    Volume(VolumeId),
    Shards(VolumeId),
}

/// What one folder's round needs to know of the ones before it.
#[derive(Default)]
pub(in crate::store) struct Rounds {
    number: u32,
    /// For how many rounds each has been halted or out of service.
    ailing: BTreeMap<Patient, u32>,
}

impl Store {
    pub(in crate::store) fn make_round(&self, location: &DiskLocation, rounds: &mut Rounds) {
        let (volumes, encoded) = (self.volumes(), self.encoded_volumes());
        let files =
            volumes.len() + encoded.values().map(|mounted| mounted.volume.shards.len()).sum::<usize>();
        let stride = (files.div_ceil(FILES_PER_ROUND * self.locations.len()) as u32).clamp(1, MAX_STRIDE);
        rounds.number = rounds.number.wrapping_add(1);
        let (number, before) = (rounds.number, mem::take(&mut rounds.ailing));
        let has_turn = |id: VolumeId| id.0 % stride == number % stride;
        let mut is_due = |patient| {
            let age = before.get(&patient).map_or(1, |age| age.wrapping_add(1));
            rounds.ailing.insert(patient, age);
            age.is_power_of_two() || age.is_multiple_of(MAX_RETRY_GAP)
        };
        let mut faults = Vec::new();

        for (&id, mounted) in volumes.iter().filter(|(_, mounted)| mounted.location.id == location.id) {
            let volume = &mounted.volume;
            let has_failed = (has_turn(id) || volume.has_failed_a_request()) && volume.examine();
            let status = volume.status();
            if has_failed || (status.halted && is_due(Patient::Volume(id)) && volume.revive()) {
                self.announce_change();
            }
            faults.extend(status.fault);
        }

        for (&id, mounted) in encoded.iter() {
            let here = || mounted.volume.shards.iter().filter(|shard| shard.disk_id == location.id);
            let retry = here().any(|shard| shard.fault.is_some()) && is_due(Patient::Shards(id));
            if here().next().is_some() && (retry || has_turn(id) || mounted.volume.is_suspect()) {
                self.examine_shards(id, location, retry);
            }
            faults.extend(here().filter_map(|shard| shard.fault));
        }
        location.vitals.set_suspect(faults.iter().any(|&fault| fault != Fault::Removed));
    }
}
