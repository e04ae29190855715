//! What to do with the shards that are found at start. Nothing is deleted without proof that a whole copy remains.

use std::time::{Duration, SystemTime};

use super::{Holding, Inventory, PlainCopy};
use crate::{
    disk::Stat,
    format::{ShardSet, Superblock},
};

/// A Go server may be about to fill a younger one.
const EMPTY_SHARD_LIFETIME: Duration = Duration::from_secs(3600);

/// What is done in one folder. Afterwards every complete shard that has an index is mounted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Step {
    /// Move the shards and their index to `salvage/`: the encode never finished, and its `.dat` is here.
    pub(crate) discard: bool,
    pub(crate) delete_empty: ShardSet,
    /// Delete the `.dat` and the `.idx`, which hold nothing and would pass for the volume.
    pub(crate) delete_stub: bool,
    /// Copy the index or the `.vif` from another disk.
    pub(crate) copy_index: bool,
    /// Leave the `.dat` unloaded, provided that the shards do mount.
    pub(crate) hide_dat: bool,
}

impl Step {
    pub(crate) fn changes_files(&self) -> bool {
        Self { hide_dat: false, ..*self } != Self::default()
    }
}

/// One step for each of the inventory's holdings.
pub(crate) fn plan(inventory: &Inventory, plain: &[PlainCopy], now: SystemTime) -> Vec<Step> {
    let is_old = |stat: &Stat| now.duration_since(stat.modified).is_ok_and(|age| age > EMPTY_SHARD_LIFETIME);
    let step = |holding: &Holding| {
        if is_unfinished(inventory, holding) {
            return Step { discard: true, ..Step::default() };
        }
        let is_covered = plain.iter().any(|it| it.files.disk_id == holding.files.disk_id && it.is_covered());
        let is_stub = is_covered && holding.dat.is_some_and(|dat| !holds_needles(dat));
        let is_current = inventory.is_current(holding);
        let mounts = inventory.index().is_ok() && !inventory.complete_in(holding).is_empty();
        let empty = holding.shards.iter().filter(|(_, stat)| stat.len == 0 && is_old(stat));
        Step {
            discard: false,
            delete_empty: empty.map(|(&id, _)| id).collect(),
            delete_stub: is_stub && holding.recorded().is_some(),
            copy_index: mounts && is_current && (!holding.has_index() || inventory.has_record_for(holding)),
            hide_dat: is_stub || (mounts && is_current && is_covered),
        }
    };
    inventory.holdings.iter().map(step).collect()
}

fn holds_needles(dat: Stat) -> bool {
    dat.len > Superblock::LEN as u64
}

/// Whether a folder's shards cannot be used, and the `.dat` beside them is long enough to be their source.
fn is_unfinished(inventory: &Inventory, holding: &Holding) -> bool {
    // No `.dat` has the deletes that Go made after encoding it.
    if holding.shards.is_empty() || inventory.unreadable.is_some() || holding.has_deletes {
        return false;
    }
    let is_unusable = inventory.complete_in(holding).is_empty() || inventory.indexes().is_empty();
    let encoded_len = inventory.encoding_in(holding).dat_len.unwrap_or(0);
    is_unusable && holding.dat.is_some_and(|dat| holds_needles(dat) && dat.len >= encoded_len)
}
