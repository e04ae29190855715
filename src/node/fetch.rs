//! Caching part of a mounted bucket's object as a needle, here and on the replicas.

use std::{io, ops::Range, sync::Arc, time::SystemTime};

use futures_util::future::join_all;
use http::HeaderValue;

use super::{Node, NodeError, completion::to_completion, replicate::send_to};
use crate::{
    cluster::Forwarded,
    config::ServerAddress,
    format::{Crc, FileId, Meta, NewNeedle, VolumeId, needle::NeedleTooLarge},
    proto::remote_pb::{RemoteConf, RemoteStorageLocation},
    remote::{RemoteError, Transfer},
    volume::Durability,
};

pub(crate) struct FetchOrder {
    pub(crate) id: FileId,
    pub(crate) storage: RemoteConf,
    pub(crate) location: RemoteStorageLocation,
    pub(crate) range: Range<u64>,
    pub(crate) transfer: Transfer,
    pub(crate) replicas: Vec<ServerAddress>,
    /// What the replicas need to take the write.
    pub(crate) token: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FetchError {
    #[error("not found volume id {0}")]
    NoVolume(VolumeId),
    #[error("get remote client: {0}")]
    Client(RemoteError),
    #[error("read from remote: {0}")]
    Read(RemoteError),
    #[error(transparent)]
    TooLarge(#[from] NeedleTooLarge),
    #[error("local write needle: {0}")]
    Local(#[from] NodeError),
    #[error("the needle cannot be passed on: {0}")]
    Request(#[from] http::Error),
    #[error("remote write needle to {}: {}", .0.http(), .1)]
    Replica(ServerAddress, io::Error),
}

impl Node {
    /// Writes nothing unless the whole range has arrived. Returns the needle's checksum.
    pub(crate) async fn fetch(self: &Arc<Self>, order: FetchOrder) -> Result<Crc, FetchError> {
        let FetchOrder { id, storage, location, range, transfer, replicas, token } = order;
        self.store.volume(id.volume).map_err(|_| FetchError::NoVolume(id.volume))?;
        let object = self.mounts.object(storage, &location).await.map_err(FetchError::Client)?;
        let data = object.fetch(range, &transfer).await.map_err(FetchError::Read)?;

        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let needle =
            NewNeedle::new(id.needle, id.cookie, data, Meta { last_modified: Some(now), ..Meta::default() })?;
        let request_id = HeaderValue::from(fastrand::u64(..));
        let request =
            Forwarded { file: id.to_string(), token, sync: false, request_id }.write(&needle, "")?;
        let (node, checksum) = (self.clone(), needle.checksum());
        to_completion(async move {
            node.write(id.volume, needle, Durability::Written).await?;
            let sent =
                join_all(replicas.iter().map(|peer| send_to(&node.named_replicas, peer, &request))).await;
            let mut sent = replicas.into_iter().zip(sent);
            sent.try_for_each(|(peer, outcome)| outcome.map_err(|error| FetchError::Replica(peer, error)))?;
            Ok(checksum)
        })
        .await
    }
}
