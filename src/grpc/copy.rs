//! RPCs that copy a volume between servers.

use std::sync::Arc;

use super::{
    Result, arguments,
    streams::{self, Answers},
};
use crate::{
    format::{self, VolumeId},
    node::{CopyOrder, Node},
    proto::volume_server_pb::*,
};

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
        ec_shard_config: info.ec_shard_config.map(Into::into),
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

pub(super) async fn consolidate_index(
    node: &Node,
    request: VolumeConsolidateIndexRequest,
) -> Result<VolumeConsolidateIndexResponse> {
    node.with_store(move |store| Ok(store.volume(VolumeId(request.volume_id))?.consolidate_index()?)).await?;
    Ok(VolumeConsolidateIndexResponse {})
}
