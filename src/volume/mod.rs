//! One `.dat` and its `.idx`.
//!
//! Readers work on a [`Snapshot`] and never wait for a writer's I/O. All changes pass through the volume's one
//! [`Appender`]; holding its lock is how anything else keeps the files still.

mod append;
mod arrival;
mod census;
mod chain;
mod checkpoint;
mod compact;
mod error;
mod export;
mod files;
mod health;
mod history;
mod lost_rows;
mod marks;
mod mend;
mod offline;
mod open;
mod paging;
mod power_cut;
mod queue;
mod read;
mod recover;
mod scan;
mod scrub;
mod snapshot;
mod status;
mod superblock;
mod swap;
#[cfg(test)]
mod tests;
mod tier;
mod vacuum;
mod width;

use std::sync::Arc;

pub(crate) use append::{Durability, Written};
use arc_swap::ArcSwap;
pub(crate) use arrival::{Arrival, MAX_INFO_LEN};
pub(crate) use census::Census;
pub(crate) use checkpoint::Pace;
pub(crate) use error::{JobError, OpenError, ReadError, Tiered, WriteError};
pub(crate) use export::Exported;
pub(crate) use files::VolumeFiles;
pub(crate) use history::Records;
pub(crate) use marks::Access;
pub(crate) use mend::Located;
pub(crate) use offline::{FixError, Fixed, Offline, Progress, Survey};
pub(crate) use open::Blueprint;
use parking_lot::Mutex;
pub(crate) use read::{Alarm, Data, Healing, Needle, ReadOptions, Source};
pub(crate) use scrub::{Depth, Findings};
pub(crate) use status::{Age, Status};
pub(crate) use tier::TierError;

use self::{
    append::Appender,
    marks::Marks,
    queue::Queue,
    snapshot::{DatFile, Snapshot},
    vacuum::Vacuum,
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
    vacuum: Vacuum,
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

    /// The append time of the newest record, or 0 if none has one. It waits for an append that is under way.
    pub(crate) fn last_append_ns(&self) -> u64 {
        self.appender.lock().as_ref().map_or(0, |appender| appender.last_append_ns)
    }

    /// Makes every acknowledged change survive a power cut.
    pub(crate) fn sync(&self) -> disk::Result<()> {
        self.appender.lock().as_ref().map_or(Ok(()), Appender::sync)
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
