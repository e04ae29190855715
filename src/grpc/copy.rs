//! RPCs that copy a volume between servers, and bring the copy up to date.

use std::{sync::Arc, time::Duration};

use tonic::Status;

use super::{
    Result, arguments,
    streams::{self, Answers, Outlet},
};
use crate::{
    disk::PIECE_LEN,
    format::{self, Extent, VolumeId, needle::HEADER_LEN},
    node::{CopyOrder, Node},
    proto::volume_server_pb::*,
    volume::Records,
};

/// How often a volume that is being followed is looked at. Idle timeouts count these.
const TAIL_INTERVAL: Duration = Duration::from_secs(1);
const TAIL_CHUNK_LEN: usize = 2 << 20;

pub(super) async fn file_status(
    node: &Node,
    ReadVolumeFileStatusRequest { volume_id }: ReadVolumeFileStatusRequest,
) -> Result<ReadVolumeFileStatusResponse> {
    let volume = arguments::volume(node, volume_id)?;
    let disk_type = node.store().mounted(volume.id())?.location.settings.disk_type.clone();
    let files = volume.files().clone();
    let info = volume.files().disk().run(move || files.read_info()).await?;
    let status = volume.status();
    // The shell undoes a move if the target counts fewer files than the source, and Go counts every row here.
    let file_count = match info.as_ref().is_some_and(format::VolumeInfo::loads_read_only) {
        true => status.idx_len / status.width.row_len() as u64,
        false => status.totals.files,
    };
    let modified = status.modified_at_second().cast_unsigned();
    Ok(ReadVolumeFileStatusResponse {
        volume_id,
        idx_file_timestamp_seconds: modified,
        idx_file_size: status.idx_len,
        dat_file_timestamp_seconds: modified,
        dat_file_size: status.dat_len,
        file_count,
        compaction_revision: status.superblock.revision.into(),
        collection: volume.name().collection.to_string(),
        disk_type,
        volume_info: Some(render_info(info.unwrap_or_default())),
        version: status.superblock.version as u32,
    })
}

fn render_info(info: format::VolumeInfo) -> VolumeInfo {
    let remote = |file: format::RemoteFile| RemoteFile {
        backend_type: file.backend_type,
        backend_id: file.backend_id,
        key: file.key,
        offset: file.offset,
        file_size: file.file_size,
        modified_time: file.modified_time,
        extension: file.extension,
    };
    VolumeInfo {
        files: info.files.into_iter().map(remote).collect(),
        version: info.version,
        replication: info.replication,
        bytes_offset: info.bytes_offset,
        dat_file_size: info.dat_file_size,
        expire_at_sec: info.expire_at_sec,
        read_only: info.read_only,
        ec_shard_config: info.ec_shard_config.map(|config| EcShardConfig {
            data_shards: config.data_shards,
            parity_shards: config.parity_shards,
            encode_ts_ns: config.encode_ts_ns,
            block_size: config.block_size,
        }),
        read_only_can_delete: info.read_only_can_delete,
    }
}

pub(super) async fn sync_status(
    node: &Node,
    VolumeSyncStatusRequest { volume_id }: VolumeSyncStatusRequest,
) -> Result<VolumeSyncStatusResponse> {
    let volume = arguments::volume(node, volume_id)?;
    let status = volume.status();
    Ok(VolumeSyncStatusResponse {
        volume_id,
        collection: volume.name().collection.to_string(),
        replication: status.superblock.placement.to_string(),
        ttl: status.superblock.ttl.to_string(),
        tail_offset: status.dat_len,
        compact_revision: status.superblock.revision.into(),
        idx_file_size: status.idx_len,
        version: status.superblock.version as u32,
    })
}

pub(super) async fn volume(
    node: &Arc<Node>,
    request: VolumeCopyRequest,
) -> Result<Answers<VolumeCopyResponse>> {
    let order = CopyOrder {
        id: arguments::volume_name(request.volume_id, &request.collection)?.id,
        source: arguments::server("source data node", &request.source_data_node)?,
        disk_type: arguments::chosen_disk_type(&request.disk_type),
        bytes_per_second: request.io_byte_per_second.try_into().ok(),
    };
    let node = node.clone();
    Ok(streams::produce(|outlet| async move {
        let progress =
            outlet.progress(|processed_bytes| VolumeCopyResponse { last_append_at_ns: 0, processed_bytes });
        let last_append_at_ns = node.copy_volume(order, progress).await?;
        outlet.send(VolumeCopyResponse { last_append_at_ns, processed_bytes: 0 }).await;
        Ok(())
    }))
}

/// The `.dat` from the first record after a time, for `weed backup`.
pub(super) async fn incremental(
    node: &Node,
    request: VolumeIncrementalCopyRequest,
) -> Result<Answers<VolumeIncrementalCopyResponse>> {
    let mut history = arguments::volume(node, request.volume_id)?.history(request.since_ns).await?;
    let throttle = node.maintenance_throttle(None);
    Ok(streams::produce(|outlet| async move {
        let (records, end) = (history.records(), history.end());
        let start = history.next().await?.map_or(end, |(_, extent)| extent.offset);
        for offset in (start..end).step_by(PIECE_LEN) {
            let file_content = records.bytes(offset..end.min(offset + PIECE_LEN as u64)).await?;
            throttle.pace(file_content.len()).await;
            outlet.send(VolumeIncrementalCopyResponse { file_content }).await;
        }
        Ok(())
    }))
}

pub(super) async fn send_tail(
    node: &Node,
    request: VolumeTailSenderRequest,
) -> Result<Answers<VolumeTailSenderResponse>> {
    let VolumeTailSenderRequest { volume_id, since_ns: mut seen_ns, idle_timeout_seconds } = request;
    let mut history = arguments::volume(node, volume_id)?.history(seen_ns).await?;
    Ok(streams::produce(|outlet| async move {
        let mut idle_seconds = 0;
        loop {
            let (records, mut is_idle) = (history.records(), true);
            while let Some((_, extent)) = history.next().await? {
                seen_ns = seen_ns.max(send_record(&outlet, &records, extent).await?);
                (is_idle, idle_seconds) = (false, 0);
            }
            if idle_timeout_seconds > 0 && idle_seconds >= u64::from(idle_timeout_seconds) {
                return Ok(());
            }
            if is_idle {
                let version = records.version() as u32;
                outlet
                    .send(VolumeTailSenderResponse { is_last_chunk: true, version, ..Default::default() })
                    .await;
            }
            tokio::time::sleep(TAIL_INTERVAL).await;
            idle_seconds += 1;
            history = history.resume(seen_ns).await?;
        }
    }))
}

/// Returns the record's append time.
async fn send_record(
    outlet: &Outlet<VolumeTailSenderResponse>,
    records: &Records,
    extent: Extent,
) -> Result<u64> {
    let (_, tail) = records.ends(extent).await?;
    let (body, end) = (extent.offset + HEADER_LEN, extent.end(records.version()));
    let header = records.bytes(extent.offset..body).await?;
    for start in (body..end).step_by(TAIL_CHUNK_LEN) {
        let stop = end.min(start + TAIL_CHUNK_LEN as u64);
        let chunk = VolumeTailSenderResponse {
            needle_header: header.clone(),
            needle_body: records.bytes(start..stop).await?,
            is_last_chunk: stop == end,
            version: records.version() as u32,
        };
        outlet.send(chunk).await;
    }
    Ok(tail.append_at_ns)
}

pub(super) async fn receive_tail(
    node: &Node,
    request: VolumeTailReceiverRequest,
) -> Result<VolumeTailReceiverResponse> {
    let VolumeTailReceiverRequest { volume_id, since_ns, idle_timeout_seconds, source_volume_server } =
        request;
    let volume = arguments::volume(node, volume_id)
        .map_err(|absent| Status::unknown(format!("receiver {}", absent.message())))?;
    let source = arguments::server("source volume server", &source_volume_server)?;
    node.follow(volume, &source, VolumeTailSenderRequest { volume_id, since_ns, idle_timeout_seconds })
        .await?;
    Ok(VolumeTailReceiverResponse {})
}

pub(super) async fn consolidate_index(
    node: &Node,
    request: VolumeConsolidateIndexRequest,
) -> Result<VolumeConsolidateIndexResponse> {
    node.with_store(move |store| Ok(store.volume(VolumeId(request.volume_id))?.consolidate_index()?)).await?;
    Ok(VolumeConsolidateIndexResponse {})
}
