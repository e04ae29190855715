//! RPCs that make, move, mount and remove shards.

mod inspect;

use std::time::Instant;

pub(super) use inspect::{delete_blob, info, read, scrub};
use tonic::Status;

use super::{Result, arguments};
use crate::{
    format::{ShardId, ShardSet, VolumeId},
    metrics,
    node::{Node, ShardCopy},
    proto::volume_server_pb::*,
    store::Removal,
};

fn shard_id(id: u32) -> Result<ShardId> {
    ShardId::try_from(id).map_err(|error| Status::invalid_argument(error.to_string()))
}

fn shard_set(ids: &[u32]) -> Result<ShardSet> {
    ids.iter().map(|&id| shard_id(id)).collect()
}

pub(super) async fn generate(
    node: &Node,
    request: VolumeEcShardsGenerateRequest,
) -> Result<VolumeEcShardsGenerateResponse> {
    let name = arguments::volume_name(request.volume_id, &request.collection)?;
    node.compat().refresh().await;
    node.with_shards(name, |store, job, cancel| store.encode(job, cancel)).await?;
    Ok(VolumeEcShardsGenerateResponse {})
}

pub(super) async fn rebuild(
    node: &Node,
    request: VolumeEcShardsRebuildRequest,
) -> Result<VolumeEcShardsRebuildResponse> {
    let name = arguments::volume_name(request.volume_id, &request.collection)?;
    let (started, ignore_sums) = (Instant::now(), request.unsafe_ignore_sidecar);
    let rebuilt = node
        .with_shards(name, move |store, job, cancel| store.rebuild_shards(job, ignore_sums, cancel))
        .await;
    metrics::erasure::record_rebuild(rebuilt.is_ok(), started.elapsed());
    Ok(VolumeEcShardsRebuildResponse {
        rebuilt_shard_ids: rebuilt?.iter().map(|id| id.number().into()).collect(),
    })
}

/// `copy_vif_file` changes nothing: the `.vif` is always fetched, since it says which encode the rest is from.
pub(super) async fn copy(
    node: &Node,
    request: VolumeEcShardsCopyRequest,
) -> Result<VolumeEcShardsCopyResponse> {
    let copy = ShardCopy {
        name: arguments::volume_name(request.volume_id, &request.collection)?,
        shards: shard_set(&request.shard_ids)?,
        index: request.copy_ecx_file,
        journal: request.copy_ecj_file,
        sums: request.copy_ecsum_file,
        // The first disk cannot be told from no choice.
        disk_id: Some(request.disk_id).filter(|&id| id > 0),
        bytes_per_second: request.io_byte_per_second.try_into().ok(),
    };
    let failed =
        |reason| Status::unknown(format!("VolumeEcShardsCopy volume {}: {reason}", request.volume_id));
    let source = &request.source_data_node;
    let source = source.parse().map_err(|_| failed(format!("invalid source {source:?}")))?;
    node.copy_shards(&source, copy).await.map_err(|error| failed(error.to_string()))?;
    Ok(VolumeEcShardsCopyResponse {})
}

pub(super) async fn delete(
    node: &Node,
    request: VolumeEcShardsDeleteRequest,
) -> Result<VolumeEcShardsDeleteResponse> {
    let name = arguments::volume_name(request.volume_id, &request.collection)?;
    let removal = match (request.full_teardown, request.delete_generations_older_than) {
        (true, _) => {
            Removal::Teardown { older_than_ns: Some(request.encode_ts_ns).filter(|&time| time != 0) }
        }
        (false, 0) => Removal::Shards(shard_set(&request.shard_ids)?),
        (false, generation) => Removal::Generations(generation),
    };
    node.with_shards(name, |store, job, _| store.remove_shards(job, removal)).await?;
    Ok(VolumeEcShardsDeleteResponse { full_teardown_done: request.full_teardown })
}

pub(super) async fn mount(
    node: &Node,
    request: VolumeEcShardsMountRequest,
) -> Result<VolumeEcShardsMountResponse> {
    let name = arguments::volume_name(request.volume_id, &request.collection)?;
    let (shards, disk_type) =
        (shard_set(&request.shard_ids)?, arguments::chosen_disk_type(&request.source_disk_type));
    if request.recover_missing_index {
        node.recover_indexes(Some(name.id).filter(|id| id.0 != 0)).await?;
    }
    if !shards.is_empty() {
        node.with_store(move |store| store.mount_shards(&name, shards, disk_type)).await?;
    }
    Ok(VolumeEcShardsMountResponse {})
}

pub(super) async fn unmount(
    node: &Node,
    request: VolumeEcShardsUnmountRequest,
) -> Result<VolumeEcShardsUnmountResponse> {
    let (id, shards) = (VolumeId(request.volume_id), shard_set(&request.shard_ids)?);
    let older_than_ns = Some(request.encode_ts_ns).filter(|&time| time > 0);
    node.with_store(move |store| {
        store.unmount_shards(id, shards, older_than_ns);
        Ok(())
    })
    .await?;
    Ok(VolumeEcShardsUnmountResponse {})
}

pub(super) async fn to_volume(
    node: &Node,
    request: VolumeEcShardsToVolumeRequest,
) -> Result<VolumeEcShardsToVolumeResponse> {
    let name = arguments::volume_name(request.volume_id, &request.collection)?;
    node.with_shards(name, move |store, job, cancel| match request.from_staged {
        true => store.adopt_decoded(job, &arguments::disk_type(&request.disk_type)),
        false => store.decode(job, cancel),
    })
    .await?;
    Ok(VolumeEcShardsToVolumeResponse {})
}
