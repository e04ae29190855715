//! Moving a whole file to a back end and from it, several parts at once.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{
    Attribute, Attributes, MultipartId, PutPayload,
    aws::AmazonS3,
    multipart::{MultipartStore, PartId},
};

use super::{Backend, Object, Result, object::split};
use crate::{
    disk::{Disk, File, PIECE_LEN},
    format::RemoteFile,
};

/// Above S3's minimum, and little to hold in memory or to send again.
const MIN_PART_LEN: u64 = 8 << 20;
/// S3's limit.
const MAX_PARTS: u64 = 10_000;
const DEFAULT_LANES: u64 = 5;
const MAX_BYTES_IN_FLIGHT: u64 = 128 << 20;

/// How a transfer is to run, and how far it has got.
pub(crate) struct Transfer {
    /// How many parts move at once, if the caller cares.
    concurrency: Option<u64>,
    done: AtomicU64,
    total: AtomicU64,
}

impl Transfer {
    pub(crate) fn new(concurrency: i32) -> Self {
        let concurrency = u64::try_from(concurrency).ok().filter(|&lanes| lanes > 0);
        Self { concurrency, done: 0.into(), total: 0.into() }
    }

    /// In bytes, and in per cent.
    pub(crate) fn progress(&self) -> (u64, f32) {
        let done = self.done.load(Relaxed);
        (done, (done as f64 * 100.0 / self.total.load(Relaxed).max(1) as f64) as f32)
    }

    pub(super) fn lanes(&self, part_len: u64) -> usize {
        self.concurrency.unwrap_or(DEFAULT_LANES).min(MAX_BYTES_IN_FLIGHT / part_len).max(1) as usize
    }
}

fn part_len(file_len: u64) -> u64 {
    file_len.div_ceil(MAX_PARTS).next_multiple_of(MIN_PART_LEN).max(MIN_PART_LEN)
}

/// An object that nothing refers to yet. It is removed, or the parts of it that have arrived, unless it is kept.
pub(crate) struct NewObject {
    /// Lacks only the time.
    pub(crate) file: RemoteFile,
    store: Arc<AmazonS3>,
    object: Object,
    upload: MultipartId,
    kept: bool,
}

impl Backend {
    /// Copies the first `len` bytes of `dat` to a new object.
    pub(crate) async fn upload(&self, dat: &File, len: u64, transfer: &Transfer) -> Result<NewObject> {
        let (store, key) = (self.for_transfers.clone(), uuid::Uuid::new_v4().to_string());
        let object = self.object_to_transfer(&key)?;
        let failed = |error| object.failed(&error);
        let class = Attributes::from_iter([(Attribute::StorageClass, self.storage_class.clone())]);
        let upload = store.create_multipart_opts(&object.key, class.into()).await.map_err(failed)?;
        let file = RemoteFile {
            backend_type: self.kind.clone(),
            backend_id: self.id.clone(),
            key,
            file_size: len,
            extension: ".dat".into(),
            ..RemoteFile::default()
        };
        let new = NewObject { file, store, object: object.clone(), upload, kept: false };

        transfer.total.store(len, Relaxed);
        let parts = stream::iter(split(0..len, part_len(len)).enumerate())
            .map(|(number, range)| new.put_part(number, dat, range, transfer))
            .buffered(transfer.lanes(part_len(len)));
        let parts = parts.try_collect().await?;
        new.store.complete_multipart(&object.key, &new.upload, parts).await.map_err(failed)?;
        // The caller is about to delete the only other copy.
        object.require_len(object.len().await?, len)?;
        Ok(new)
    }

    /// Copies the object that `file` names into `target`, which is on `disk`.
    pub(crate) async fn download(
        &self,
        file: &RemoteFile,
        disk: &Disk,
        target: &File,
        transfer: &Transfer,
    ) -> Result<()> {
        let object = &self.object_to_transfer(&file.key)?;
        // Go lets a volume grow while it uploads it, so the object can be longer than its `.vif` says.
        let len = object.len().await?;
        object.require_len(len, file.file_size)?;
        transfer.total.store(len, Relaxed);

        let get_part = |range: Range<u64>| async move {
            let (mut offset, mut pieces) = (range.start, object.stream(range));
            while let Some(piece) = pieces.try_next().await? {
                let (target, piece_len) = (target.clone(), piece.len() as u64);
                disk.run(move || target.write(&[piece], offset)).await?;
                offset += piece_len;
                transfer.done.fetch_add(piece_len, Relaxed);
            }
            Ok(())
        };
        let parts = stream::iter(split(0..len, part_len(len))).map(Ok);
        parts.try_for_each_concurrent(transfer.lanes(MIN_PART_LEN), get_part).await
    }
}

impl NewObject {
    pub(crate) fn keep(mut self) {
        self.kept = true;
    }

    /// The request's signature covers a hash of the part, so the store refuses one that was damaged on the way.
    async fn put_part(
        &self,
        number: usize,
        dat: &File,
        range: Range<u64>,
        transfer: &Transfer,
    ) -> Result<PartId> {
        let mut pieces = Vec::new();
        for piece in split(range.clone(), PIECE_LEN as u64) {
            pieces.push(dat.read(piece.start, (piece.end - piece.start) as usize).await?);
        }
        let sent = self.store.put_part(&self.object.key, &self.upload, number, PutPayload::from_iter(pieces));
        let part = sent.await.map_err(|error| self.object.failed(&error))?;
        transfer.done.fetch_add(range.end - range.start, Relaxed);
        Ok(part)
    }
}

impl Drop for NewObject {
    fn drop(&mut self) {
        let (false, Ok(runtime)) = (self.kept, tokio::runtime::Handle::try_current()) else { return };
        let (store, object, upload) = (self.store.clone(), self.object.clone(), self.upload.clone());
        // An upload whose last answer was lost may be either an object or parts, so both are tried.
        runtime.spawn(async move {
            let aborted = match store.abort_multipart(&object.key, &upload).await {
                Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
                Err(error) => Err(object.failed(&error)),
            };
            match aborted.and(object.delete().await) {
                Ok(()) => tracing::info!("removed the unfinished {object}"),
                Err(error) => tracing::error!("cannot remove an unfinished upload: {error}"),
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_stay_within_the_limits_of_s3_and_of_memory() {
        for len in [8, 8 << 20, (8 << 20) + 8, 30 << 30, 80_000 << 20, (80_000 << 20) + 8, 5 << 40] {
            let parts: Vec<_> = split(0..len, part_len(len)).collect();
            assert!(parts.len() as u64 <= MAX_PARTS && parts.last().unwrap().end == len, "{len}");
        }
        let lanes = |concurrency, len| Transfer::new(concurrency).lanes(part_len(len));
        assert_eq!([0, -1, 1, 9, i32::MAX].map(|concurrency| lanes(concurrency, 30 << 30)), [5, 5, 1, 9, 16]);
        assert_eq!(lanes(0, 5 << 40), 1);
    }
}
