//! The background sync, which keeps each volume's note of what is synced within 30 s of its writes.

use std::{sync::Arc, time::Duration};

use tokio::time::MissedTickBehavior;

use super::{DiskLocation, Store};
use crate::{disk, volume::JobError};

/// A volume whose first note could not be written gets one this soon.
const TICK: Duration = Duration::from_secs(5);
/// Others wait for this many ticks, which leaves the syncs themselves a third of the time.
const TICKS_PER_ROUND: u32 = 4;

/// Looks after one disk. A volume that has not changed is not touched.
pub(super) async fn run(store: Arc<Store>, location: Arc<DiskLocation>) {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for tick in (0..TICKS_PER_ROUND).cycle().skip(1) {
        ticks.tick().await;
        let volumes = store.volumes();
        for mounted in volumes.values().filter(|mounted| mounted.location.id == location.id) {
            let (volume, status) = (mounted.volume.clone(), mounted.volume.status());
            if !status.is_note_behind || (status.has_note && tick != 0) || mounted.fault(&status).is_some() {
                continue;
            }
            match disk::background(move || volume.note_synced()).await {
                Ok(()) | Err(JobError::Closed(_) | JobError::Overtaken) => {}
                Err(error) => tracing::error!("cannot sync volume {}: {error}", mounted.volume.id()),
            }
        }
    }
}
