//! One `.dat` and its `.idx`.
//!
//! Readers work on a [`Snapshot`] and never wait for a writer's I/O. All changes pass through the volume's one
//! [`Appender`]; holding its lock is how anything else keeps the files still.

mod append;
mod error;
mod export;
mod files;
mod marks;
mod open;
mod paging;
mod queue;
mod read;
mod recover;
mod scan;
mod snapshot;
mod status;
#[cfg(test)]
mod tests;
mod width;

use std::sync::Arc;

pub(crate) use append::{Durability, Written};
use arc_swap::ArcSwap;
pub(crate) use error::{OpenError, ReadError, Tiered, WriteError};
pub(crate) use export::Exported;
pub(crate) use files::VolumeFiles;
pub(crate) use marks::Access;
pub(crate) use open::Blueprint;
use parking_lot::Mutex;
pub(crate) use read::{Data, Needle, ReadOptions};
pub(crate) use status::{Age, Status};

use self::{
    append::Appender,
    marks::Marks,
    queue::Queue,
    snapshot::{DatFile, Snapshot},
};
use crate::{
    disk,
    format::{VolumeId, VolumeName},
};

pub(crate) struct Volume {
    files: VolumeFiles,
    snapshot: ArcSwap<Snapshot>,
    /// `None` once the volume is closed. Held across disk I/O, so only disk threads may take it.
    appender: Mutex<Option<Appender>>,
    queue: Mutex<Queue>,
    marks: Mutex<Marks>,
}

impl Volume {
    pub(crate) fn id(&self) -> VolumeId {
        self.files.name.id
    }

    pub(crate) fn name(&self) -> &VolumeName {
        &self.files.name
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Syncs the files and ends all changes. Reads that are under way finish.
    pub(crate) fn close(&self) -> disk::Result<()> {
        self.appender.lock().take().map_or(Ok(()), |appender| appender.sync())
    }

    /// Deletes the volume's files if it meets the `condition`, which no write can overtake, and says whether it did.
    pub(crate) fn destroy_if(
        &self,
        condition: impl FnOnce(&Status) -> bool,
        reason: &str,
    ) -> disk::Result<bool> {
        let mut appender = self.appender.lock();
        if !condition(&self.status()) {
            return Ok(false);
        }
        self.files.delete_data(reason)?;
        // From here on the volume is gone, whatever becomes of its other files.
        *appender = None;
        if let Err(error) = self.files.delete_rest(reason) {
            tracing::warn!("volume {} is deleted, but left a file: {error}", self.id());
        }
        Ok(true)
    }
}
