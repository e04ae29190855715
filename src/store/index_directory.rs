//! `-dir.idx`, which other servers on this machine may use too.
//!
//! Two replicas of a volume would write to one `.idx` there and ruin it, so the second is refused. Servers that hold
//! shards of one volume can share its `.ecx`, as they do under Go, but it must stay until the last has no use for it.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{StartError, StoreError, location};
use crate::{
    disk::{Disk, Marks},
    format::VolumeName,
};

/// The default is for a server without one, and refuses nothing.
#[derive(Default)]
pub(super) struct IndexDirectory {
    path: PathBuf,
    marks: Option<Marks>,
    used: Mutex<BTreeMap<(VolumeName, Index), Use>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Index {
    Plain,
    Encoded,
}

#[derive(Default)]
struct Use {
    reservations: Arc<()>,
    /// Tells whether it was taken again during a look for its files.
    times_taken: u64,
}

/// Keeps an index ours while its volume has no files yet to show for it.
pub(super) struct Reservation {
    _held: Option<Arc<()>>,
}

impl Index {
    fn file(self, name: &VolumeName) -> String {
        name.file(if self == Self::Plain { "idx" } else { "ecx" })
    }
}

impl IndexDirectory {
    /// Unlike a data directory it is created, since plain volumes can rebuild what it holds.
    pub(super) fn open(disk: &Disk, path: &Path) -> Result<Self, StartError> {
        let unusable = |cause| StartError::Folder { flag: "dir.idx", cause };
        if disk.create_dirs(path).map_err(unusable)? {
            tracing::warn!(
                "created -dir.idx {path:?}; if it should have been there, see that its disk is mounted"
            );
        }
        let listing = disk.list(path).map_err(unusable)?;
        let marks = Marks::open(path)
            .inspect_err(|error| {
                tracing::warn!("nothing keeps another server from using our indexes: {error}")
            })
            .ok();
        // A neighbour's half-written files may be its work in progress.
        if marks.as_ref().is_some_and(|marks| marks.is_marked_by_another("")) {
            tracing::info!("sharing {path:?} with another server, and with it the saved maintenance mode");
        } else {
            location::remove_staged(disk, path, &listing);
        }
        Ok(Self { path: path.to_owned(), marks, used: Mutex::default() })
    }

    /// Makes a plain volume's index ours, until [`IndexDirectory::release`] finds the volume gone.
    pub(super) fn reserve(&self, name: &VolumeName) -> Result<Reservation, StoreError> {
        let Some(marks) = &self.marks else { return Ok(Reservation { _held: None }) };
        let (mut used, key, file) = (self.used.lock(), (name.clone(), Index::Plain), Index::Plain.file(name));
        // Marked first, so that of two servers at once at most one succeeds.
        marks.mark(&file);
        if !used.contains_key(&key) && marks.is_marked_by_another(&file) {
            marks.unmark(&file);
            return Err(StoreError::IndexInUse(self.path.join(file)));
        }
        let entry = used.entry(key).or_default();
        entry.times_taken += 1;
        Ok(Reservation { _held: Some(entry.reservations.clone()) })
    }

    /// Tells the others that we have shards of this volume.
    pub(super) fn note_shards(&self, name: &VolumeName) {
        if let Some(marks) = &self.marks {
            let mut used = self.used.lock();
            marks.mark(&Index::Encoded.file(name));
            used.entry((name.clone(), Index::Encoded)).or_default().times_taken += 1;
        }
    }

    pub(super) fn has_shards_elsewhere(&self, name: &VolumeName) -> bool {
        self.marks.as_ref().is_some_and(|marks| marks.is_marked_by_another(&Index::Encoded.file(name)))
    }

    /// Gives up each index that is no longer needed. `is_needed` may wait for a disk.
    pub(super) fn release(&self, is_needed: impl Fn(&VolumeName, Index) -> bool) {
        let Some(marks) = &self.marks else { return };
        let idle: Vec<_> = (self.used.lock().iter())
            .filter(|(_, entry)| Arc::strong_count(&entry.reservations) == 1)
            .map(|(key, entry)| (key.clone(), Arc::downgrade(&entry.reservations), entry.times_taken))
            .collect();
        for (key, identity, times_taken) in
            idle.into_iter().filter(|((name, index), ..)| !is_needed(name, *index))
        {
            let mut used = self.used.lock();
            if identity.strong_count() > 0
                && used.get(&key).is_some_and(|entry| entry.times_taken == times_taken)
            {
                used.remove(&key);
                marks.unmark(&key.1.file(&key.0));
            }
        }
    }
}
