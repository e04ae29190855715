//! Reads and deletes the chunks that a manifest lists, wherever they are.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use http::StatusCode;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};

use super::manifest::Excerpt;
use super::{Manifest, Node, ProxyError};
use crate::cluster::{ClusterError, Peer, PeerRequest, PeerResponse};
use crate::config::ServerAddress;
use crate::format::{FileId, FileIdError};
use crate::proto::volume_server_pb::BatchDeleteRequest;
use crate::security::{Access, Security};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChunkError {
    #[error(transparent)]
    Id(#[from] FileIdError),
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error("chunk {0}: {1}")]
    Unreachable(FileId, ProxyError),
    #[error("chunk {0}: {1}")]
    Refused(FileId, StatusCode),
    #[error("chunk {0} is not of the size that its manifest states")]
    WrongSize(FileId),
    #[error("manifests are nested over the limit of {}", Manifest::MAX_DEPTH)]
    TooDeep,
    #[error("chunk delete {0}: {1}")]
    NotDeleted(String, String),
    #[error(transparent)]
    Request(#[from] http::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

type ChunkStream = BoxStream<'static, Result<Bytes, ChunkError>>;

/// The file that a manifest describes.
#[derive(Clone)]
pub(crate) struct Chunks {
    node: Arc<Node>,
    manifest: Arc<Manifest>,
    /// Signs read tokens for the chunks, if the manifest is trusted with that.
    authority: Option<Arc<Security>>,
    depth: usize,
}

impl Chunks {
    pub(crate) fn new(node: Arc<Node>, manifest: Manifest, authority: Option<Arc<Security>>) -> Self {
        Self { node, manifest: Arc::new(manifest), authority, depth: 1 }
    }

    pub(crate) fn len(&self) -> u64 {
        self.manifest.len()
    }

    /// Fetches one chunk at a time, as the stream is read.
    pub(crate) fn stream(&self, range: Range<u64>) -> ChunkStream {
        let chunks = self.clone();
        stream::iter(self.manifest.excerpts(range))
            .then(move |excerpt| chunks.clone().open(excerpt))
            .try_flatten()
            .boxed()
    }

    async fn open(self, Excerpt { fid, size, range }: Excerpt) -> Result<ChunkStream, ChunkError> {
        let id = fid.parse()?;
        let part = (range != (0..size)).then_some(&range);
        let response = self.fetch(id, part).await?;
        let (status, header, expected) = match part {
            Some(part) => (
                StatusCode::PARTIAL_CONTENT,
                CONTENT_RANGE,
                format!("bytes {}-{}/{size}", part.start, part.end - 1),
            ),
            None => (StatusCode::OK, CONTENT_LENGTH, size.to_string()),
        };
        if response.status == status && response.headers.get(header).is_some_and(|found| *found == expected) {
            return Ok(response.body.into_stream().err_into().boxed());
        }
        if !response.status.is_success() && response.status != StatusCode::RANGE_NOT_SATISFIABLE {
            return Err(ChunkError::Refused(id, response.status));
        }
        // Stored bytes of another length may be a manifest in their turn.
        let stored = self.fetch(id, None).await?.body.collect(Manifest::MAX_LEN).await;
        let nested =
            stored.ok().and_then(|json| Manifest::parse(&json).ok()).filter(|nested| nested.len() == size);
        let manifest = Arc::new(nested.ok_or(ChunkError::WrongSize(id))?);
        if self.depth == Manifest::MAX_DEPTH {
            return Err(ChunkError::TooDeep);
        }
        Ok(Self { manifest, depth: self.depth + 1, ..self }.stream(range))
    }

    async fn fetch(&self, id: FileId, part: Option<&Range<u64>>) -> Result<PeerResponse, ChunkError> {
        let token = self.authority.as_ref().and_then(|security| security.guard().mint(Access::Read, id));
        let mut request = PeerRequest::read(id, token, "")?;
        if let Some(part) = part {
            let range = format!("bytes={}-{}", part.start, part.end - 1);
            request.headers.insert(RANGE, range.try_into().map_err(http::Error::from)?);
        }
        self.node
            .ask_any_holder(id.volume, &request)
            .await
            .map_err(|error| ChunkError::Unreachable(id, error))
    }
}

impl Node {
    /// Deletes every chunk on all its replicas, or none if any of them cannot be placed.
    pub(crate) async fn delete_chunks(&self, manifest: &Manifest) -> Result<(), ChunkError> {
        let mut by_volume = HashMap::<_, Vec<FileId>>::new();
        for fid in manifest.chunk_ids() {
            let id: FileId = fid.parse()?;
            by_volume.entry(id.volume).or_default().push(id);
        }
        let mut by_server = HashMap::<_, Vec<FileId>>::new();
        for (volume, ids) in by_volume {
            // A server that has given the volume up would report its files as gone.
            self.masters.forget(volume);
            let holders = self.holders(volume).await?;
            if holders.is_empty() {
                return Err(ChunkError::NotDeleted(
                    ids[0].to_string(),
                    format!("volume id {volume} not found"),
                ));
            }
            holders.into_iter().for_each(|holder| by_server.entry(holder).or_default().extend(&ids));
        }
        try_join_all(by_server.iter().map(|(server, ids)| self.delete_batch(server, ids))).await.map(drop)
    }

    async fn delete_batch(&self, server: &ServerAddress, ids: &[FileId]) -> Result<(), ChunkError> {
        let request = BatchDeleteRequest {
            file_ids: ids.iter().map(FileId::to_string).collect(),
            skip_cookie_check: true,
        };
        let peer = Peer::shared(&self.dialer, server);
        let results = peer.call(|mut peer| async move { peer.batch_delete(request).await }).await?.results;
        let failed = results.into_iter().find(|result| !result.error.is_empty());
        failed.map_or(Ok(()), |result| Err(ChunkError::NotDeleted(result.file_id, result.error)))
    }
}
