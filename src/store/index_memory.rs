//! Which indexes stay in memory, and which go to disk.

use std::{
    cmp::Reverse,
    sync::atomic::{AtomicUsize, Ordering},
    time::{Duration, SystemTime},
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
            let idle = SystemTime::now().duration_since(status.modified_at).unwrap_or_default();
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
