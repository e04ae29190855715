//! RPCs on what mounted shards hold.

use std::sync::Arc;

use tonic::Status;

use super::shard_id;
use crate::{
    disk::{self, PIECE_LEN},
    erasure::EncodedVolume,
    format::{NeedleId, ShardId, ShardSet, VolumeId},
    grpc::{
        Result, arguments,
        streams::{self, Answers},
    },
    metrics,
    node::{Node, ShardScrub},
    proto::volume_server_pb::*,
};

/// A range that goes past the end of the shard is cut short there.
pub(in crate::grpc) async fn read(
    node: &Node,
    request: VolumeEcShardReadRequest,
) -> Result<Answers<VolumeEcShardReadResponse>> {
    let (start, size) =
        (arguments::not_negative("offset", request.offset)?, arguments::not_negative("size", request.size)?);
    let (id, shard) = (VolumeId(request.volume_id), shard_id(request.shard_id)?);
    let absent = || Status::unknown(format!("not found ec shard {id}.{shard}"));
    let volume = node.store().encoded(id).ok_or_else(absent)?;
    let copies = volume.shards.iter().filter(|copy| copy.id == shard);
    let copy = copies.max_by_key(|copy| (copy.is_current, copy.encoded_at_ns)).ok_or_else(absent)?.clone();
    let encode_ts_ns = copy.encoded_at_ns;
    // A shard with no time on record may be of any encode. The answer says so, and the caller decides.
    if encode_ts_ns != 0 && ![0, encode_ts_ns].contains(&request.encode_ts_ns) {
        return Err(Status::unknown(format!("ec shard {id}.{shard} belongs to a different encode run")));
    }
    let is_deleted = request.file_key != 0
        && volume.find(NeedleId(request.file_key)).await?.is_some_and(|row| row.size < 0);

    Ok(streams::produce(|outlet| async move {
        if is_deleted {
            outlet.send(VolumeEcShardReadResponse { is_deleted, encode_ts_ns, ..Default::default() }).await;
            return Ok(());
        }
        let end = copy.len.min(start + size);
        for offset in (start..end).step_by(PIECE_LEN) {
            let data = copy.file.read(offset, (end - offset).min(PIECE_LEN as u64) as usize).await?;
            outlet.send(VolumeEcShardReadResponse { data, is_deleted, encode_ts_ns }).await;
        }
        Ok(())
    }))
}

/// A server that has no shard of the volume has nothing to do.
pub(in crate::grpc) async fn delete_blob(
    node: &Node,
    request: VolumeEcBlobDeleteRequest,
) -> Result<VolumeEcBlobDeleteResponse> {
    let (id, needle) = (VolumeId(request.volume_id), NeedleId(request.file_key));
    if let Some(volume) = node.store().encoded(id) {
        let absent = || Status::unknown(format!("locate in local ec volume {id}: needle not found"));
        if volume.find(needle).await?.ok_or_else(absent)?.size >= 0 {
            node.with_store(move |store| store.delete_encoded(id, needle)).await?;
        }
    }
    Ok(VolumeEcBlobDeleteResponse {})
}

pub(in crate::grpc) async fn info(
    node: &Node,
    request: VolumeEcShardsInfoRequest,
) -> Result<VolumeEcShardsInfoResponse> {
    let id = VolumeId(request.volume_id);
    let volume =
        node.store().encoded(id).ok_or_else(|| Status::unknown(format!("EC volume {id} not found")))?;
    let mut info = VolumeEcShardsInfoResponse {
        ec_shard_infos: describe(&volume, volume.local()).collect(),
        ec_shard_config: Some(volume.encoding.shape().into()),
        ..Default::default()
    };
    disk::background(move || {
        volume.index.for_each(|row| {
            info.volume_size += row.size.max(0) as u64;
            *if row.size < 0 { &mut info.file_deleted_count } else { &mut info.file_count } += 1;
        })?;
        Ok(info)
    })
    .await
}

pub(in crate::grpc) async fn scrub(
    node: &Node,
    request: ScrubEcVolumeRequest,
) -> Result<ScrubEcVolumeResponse> {
    let (mode, deleted_too) = (request.mode(), request.force_deleted_needles_check);
    let scrub = match mode {
        VolumeScrubMode::Full => Some(ShardScrub::Full { deleted_too }),
        VolumeScrubMode::Reads => Some(ShardScrub::Reads { deleted_too }),
        _ if deleted_too => {
            return Err(Status::unknown(
                "deleted needle checks are only supported for FULL and READS scrubs",
            ));
        }
        VolumeScrubMode::Index => Some(ShardScrub::Index),
        VolumeScrubMode::Local => Some(ShardScrub::Local),
        VolumeScrubMode::Checksum => Some(ShardScrub::Checksums),
        VolumeScrubMode::Unknown => None,
    };
    let mut response = ScrubEcVolumeResponse::default();
    for volume in chosen(node, &request.volume_ids)? {
        let unsupported = || Status::unknown(format!("unsupported EC volume scrub mode {}", request.mode));
        let (id, findings) =
            (volume.name.id, node.scrub_shards(volume.clone(), scrub.ok_or_else(unsupported)?).await?);
        response.total_volumes += 1;
        response.total_files += findings.files;
        response.broken_volume_ids.extend((!findings.is_sound()).then_some(id.0));
        response.broken_shard_infos.extend(describe(&volume, findings.broken_shards));
        response.details.extend(findings.details().map(|detail| format!("ec volume {id}: {detail}")));
    }
    metrics::maintenance::record_scrub(mode.as_str_name(), response.broken_volume_ids.len());
    metrics::erasure::count_broken_shards(mode.as_str_name(), response.broken_shard_infos.len());
    Ok(response)
}

/// No ids at all means every encoded volume.
fn chosen(node: &Node, ids: &[u32]) -> Result<Vec<Arc<EncodedVolume>>> {
    let store = node.store();
    if ids.is_empty() {
        return Ok(store.encoded_volumes().values().map(|mounted| mounted.volume.clone()).collect());
    }
    let absent = |id| Status::unknown(format!("EC volume id {id} not found"));
    ids.iter().map(|&id| store.encoded(VolumeId(id)).ok_or_else(|| absent(id))).collect()
}

fn describe(volume: &EncodedVolume, shards: ShardSet) -> impl Iterator<Item = EcShardInfo> {
    shards.iter().map(|id: ShardId| EcShardInfo {
        shard_id: id.number().into(),
        size: volume.shard(id).map_or(volume.shard_len, |shard| shard.len).cast_signed(),
        collection: volume.name.collection.to_string(),
        volume_id: volume.name.id.0,
    })
}
