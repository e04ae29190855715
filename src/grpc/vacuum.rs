//! The RPCs by which the master vacuums a volume.

use std::sync::Arc;

use tonic::Status;

use super::{
    Result, arguments,
    streams::{self, Answers},
};
use crate::{
    format::VolumeId,
    metrics,
    node::{Node, NodeError},
    proto::volume_server_pb::*,
    store::StoreError,
};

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

/// The code lets the caller tell a volume that has moved away from a failed vacuum.
fn gone_or_failed(error: impl Into<NodeError>) -> Status {
    match error.into() {
        NodeError::Store(error @ StoreError::NotFound(_)) => Status::not_found(error.to_string()),
        other => other.into(),
    }
}
