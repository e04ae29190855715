//! How fast the scrubber goes through one folder, and its note of how far it has come.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::{
    disk::{PIECE_LEN, Throttle},
    metrics::{
        healing::SCRUBBED_BYTES,
        rates::{self, Rates},
    },
    store::{DiskLocation, Store},
};

/// Go looks only at files with the extensions of volumes and shards.
const PROGRESS_FILE: &str = "scrub.progress";
/// While there are requests, the scrubber rests this many times as long as it works.
const REST_UNDER_TRAFFIC: u32 = 4;

/// What is to be checked next. Within a volume, its plain copy comes first, and then its shards.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Place {
    pub(super) volume: u32,
    pub(super) shard: Option<u8>,
    /// A row of the `.idx`, or for a shard an offset.
    pub(super) at: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Progress {
    place: Place,
    /// The bytes that time has earned. Without it, a small store that restarts often would never get anywhere.
    credit: f64,
}

pub(super) struct Pacer {
    store: Arc<Store>,
    location: Arc<DiskLocation>,
    interval: Duration,
    throttle: Throttle,
    progress: Progress,
    earned_at: Instant,
    saved_at: Instant,
    /// Since when it has been reading without a rest, and how much.
    stint: (Instant, usize),
}

impl Pacer {
    /// Goes on from where the folder's progress file says, or starts a pass if that is missing or garbled.
    pub(super) async fn resume(
        store: Arc<Store>,
        location: Arc<DiskLocation>,
        interval: Duration,
        throttle: Throttle,
    ) -> Self {
        let (disk, path) = (location.folder.disk.clone(), progress_path(&location));
        let saved = location.folder.disk.run(move || disk.read_small(&path)).await.ok().flatten();
        let progress = saved.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        let now = Instant::now();
        Self { store, location, interval, throttle, progress, earned_at: now, saved_at: now, stint: (now, 0) }
    }

    pub(super) fn place(&self) -> Place {
        self.progress.place
    }

    pub(super) fn move_to(&mut self, place: Place) {
        self.progress.place = place;
    }

    /// Waits until `len` bytes are due. The folder's size is taken anew as time passes, since it changes.
    pub(super) async fn wait_for(&mut self, len: u64) {
        while self.progress.credit < len as f64 {
            self.tick().await;
        }
        self.progress.credit -= len as f64;
        tokio::task::coop::consume_budget().await;
    }

    /// Lets a little of the interval pass.
    pub(super) async fn tick(&mut self) {
        let tick = (self.interval / 1000).clamp(Duration::from_millis(20), Duration::from_secs(10));
        tokio::time::sleep(tick.saturating_sub(self.earned_at.elapsed())).await;
        // Time lost to traffic or to mending is not made up for in a burst.
        let share = self.earned_at.elapsed().min(2 * tick).div_duration_f64(self.interval).min(1.0);
        self.progress.credit += share * self.stored_bytes() as f64;
        self.earned_at = Instant::now();
        self.stint.0 = self.earned_at;
        if self.saved_at.elapsed() > 30 * tick {
            self.save().await;
        }
    }

    /// Accounts for `len` bytes that were just read.
    pub(super) async fn has_read(&mut self, len: usize) {
        SCRUBBED_BYTES.inc_by(len as u64);
        self.stint.1 += len;
        if self.stint.1 < PIECE_LEN {
            return;
        }
        if let Some(rest) = rest_after(self.stint.0.elapsed(), rates::history().last()) {
            tokio::time::sleep(rest).await;
        }
        self.throttle.pace(self.stint.1).await;
        tokio::task::yield_now().await;
        self.stint = (Instant::now(), 0);
    }

    async fn save(&mut self) {
        self.saved_at = Instant::now();
        let (disk, path) = (self.location.folder.disk.clone(), progress_path(&self.location));
        let Ok(json) = serde_json::to_vec(&self.progress) else { return };
        if let Err(error) = self.location.folder.disk.run(move || disk.replace(&path, &json)).await {
            tracing::debug!("the scrubber cannot note its progress: {error}");
        }
    }

    fn stored_bytes(&self) -> u64 {
        let (plain, encoded, here) = (self.store.volumes(), self.store.encoded_volumes(), self.location.id);
        let plain = plain.values().filter(|mounted| mounted.location.id == here).map(|m| m.volume.status());
        let shards = encoded.values().flat_map(|m| &m.volume.shards).filter(|shard| shard.disk_id == here);
        plain.filter(|status| !status.tiered).map(|status| status.dat_len).chain(shards.map(|s| s.len)).sum()
    }
}

/// A disk that requests keep busy is slow to read, and so gets a long rest.
fn rest_after(stint: Duration, traffic: Option<&Rates>) -> Option<Duration> {
    let is_busy = traffic.is_some_and(|rates| rates.reads + rates.writes > 0.0);
    is_busy.then(|| stint.min(Duration::from_secs(1)) * REST_UNDER_TRAFFIC)
}

fn progress_path(location: &DiskLocation) -> PathBuf {
    location.folder.data_dir.join(PROGRESS_FILE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_rests_only_under_traffic_and_longer_on_a_slow_disk() {
        let rest = |millis, reads, writes| {
            let traffic = Rates { reads, writes, errors: 0.0 };
            rest_after(Duration::from_millis(millis), Some(&traffic)).map(|rest| rest.as_millis())
        };
        assert_eq!(rest(10, 0.0, 0.0), None);
        assert_eq!(
            [rest(10, 0.5, 0.0), rest(50, 0.0, 9.0), rest(60_000, 1.0, 1.0)],
            [40, 200, 4000].map(Some)
        );
    }
}
