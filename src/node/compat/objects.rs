//! Before 4.34, a shell that moves, drops or downloads one replica of a tiered volume may fail to say that the
//! object must stay.

use std::time::Duration;

use futures_util::future::join_all;

use crate::{
    cluster::{ClusterError, Dialer, Masters, Peer},
    config::ServerAddress,
    format::{RemoteFile, VolumeId},
    proto::volume_server_pb::ReadVolumeFileStatusRequest,
};

const PATIENCE: Duration = Duration::from_secs(10);

/// Whether some replica has this object for its data. In doubt it has: an object left over costs only money.
pub(super) async fn is_in_use(masters: &Masters, dialer: &Dialer, id: VolumeId, object: &RemoteFile) -> bool {
    masters.forget(id);
    match masters.lookup(id).await {
        Ok(replicas) => join_all(replicas.iter().map(|replica| uses(dialer, &replica.address, id, object)))
            .await
            .contains(&true),
        Err(error) => !matches!(error, ClusterError::NoHolder { .. }),
    }
}

async fn uses(dialer: &Dialer, server: &ServerAddress, id: VolumeId, object: &RemoteFile) -> bool {
    let (peer, request) = (Peer::shared(dialer, server), ReadVolumeFileStatusRequest { volume_id: id.0 });
    let call = peer.call(|mut peer| async move { peer.read_volume_file_status(request).await });
    match tokio::time::timeout(PATIENCE, call).await {
        Ok(Ok(status)) => {
            status.volume_info.is_some_and(|info| info.files.iter().any(|file| file.key == object.key))
        }
        // The master may still list a server that has just deleted the volume, as this one has.
        Ok(Err(ClusterError::Call { status, .. })) => !status.message().contains("not found"),
        _ => true,
    }
}
