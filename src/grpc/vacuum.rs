//! The RPCs by which the master vacuums a volume.

use std::sync::Arc;

use super::{
    Result, arguments,
    error::gone_or_failed,
    streams::{self, Answers},
};
use crate::{format::VolumeId, metrics, node::Node, proto::volume_server_pb::*};

pub(super) async fn check(
    node: &Node,
    request: VacuumVolumeCheckRequest,
) -> Result<VacuumVolumeCheckResponse> {
    let status = node.store().volume(VolumeId(request.volume_id)).map_err(gone_or_failed)?.status();
    Ok(VacuumVolumeCheckResponse { garbage_ratio: status.garbage_ratio() })
}

pub(super) async fn compact(
    node: &Arc<Node>,
    request: VacuumVolumeCompactRequest,
) -> Result<Answers<VacuumVolumeCompactResponse>> {
    let (node, preallocate) = (node.clone(), arguments::not_negative("preallocate", request.preallocate)?);
    Ok(streams::produce(|outlet| async move {
        let progress = outlet.progress(|processed_bytes| VacuumVolumeCompactResponse {
            processed_bytes,
            load_avg_1m: metrics::load_per_core().unwrap_or(0.0),
        });
        node.compact(VolumeId(request.volume_id), preallocate, progress).await.map_err(gone_or_failed)
    }))
}

pub(super) async fn commit(
    node: &Node,
    request: VacuumVolumeCommitRequest,
) -> Result<VacuumVolumeCommitResponse> {
    let status = node.commit_compaction(VolumeId(request.volume_id)).await.map_err(gone_or_failed)?;
    Ok(VacuumVolumeCommitResponse { is_read_only: status.is_read_only(), volume_size: status.dat_len })
}

pub(super) async fn cleanup(
    node: &Node,
    request: VacuumVolumeCleanupRequest,
) -> Result<VacuumVolumeCleanupResponse> {
    node.with_store(move |store| Ok(store.volume(VolumeId(request.volume_id))?.abandon_compaction()?))
        .await
        .map_err(gone_or_failed)?;
    Ok(VacuumVolumeCleanupResponse {})
}
