//! Which indexes stay in memory, and which go to disk.

use std::{
    cmp::Reverse,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use super::{DiskLocation, Store};
use crate::{
    config::{IndexKind, StoreSettings},
    volume::{Access, Volume},
};

pub(super) struct IndexMemory {
    /// For all volumes together. `None` with `-index=memory`.
    budget: Option<usize>,
    /// How long after its last change an index gives up its share of the budget.
    idle_timeout: Option<Duration>,
    /// As last counted, and what has been loaded since.
    used: AtomicUsize,
}

impl IndexMemory {
    pub(super) fn new(settings: &StoreSettings) -> Self {
        let budget = match settings.index_kind {
            IndexKind::Memory => None,
            IndexKind::Disk => Some(8 << 20),
            IndexKind::DiskMedium => Some(64 << 20),
            IndexKind::DiskLarge => Some(512 << 20),
        };
        Self { budget, idle_timeout: budget.and(settings.index_idle_timeout), used: AtomicUsize::new(0) }
    }

    /// Decides for a volume that has just been loaded, before the next one adds to the memory in use.
    /// Operators count on read-only and tiered volumes to cost next to none, whatever `-index` says.
    pub(super) fn admit(&self, volume: &Volume) {
        let status = volume.status();
        let fits = |used: usize| {
            Some(used + status.index_bytes).filter(|&sum| self.budget.is_none_or(|max| sum <= max))
        };
        let is_cold = status.access != Access::Writable || status.tiered;
        if (is_cold || self.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fits).is_err())
            && let Err(error) = volume.page_out_index()
        {
            tracing::warn!("the index of volume {} stays in memory: {error}", volume.id());
        }
    }
}

impl Store {
    /// Pages out this folder's idle indexes, and its largest ones while the server is over its budget.
    pub(super) fn fit_indexes(&self, location: &DiskLocation) {
        let IndexMemory { budget: Some(budget), idle_timeout, used } = &self.index_memory else { return };
        let volumes = self.volumes();
        let mut indexes: Vec<_> =
            volumes.values().map(|mounted| (mounted, mounted.volume.status())).collect();
        let mut total: usize = indexes.iter().map(|(_, status)| status.index_bytes).sum();
        indexes.retain(|(mounted, status)| mounted.location.id == location.id && status.index_bytes > 0);
        indexes.sort_by_key(|(_, status)| Reverse(status.index_bytes));

        for (mounted, status) in indexes {
            let idle = location.folder.disk.now().duration_since(status.modified_at).unwrap_or_default();
            if total > *budget || idle_timeout.is_some_and(|timeout| idle > timeout) {
                match mounted.volume.page_out_index() {
                    Ok(()) => total -= status.index_bytes,
                    Err(error) => tracing::debug!(
                        "the index of volume {} stays in memory: {error}",
                        mounted.volume.id()
                    ),
                }
            }
        }
        used.store(total, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::try_join_all;

    use super::*;
    use crate::{
        config,
        disk::faulty::FaultyDisk,
        format::{Cookie, Meta, NeedleId, NewNeedle, OffsetWidth, Superblock, Version, VolumeName},
        store::Allocation,
        volume::{Blueprint, Durability},
    };

    #[tokio::test]
    async fn indexes_that_keep_growing_level_off_at_the_budget() {
        const BUDGET: usize = 20_000;
        let flags = ["-dir=/data", "-ip=127.0.0.1", "-index=leveldb", "-max=20"];
        let settings = config::parse(&flags, &config::Environment::new()).unwrap().store;
        let disk = FaultyDisk::default();
        let mut store = Store::open_on(&settings, || disk.disk()).unwrap();
        store.index_memory.budget = Some(BUDGET);
        for id in 1..=6 {
            let superblock = Superblock::new(Version::V3, Default::default(), Default::default());
            let blueprint = Blueprint { superblock, width: OffsetWidth::Five, preallocate: 0 };
            let name = VolumeName::of_file(&format!("{id}.dat")).unwrap().0;
            store.allocate(Allocation { name, disk_type: String::new(), blueprint }).unwrap();
        }
        let (volumes, mut random) = (store.volumes(), fastrand::Rng::with_seed(1));
        let resident = || volumes.values().map(|mounted| mounted.volume.status().index_bytes).sum::<usize>();

        let mut highest = 0;
        for _ in 0..4 {
            for mounted in volumes.values() {
                let needle = |id| NewNeedle::new(NeedleId(id), Cookie(1), vec!["x".into()], Meta::default());
                let write = |_| mounted.volume.write(needle(random.u64(1..)).unwrap(), Durability::Written);
                try_join_all((0..300).map(write)).await.unwrap();
            }
            highest = highest.max(resident());
            store.fit_indexes(&store.locations()[0]);
            assert!(resident() <= BUDGET, "{} bytes", resident());
        }
        assert!(highest > BUDGET, "the indexes never reached the budget");
    }
}
