//! DELETE: a file on all its replicas, and before it the chunks that it lists.

use http::StatusCode;
use serde_json::json;

use super::body::Response;
use super::call::Call;
use super::read::Source;
use super::{Error, reply};
use crate::format::{FileId, NewNeedle};
use crate::node::{Manifest, NodeError, Reach};
use crate::security::Access;
use crate::store::StoreError;
use crate::volume::{ReadError, ReadOptions};

pub(super) async fn handle(call: &Call<'_>) -> Result<Response, Error> {
    let id = call.authorize(Access::Write)?;
    let node = &call.api.node;
    let reach = node.reach(id.volume, call.is_replica());
    let needle = match node.read(id, ReadOptions::default()).await {
        Ok(needle) => needle,
        Err(NodeError::Read(ReadError::WrongCookie)) => return Err(Error::WrongCookie),
        Err(NodeError::Read(ReadError::Damaged { .. })) => {
            return match Box::pin(node.tombstone_of_damaged(id)).await {
                Ok((tombstone, size)) => Box::pin(bury(call, id, reach, tombstone, size.into())).await,
                Err(NodeError::Read(ReadError::WrongCookie)) => Err(Error::WrongCookie),
                Err(error) => Err(error.into()),
            };
        }
        Err(NodeError::Read(ReadError::Deleted)) if reach == Reach::Everywhere => {
            // This may be the retry of a delete that a replica missed. Each checks the cookie for itself.
            node.delete_everywhere(id.volume, None, call.durability(), call.forwarded())
                .await
                .map_err(Error::Delete)?;
            return Err(Error::NothingToDelete);
        }
        Err(
            NodeError::Read(ReadError::NotFound | ReadError::Deleted)
            | NodeError::Store(StoreError::NotFound(_)),
        ) => {
            return Err(Error::NothingToDelete);
        }
        Err(error) => return Err(error.into()),
    };
    let tombstone = needle.tombstone(id.needle);
    let mut size = u64::from(needle.size);
    if needle.meta.chunk_manifest {
        let manifest = Source::from(needle.data).manifest(needle.meta.compressed).await?;
        size = manifest.size;
        // The server that took the client's request has seen to the chunks.
        if !call.is_replica() {
            delete_chunks(call, id, &manifest).await?;
        }
    }
    bury(call, id, reach, tombstone, size).await
}

async fn bury(
    call: &Call<'_>,
    id: FileId,
    reach: Reach,
    tombstone: NewNeedle,
    size: u64,
) -> Result<Response, Error> {
    let node = &call.api.node;
    match reach {
        Reach::Here => node.delete_here(id.volume, tombstone, call.durability()).await,
        Reach::Everywhere => {
            node.delete_everywhere(id.volume, Some(tombstone), call.durability(), call.forwarded()).await
        }
    }
    .map_err(Error::Delete)?;
    Ok(reply::json(StatusCode::ACCEPTED, &json!({ "size": size }), call.query))
}

/// A manifest can list any id. Where writes need a token, obeying it would let any uploader delete any file.
async fn delete_chunks(call: &Call<'_>, id: FileId, manifest: &Manifest) -> Result<(), Error> {
    if call.api.security.guard().requires(Access::Write) && !call.api.settings.trust_manifests {
        let chunks: Vec<_> = manifest.chunk_ids().collect();
        tracing::warn!("keeping the chunks of manifest {id}, since -trustManifests is off: {chunks:?}");
        return Ok(());
    }
    Ok(call.api.node.delete_chunks(manifest).await?)
}
