//! Moving a whole file to a back end and from it, several parts at once.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    Backend, Object, Result,
    aws::{Upload, part_len},
    backends::Driver,
    object::split,
};
use crate::{
    disk::{Disk, File},
    format::RemoteFile,
};

const DEFAULT_LANES: usize = 5;
const MAX_LANES: usize = 16;

/// How a transfer is to run, and how far it has got.
pub(crate) struct Transfer {
    /// How many parts move at once.
    lanes: usize,
    done: AtomicU64,
    total: AtomicU64,
}

impl Transfer {
    pub(crate) fn new(concurrency: i32) -> Self {
        let wanted = usize::try_from(concurrency).ok().filter(|&lanes| lanes > 0);
        Self { lanes: wanted.unwrap_or(DEFAULT_LANES).min(MAX_LANES), done: 0.into(), total: 0.into() }
    }

    /// In bytes, and in per cent.
    pub(crate) fn progress(&self) -> (u64, f32) {
        let done = self.done.load(Relaxed);
        (done, (done as f64 * 100.0 / self.total.load(Relaxed).max(1) as f64) as f32)
    }

    pub(super) fn lanes(&self) -> usize {
        self.lanes
    }

    pub(super) fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }
}

/// An object that nothing refers to yet. It is removed, or the parts of it that have arrived, unless it is kept.
pub(crate) struct NewObject {
    /// Lacks only the time.
    pub(crate) file: RemoteFile,
    object: Object,
    parts: Option<Upload>,
    kept: bool,
}

impl Backend {
    /// Copies the first `len` bytes of `dat` to a new object.
    pub(crate) async fn upload(&self, dat: &File, len: u64, transfer: &Transfer) -> Result<NewObject> {
        let uuid = uuid::Uuid::new_v4().to_string();
        let key = match &self.driver {
            Driver::S3(_) => uuid,
            Driver::Rclone(rclone) => rclone.key_for(&uuid)?,
        };
        let object = self.object_to_transfer(&key)?;
        let file = RemoteFile {
            backend_type: self.kind.clone(),
            backend_id: self.id.clone(),
            key,
            file_size: len,
            extension: ".dat".into(),
            ..RemoteFile::default()
        };
        let new = |parts| NewObject { file, object: object.clone(), parts, kept: false };

        transfer.total.store(len, Relaxed);
        let new = match &self.driver {
            Driver::S3(tier) => {
                let parts = Upload::start(tier, &object).await?;
                let new = new(Some(parts.clone()));
                parts.send(dat, len, transfer).await.map(|()| new)?
            }
            Driver::Rclone(rclone) => {
                let new = new(None);
                rclone.upload(&object, dat, len, transfer).await.map(|()| new)?
            }
        };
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
                transfer.advance(piece_len);
            }
            Ok(())
        };
        let parts = stream::iter(split(0..len, part_len(len))).map(Ok);
        parts.try_for_each_concurrent(transfer.lanes, get_part).await
    }
}

impl NewObject {
    pub(crate) fn keep(mut self) {
        self.kept = true;
    }
}

impl Drop for NewObject {
    fn drop(&mut self) {
        let (false, Ok(runtime)) = (self.kept, tokio::runtime::Handle::try_current()) else { return };
        let (object, parts) = (self.object.clone(), self.parts.take());
        // An upload whose last answer was lost may be either an object or parts, so both are tried.
        runtime.spawn(async move {
            let aborted = match parts {
                Some(parts) => parts.abort().await,
                None => Ok(()),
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
    fn a_caller_chooses_the_number_of_lanes_within_bounds() {
        assert_eq!(
            [0, -1, 1, 9, i32::MAX].map(|concurrency| Transfer::new(concurrency).lanes),
            [5, 5, 1, 9, 16]
        );
    }
}
