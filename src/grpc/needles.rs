//! RPCs on single needles.

use futures_util::{StreamExt, stream};
use http::StatusCode;
use tonic::Status;

use super::Result;
use crate::{
    format::{Cookie, Crc, Feature, FileId, NeedleId, NewNeedle, VolumeId},
    node::{Node, NodeError},
    proto::volume_server_pb::*,
    store::StoreError,
    volume::{Durability, ReadError, ReadOptions},
};

/// Deletes that are under way together share their writes. Each may hold a needle that it read for the cookie.
const DELETES_AT_ONCE: usize = 32;

pub(super) async fn status(
    node: &Node,
    request: VolumeNeedleStatusRequest,
) -> Result<VolumeNeedleStatusResponse> {
    let (volume, id) = (VolumeId(request.volume_id), NeedleId(request.needle_id));
    let needle =
        node.read_needle(volume, id, None, ReadOptions::default()).await.map_err(|error| match error {
            // An older `fs.verify` looks for "not found" at the very end.
            NodeError::Read(ReadError::NotFound) if node.compat().allows(Feature::NeedleNotFoundCode) => {
                Status::not_found(format!("needle not found {}", id.0))
            }
            NodeError::Store(StoreError::NotFound(_)) => {
                Status::unknown(format!("volume not found {volume}"))
            }
            other => other.into(),
        })?;
    Ok(VolumeNeedleStatusResponse {
        needle_id: needle.id.0,
        cookie: needle.cookie.0,
        size: needle.size,
        last_modified: needle.meta.last_modified.unwrap_or(0),
        crc: needle.checksum.legacy().0,
        ttl: needle.meta.ttl.unwrap_or_default().to_string(),
    })
}

pub(super) async fn batch_delete(node: &Node, request: BatchDeleteRequest) -> Result<BatchDeleteResponse> {
    let check_cookie = !request.skip_cookie_check;
    let delete = |file_id: String| async move {
        let (status, size, error) = match delete_one(node, &file_id, check_cookie).await {
            Ok(size @ 1..) => (StatusCode::ACCEPTED, size, String::new()),
            Ok(0) => (StatusCode::NOT_MODIFIED, 0, String::new()),
            Err((status, error)) => (status, 0, error),
        };
        DeleteResult { file_id, status: status.as_u16().into(), error, size, version: 0 }
    };
    let results = stream::iter(request.file_ids).map(delete).buffered(DELETES_AT_ONCE).collect().await;
    Ok(BatchDeleteResponse { results })
}

/// Returns the size that was freed. Each result is reported in HTTP's terms.
async fn delete_one(
    node: &Node,
    file_id: &str,
    check_cookie: bool,
) -> std::result::Result<u32, (StatusCode, String)> {
    let id = file_id.parse::<FileId>().map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    let tombstone = if check_cookie {
        let found = match node.read(id, ReadOptions::default()).await {
            Ok(needle) if needle.meta.chunk_manifest => {
                return Err((
                    StatusCode::NOT_ACCEPTABLE,
                    "ChunkManifest: not allowed in batch delete mode.".into(),
                ));
            }
            Err(NodeError::Read(ReadError::Damaged { .. })) => {
                node.tombstone_of_damaged(id).await.map(|(tombstone, _)| tombstone)
            }
            outcome => outcome.map(|needle| needle.tombstone(id.needle)),
        };
        match found {
            Ok(tombstone) => tombstone,
            Err(NodeError::Read(ReadError::WrongCookie)) => {
                return Err((StatusCode::BAD_REQUEST, "File Random Cookie does not match.".into()));
            }
            Err(
                error @ (NodeError::Read(ReadError::NotFound | ReadError::Deleted) | NodeError::Store(_)),
            ) => return Err((StatusCode::NOT_FOUND, error.to_string())),
            // The needle may well be there, and a caller takes 404 for "deleted".
            Err(error) => return Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
        }
    } else {
        NewNeedle::tombstone(id.needle, Cookie(0), Crc(0))
    };
    match node.delete(id.volume, tombstone, Durability::Written).await {
        // Another delete came between the read and this one, perhaps from the same batch.
        Ok(None) if check_cookie => Err((StatusCode::NOT_FOUND, ReadError::Deleted.to_string())),
        Ok(size) => Ok(size.unwrap_or(0)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    }
}
