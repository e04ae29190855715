//! One `.dat` and its `.idx`.
//!
//! Readers work on a [`Snapshot`] and never wait for a writer's I/O. All changes pass through the volume's one
//! [`Appender`]; holding its lock is how anything else keeps the files still.

mod age;
mod append;
mod arrival;
mod audit;
mod census;
mod checkpoint;
mod compact;
mod dat;
mod error;
mod export;
mod files;
mod health;
mod history;
mod load;
mod marks;
mod mend;
mod offline;
mod open;
mod paging;
mod queue;
mod read;
mod recovery;
mod scrub;
mod snapshot;
mod status;
mod swap;
mod synced;
#[cfg(test)]
mod tests;
mod tier;
mod vacuum;
mod verification;

use std::sync::Arc;

pub(crate) use age::Age;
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
pub(crate) use offline::{FixError, Fixed, Forecast, Offline, Survey};
pub(crate) use open::Blueprint;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
pub(crate) use read::{Alarm, Data, Healing, Needle, ReadOptions, Source};
pub(crate) use recovery::{Doubt, Progress, Replicas, Verdict};
pub(crate) use scrub::{Depth, Findings};
pub(crate) use status::Status;
pub(crate) use tier::TierError;
pub(crate) use verification::{Witnesses, clear_leftovers, verify};

use self::{
    append::Appender,
    marks::Marks,
    queue::Queue,
    snapshot::{DatFile, Snapshot},
    synced::Note,
    vacuum::Vacuum,
};
use crate::{
    disk::{self, Open},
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

    /// Syncs the changes so far, and notes durably that they are. Appends go on meanwhile.
    pub(crate) fn note_synced(&self) -> Result<(), JobError> {
        let (disk, snapshot) = (self.files.disk(), self.snapshot());
        // The system reports a failed write-back once for each descriptor, and a client's sync must not miss it.
        let (files, note) = {
            let appender = self.hold(&snapshot)?;
            let Some(note) = appender.note_if_synced(&self.marks.lock()) else { return Ok(()) };
            let paths = [self.files.in_data_dir("dat"), self.files.idx_path()?];
            (paths.iter().map(|path| disk.open(path, Open::Update)).collect::<disk::Result<Vec<_>>>()?, note)
        };
        files.iter().try_for_each(disk::File::sync).inspect_err(|error| {
            self.marks.lock().append_failed |= error.is_device_failure();
        })?;
        let is_first = self.marks.lock().noted.is_none();
        let file = self.write_note(&*self.hold(&snapshot)?, note)?;
        file.sync()?;
        if is_first {
            disk.sync_dir(&self.files.folder.data_dir)?;
        }
        Ok(())
    }

    /// Whatever a sync for a client has added to the note meanwhile stays in it.
    fn write_note(
        &self,
        Appender { snapshot, .. }: &Appender,
        mut note: Note,
    ) -> Result<disk::File, JobError> {
        note.dat_len = note.dat_len.max(self.marks.lock().noted.map_or(0, |noted| noted.dat_len));
        let dat = dat::Dat::new(snapshot.dat.local()?.clone(), note.dat_len, snapshot.superblock);
        let file = note.write(&self.files, &dat)?;
        self.marks.lock().noted = Some(note);
        Ok(file)
    }

    /// Keeps the files still, provided that they are still those of this `snapshot`.
    fn hold(&self, snapshot: &Arc<Snapshot>) -> Result<MappedMutexGuard<'_, Appender>, JobError> {
        let appender = MutexGuard::try_map(self.appender.lock(), Option::as_mut);
        let appender = appender.map_err(|_| JobError::Closed(self.id()))?;
        if Arc::ptr_eq(&appender.snapshot, snapshot) { Ok(appender) } else { Err(JobError::Overtaken) }
    }

    /// Syncs the files and ends all changes. Reads that are under way finish.
    pub(crate) fn close(&self) -> disk::Result<()> {
        let mut slot = self.appender.lock();
        let Some(appender) = slot.take() else { return Ok(()) };
        appender.sync()?;
        let note = appender.note_if_synced(&self.marks.lock());
        if let Some(Err(error)) = note.map(|note| self.write_note(&appender, note)) {
            tracing::warn!("{error}");
        }
        Ok(())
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
