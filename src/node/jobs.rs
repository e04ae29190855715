//! Vacuums and scrubs: long jobs on this server's own volumes, which end when their caller goes away.

use std::{mem, sync::Arc, time::Instant};

use tokio_util::sync::CancellationToken;

use super::{Node, NodeError};
use crate::{
    disk::{self, PIECE_LEN, Throttle},
    format::VolumeId,
    metrics::maintenance::{self as metrics, VacuumStep},
    volume::{Depth, Findings, JobError, Pace, Status, Volume},
};

impl Node {
    /// `progress` is told how many bytes have been copied.
    pub(crate) async fn compact(
        &self,
        id: VolumeId,
        preallocate: u64,
        progress: impl FnMut(u64) + Send + 'static,
    ) -> Result<(), NodeError> {
        let (store, volume) = (self.store.clone(), self.store.volume(id));
        let compact = move |pace: Pace| {
            measured(id, VacuumStep::Compact, || {
                store.refuse_if_shards_are_needed(id)?;
                Ok(volume?.compact(preallocate, pace)?)
            })
        };
        paced(self.compaction_throttle(), progress, compact).await
    }

    pub(crate) async fn commit_compaction(&self, id: VolumeId) -> Result<Status, NodeError> {
        let store = self.store.clone();
        disk::background(move || measured(id, VacuumStep::Commit, || Ok(store.commit_compaction(id)?))).await
    }

    pub(crate) async fn scrub(&self, volume: &Arc<Volume>, depth: Depth) -> Result<Findings, NodeError> {
        let (throttle, local) = (self.maintenance_throttle(None), volume.clone());
        let mut findings = paced(throttle.clone(), drop, move |pace| local.scrub(depth, pace)).await?;
        if depth == Depth::Data && volume.status().tiered {
            volume.scrub_remote(&throttle, &mut findings).await?;
        }
        Ok(findings)
    }
}

/// Runs a blocking job at the throttle's rate, until it is done or this future is dropped.
pub(super) async fn paced<T: Send + 'static>(
    throttle: Throttle,
    mut progress: impl FnMut(u64) + Send + 'static,
    job: impl FnOnce(Pace) -> T + Send + 'static,
) -> T {
    let abandoned = CancellationToken::new();
    let _caller = abandoned.clone().drop_guard();
    let (mut total, mut unpaced) = (0, 0);
    let mut pace = move |bytes: usize| {
        total += bytes as u64;
        unpaced += bytes;
        if unpaced < PIECE_LEN {
            return Ok(());
        }
        progress(total);
        throttle.pace_blocking(mem::take(&mut unpaced));
        if abandoned.is_cancelled() { Err(JobError::Cancelled) } else { Ok(()) }
    };
    disk::background(move || job(&mut pace)).await
}

fn measured<T>(
    id: VolumeId,
    step: VacuumStep,
    job: impl FnOnce() -> Result<T, NodeError>,
) -> Result<T, NodeError> {
    let started = Instant::now();
    let outcome = job().inspect_err(|error| tracing::error!("cannot vacuum volume {id}: {error}"));
    metrics::record_vacuum(step, outcome.is_ok(), started.elapsed());
    outcome
}
