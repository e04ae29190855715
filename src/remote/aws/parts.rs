//! Uploading a file to S3 in parts, each streamed from the disk, so that their length costs no memory.
//!
//! `object_store` starts and ends the upload. It sends only parts that are in memory, so these requests are our own.

use std::{ops::Range, sync::Arc, time::Duration};

use aws_lc_rs::digest::{Context, Digest, SHA256};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Request, StatusCode, header::ETAG};
use object_store::{
    Attribute, Attributes, MultipartId,
    aws::AwsAuthorizer,
    client::{HttpErrorKind, HttpRequestBody},
    multipart::{MultipartStore, PartId},
    path::Path,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::Tier;
use crate::{
    disk::{self, File, PIECE_LEN},
    remote::{Object, RemoteError, Result, Transfer, object::split, root_cause, transport::long_retries},
};

/// Above S3's minimum, and little to send again.
const MIN_PART_LEN: u64 = 8 << 20;
/// Go sends no more, and some stores take no more.
const MAX_PARTS: u64 = 1000;
/// AWS takes no longer part, and up to 10,000 of them.
const AWS_MAX_PART_LEN: u64 = 5 << 30;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(in crate::remote) fn part_len(file_len: u64) -> u64 {
    file_len.div_ceil(MAX_PARTS).next_multiple_of(MIN_PART_LEN).max(MIN_PART_LEN)
}

/// What to try if a store has not taken a single part of the usual length.
fn shorter_part_len(file_len: u64) -> Option<u64> {
    (part_len(file_len) > AWS_MAX_PART_LEN).then_some(AWS_MAX_PART_LEN)
}

#[derive(Clone)]
pub(in crate::remote) struct Upload {
    tier: Arc<Tier>,
    object: Object,
    key: Path,
    id: MultipartId,
}

enum Failure {
    Passing(String),
    Lasting(String),
}

impl Upload {
    pub(in crate::remote) async fn start(tier: &Arc<Tier>, object: &Object) -> Result<Self> {
        let class = Attributes::from_iter([(Attribute::StorageClass, tier.storage_class.clone())]);
        let key = object.key.clone();
        let id = tier.store.create_multipart_opts(&key, class.into()).await;
        Ok(Self {
            tier: tier.clone(),
            object: object.clone(),
            key,
            id: id.map_err(|error| object.failed(&error))?,
        })
    }

    /// Sends the first `len` bytes of `dat`, and has the store join them.
    pub(in crate::remote) async fn send(&self, dat: &File, len: u64, transfer: &Transfer) -> Result<()> {
        let send_parts = |part_len| {
            let parts = stream::iter(split(0..len, part_len).zip(1..));
            let parts = parts.map(|(range, number)| self.put_part(number, dat, range, transfer));
            parts.buffered(transfer.lanes()).try_collect()
        };
        let parts = match (send_parts(part_len(len)).await, shorter_part_len(len)) {
            (Err(RemoteError::Request { .. }), Some(shorter)) if transfer.progress().0 == 0 => {
                send_parts(shorter).await?
            }
            (parts, _) => parts?,
        };
        let joined = self.tier.store.complete_multipart(&self.key, &self.id, parts).await;
        joined.map(drop).map_err(|error| self.object.failed(&error))
    }

    pub(in crate::remote) async fn abort(&self) -> Result<()> {
        match self.tier.store.abort_multipart(&self.key, &self.id).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.object.failed(&error)),
        }
    }

    async fn put_part(
        &self,
        number: u32,
        dat: &File,
        range: Range<u64>,
        transfer: &Transfer,
    ) -> Result<PartId> {
        let (digest, retries) = (digest_of(dat, range.clone()).await?, long_retries());
        let (mut tries_left, mut pause): (_, Duration) = (retries.max_retries, retries.backoff.init_backoff);
        loop {
            match self.try_part(number, dat, range.clone(), &digest).await {
                Ok(content_id) => {
                    transfer.advance(range.end - range.start);
                    return Ok(PartId { content_id });
                }
                Err(Failure::Passing(_)) if tries_left > 0 => tokio::time::sleep(pause).await,
                Err(Failure::Passing(cause) | Failure::Lasting(cause)) => {
                    return Err(self.object.failure(cause));
                }
            }
            (tries_left, pause) = (tries_left - 1, retries.backoff.max_backoff.min(3 * pause));
        }
    }

    /// Returns the part's ETag. The signature covers its `digest`, so the store refuses one that was damaged on the way.
    async fn try_part(
        &self,
        number: u32,
        dat: &File,
        range: Range<u64>,
        digest: &Digest,
    ) -> std::result::Result<String, Failure> {
        let Tier { store, bucket_url, region, transport, .. } = &*self.tier;
        let lasting = |error: &(dyn std::error::Error + 'static)| Failure::Lasting(root_cause(error));
        let id = utf8_percent_encode(&self.id, RESERVED);
        let request = Request::put(format!("{bucket_url}/{}?partNumber={number}&uploadId={id}", self.key));
        let mut request = request.body(HttpRequestBody::empty()).map_err(|error| lasting(&error))?;
        let keys = store.credentials().get_credential().await;
        let keys = keys.map_err(|error| Failure::Passing(root_cause(&error)))?;
        let signer = AwsAuthorizer::new(&keys, "s3", region);
        signer.try_authorize(&mut request, Some(digest.as_ref())).map_err(|error| lasting(&error))?;

        let (len, dat) = (range.end - range.start, dat.clone());
        let pieces = stream::iter(split(range, PIECE_LEN as u64)).then(move |piece| {
            let dat = dat.clone();
            async move { dat.read(piece.start, (piece.end - piece.start) as usize).await }
        });
        let answer =
            transport.send_stream(request, len, pieces.boxed()).await.map_err(|error| {
                match error.kind() {
                    HttpErrorKind::Unknown => lasting(&error),
                    _ => Failure::Passing(root_cause(&error)),
                }
            })?;
        let (head, body) = answer.into_parts();
        let text = body.bytes().await.unwrap_or_default();
        let cause = format!("{}: {}", head.status, String::from_utf8_lossy(&text));
        match head.headers.get(ETAG).and_then(|tag| tag.to_str().ok()) {
            Some(tag) if head.status.is_success() => Ok(tag.to_owned()),
            _ if head.status.is_server_error() || text == "RequestTimeout" => Err(Failure::Passing(cause)),
            _ if matches!(head.status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT) => {
                Err(Failure::Passing(cause))
            }
            _ => Err(Failure::Lasting(cause)),
        }
    }
}

/// In short jobs, so that it ends soon when the upload is dropped.
async fn digest_of(dat: &File, range: Range<u64>) -> disk::Result<Digest> {
    let mut hasher = Context::new(&SHA256);
    for stretch in split(range, MIN_PART_LEN) {
        let dat = dat.clone();
        let hash = move || {
            dat.for_each_piece(stretch, |piece| {
                hasher.update(piece);
                Ok(())
            })?;
            Ok(hasher)
        };
        hasher = disk::background(hash).await?;
    }
    Ok(hasher.finish())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_volume_takes_more_than_a_thousand_parts_unless_the_store_refuses_their_length() {
        let count = |len, part_len| split(0..len, part_len).count() as u64;
        for len in [8, 8 << 20, (8 << 20) + 8, 8000 << 20, (8000 << 20) + 8, 30 << 30, 5000 << 30, 8 << 40] {
            assert!(count(len, part_len(len)) <= MAX_PARTS, "{len}");
        }
        assert_eq!([30 << 30, 5000 << 30].map(shorter_part_len), [None, None]);
        assert_eq!(count(8 << 40, shorter_part_len(8 << 40).unwrap()), 1639);
    }
}
