//! RPCs that create, mount, mark and delete volumes.

use std::sync::Arc;

use tonic::Status;

use super::{Result, arguments, error::gone_or_failed};
use crate::{
    disk,
    format::{Collection, Feature, Superblock, Version, VolumeId},
    index::Estimate,
    node::{NewVolume, Node},
    proto::volume_server_pb::*,
    store::{DeleteIf, StoreError},
    volume::Access,
};

pub(super) async fn allocate(node: &Node, request: AllocateVolumeRequest) -> Result<AllocateVolumeResponse> {
    // The master knows a taken id by these words, whatever else is wrong with the request.
    if let Ok(existing) = node.store().volume(VolumeId(request.volume_id)) {
        return Err(StoreError::Exists(existing.id()).into());
    }
    let version = match request.version {
        0 if !node.compat().allows(Feature::AllocatedVersion) => Version::V3,
        number => Version::from_number(number)
            .ok_or_else(|| Status::unknown(format!("unsupported volume version {number}")))?,
    };
    node.allocate(NewVolume {
        name: arguments::volume_name(request.volume_id, &request.collection)?,
        disk_type: arguments::disk_type(&request.disk_type),
        superblock: Superblock::new(version, request.replication.parse()?, request.ttl.parse()?),
        preallocate: arguments::not_negative("preallocate", request.preallocate)?,
    })
    .await?;
    Ok(AllocateVolumeResponse {})
}

pub(super) async fn mount(node: &Node, request: VolumeMountRequest) -> Result<VolumeMountResponse> {
    let preferred: Option<Collection> = request.collection.map(|name| name.parse()).transpose()?;
    node.with_store(move |store| store.mount(VolumeId(request.volume_id), preferred.as_ref())).await?;
    Ok(VolumeMountResponse {})
}

pub(super) async fn unmount(node: &Node, request: VolumeUnmountRequest) -> Result<VolumeUnmountResponse> {
    node.with_store(move |store| store.unmount(VolumeId(request.volume_id))).await?;
    Ok(VolumeUnmountResponse {})
}

pub(super) async fn delete(node: &Arc<Node>, request: VolumeDeleteRequest) -> Result<VolumeDeleteResponse> {
    let condition = DeleteIf { empty: request.only_empty, all_garbage: request.only_garbage };
    let id = VolumeId(request.volume_id);
    node.delete_volume(id, condition, request.keep_remote_data).await.map_err(gone_or_failed)?;
    Ok(VolumeDeleteResponse {})
}

pub(super) async fn delete_collection(
    node: &Arc<Node>,
    request: DeleteCollectionRequest,
) -> Result<DeleteCollectionResponse> {
    node.delete_collection(request.collection.parse()?).await?;
    Ok(DeleteCollectionResponse {})
}

pub(super) async fn mark_read_only(
    node: &Node,
    request: VolumeMarkReadonlyRequest,
) -> Result<VolumeMarkReadonlyResponse> {
    let access = if request.can_delete { Access::DeleteOnly } else { Access::ReadOnly };
    node.mark(VolumeId(request.volume_id), access, request.persist).await?;
    Ok(VolumeMarkReadonlyResponse {})
}

pub(super) async fn mark_writable(
    node: &Node,
    request: VolumeMarkWritableRequest,
) -> Result<VolumeMarkWritableResponse> {
    // A missing volume is reported as such in maintenance mode too.
    let id = node.store().volume(VolumeId(request.volume_id))?.id();
    node.refuse_in_maintenance()?;
    node.mark(id, Access::Writable, true).await?;
    Ok(VolumeMarkWritableResponse {})
}

/// The shell looks for this call's failure in the reply, not in the status.
pub(super) async fn configure(
    node: &Node,
    request: VolumeConfigureRequest,
) -> Result<VolumeConfigureResponse> {
    let id = VolumeId(request.volume_id);
    let error = match request.replication.parse() {
        Err(error) => format!("volume configure replication of volume {id}: {error}"),
        Ok(placement) => match node.with_store(move |store| store.configure(id, placement)).await {
            Err(error) if node.store().volume(id).is_err() => {
                format!("volume configure {id}: failed to restore mount: {error}")
            }
            Err(error) => format!("volume configure {id}: {error}"),
            Ok(()) => String::new(),
        },
    };
    Ok(VolumeConfigureResponse { error })
}

pub(super) async fn status(node: &Node, request: VolumeStatusRequest) -> Result<VolumeStatusResponse> {
    let volume = arguments::volume(node, request.volume_id)?;
    let status = volume.status();
    // If the files cannot be read, no copy will succeed anyway, and the other figures are still of use.
    let estimate = match status.access {
        Access::Writable => None,
        _ => disk::background(move || volume.estimate_as_go()).await.unwrap_or_default(),
    };
    let Estimate { files, deleted } =
        estimate.unwrap_or(Estimate { files: status.totals.files, deleted: status.totals.deleted });
    Ok(VolumeStatusResponse {
        is_read_only: status.is_read_only(),
        volume_size: status.dat_len,
        file_count: files,
        file_deleted_count: deleted,
    })
}
