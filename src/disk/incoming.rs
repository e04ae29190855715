//! A file that arrives from the network, written by the disk's threads while the next piece is on its way.

use std::{
    path::PathBuf,
    sync::atomic::{AtomicU16, Ordering},
    time::SystemTime,
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};

use super::{Disk, File, Result, Staged};

const PRESENT: &str = "only a call that consumes the file takes it";

/// Nothing of it remains unless it is committed, and dropping it never waits for the disk.
pub(crate) struct Incoming {
    disk: Disk,
    staged: Option<Staged>,
    len: u64,
    writing: Option<BoxFuture<'static, Result<()>>>,
}

impl Disk {
    /// Starts a file that is to become `target`. Two transfers to one target do not disturb each other.
    pub(crate) async fn receive(&self, target: PathBuf) -> Result<Incoming> {
        static TRANSFERS: AtomicU16 = AtomicU16::new(0);
        let (disk, tag) = (self.clone(), format!(".{:x}", TRANSFERS.fetch_add(1, Ordering::Relaxed)));
        let staged = self.run(move || disk.stage_tagged(&target, &tag)).await?;
        Ok(Incoming { disk: self.clone(), staged: Some(staged), len: 0, writing: None })
    }
}

impl Incoming {
    pub(crate) fn file(&self) -> &File {
        self.staged.as_ref().expect(PRESENT).file()
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// Returns once the piece before is written, so a failure may show only at the next call.
    pub(crate) async fn append(&mut self, piece: Bytes) -> Result<()> {
        self.flush().await?;
        let (file, offset) = (self.file().clone(), self.len);
        self.len += piece.len() as u64;
        self.writing = Some(self.disk.run(move || file.write_behind(&piece, offset)).boxed());
        Ok(())
    }

    /// Ends the writing: the content is durable, and bears the time at which its original was `modified`.
    pub(crate) async fn finish(&mut self, modified: Option<SystemTime>) -> Result<()> {
        self.flush().await?;
        let file = self.file().clone();
        super::background(move || {
            if let Some(time) = modified {
                file.set_modified(time);
            }
            file.sync()
        })
        .await
    }

    /// For a finished file that is put in place together with others, by a blocking job.
    pub(crate) fn into_staged(mut self) -> Staged {
        self.staged.take().expect(PRESENT)
    }

    /// Puts a finished file in its place.
    pub(crate) async fn commit(self) -> Result<()> {
        let (disk, staged) = (self.disk.clone(), self.into_staged());
        disk.run(move || staged.commit()).await
    }

    /// Like dropping it, but the file is gone when this returns.
    pub(crate) async fn discard(self) {
        let (disk, staged) = (self.disk.clone(), self.into_staged());
        disk.run(move || drop(staged)).await;
    }

    async fn flush(&mut self) -> Result<()> {
        match self.writing.take() {
            Some(write) => write.await,
            None => Ok(()),
        }
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        // Removing gigabytes takes seconds.
        if let Some(staged) = self.staged.take() {
            drop(self.disk.run(move || drop(staged)));
        }
    }
}
