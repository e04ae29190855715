//! A volume's figures at one moment, and what follows from them.

use std::time::SystemTime;

use super::{
    Access, Age, Doubt, JobError, Volume,
    age::{self, NewestWrite},
};
use crate::{
    disk::Fault,
    format::{OffsetWidth, ReplicaPlacement, Superblock},
    index::Totals,
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Status {
    /// With the replica placement in force, which the `.vif` may have overridden.
    pub(crate) superblock: Superblock,
    pub(crate) width: OffsetWidth,
    pub(crate) dat_len: u64,
    pub(crate) idx_len: u64,
    pub(crate) totals: Totals,
    /// The memory that paging the index out would free.
    pub(crate) index_bytes: usize,
    pub(crate) modified_at: SystemTime,
    pub(crate) written: NewestWrite,
    pub(crate) access: Access,
    /// Read-only because of what its files do, and not because someone said so.
    pub(crate) halted: bool,
    /// Why it is out of service, apart from the state of its whole folder.
    pub(crate) fault: Option<Fault>,
    pub(crate) low_on_space: bool,
    /// The `.dat` is in a remote tier, and there may be none in the folder.
    pub(crate) tiered: bool,
    /// The tier has not been reached since the volume was loaded, so only the superblock's version is known.
    pub(crate) detached: bool,
    /// The superblock was lost, and its replication and TTL are not yet confirmed.
    pub(crate) guessed: bool,
    /// Why it is read-only until a proof or an operator settles what its files should be.
    pub(crate) suspect: Option<Doubt>,
    pub(crate) verifying: bool,
    pub(crate) has_leftovers: bool,
    /// It has changes that no note shows as synced.
    pub(crate) is_note_behind: bool,
    pub(crate) has_note: bool,
}

impl Status {
    pub(crate) fn is_read_only(&self) -> bool {
        self.access != Access::Writable || self.low_on_space
    }

    pub(crate) fn modified_at_second(&self) -> i64 {
        self.modified_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
    }

    /// Whether nothing has been written since the volume was created or vacuumed.
    pub(crate) fn is_empty(&self) -> bool {
        self.dat_len <= self.superblock.end() && self.suspect.is_none()
    }

    /// Whether the volume has had needles, and all are deleted.
    pub(crate) fn is_all_garbage(&self) -> bool {
        self.totals.files > 0 && self.totals.files == self.totals.deleted && self.suspect.is_none()
    }

    /// An empty volume never expires: the master has just made it, or is about to fill it. Nor does one whose `.idx`
    /// may lack its newest writes.
    pub(crate) fn age(&self, now: SystemTime) -> Age {
        if self.is_empty() || self.halted || self.suspect.is_some() {
            Age::Alive
        } else {
            self.written.age(self.superblock.ttl, now)
        }
    }
}

impl Volume {
    /// Never waits for the disk.
    pub(crate) fn status(&self) -> Status {
        let (snapshot, marks) = (self.snapshot.load(), *self.marks.lock());
        let contents = snapshot.contents.read();
        Status {
            superblock: Superblock { placement: marks.placement, ..snapshot.superblock },
            width: snapshot.width,
            dat_len: contents.dat_len,
            idx_len: contents.idx_len,
            totals: contents.index.totals(),
            index_bytes: contents.index.resident_bytes(),
            modified_at: contents.modified_at,
            written: contents.written,
            access: marks.access(),
            halted: marks.halted,
            fault: marks.fault,
            low_on_space: self.files.folder.is_low_on_space(),
            tiered: snapshot.dat.local().is_err(),
            guessed: marks.guessed,
            suspect: marks.suspect,
            verifying: marks.verifying,
            has_leftovers: marks.has_leftovers,
            is_note_behind: marks.is_note_behind(contents.idx_len, snapshot.width.row_len()),
            has_note: marks.noted.is_some(),
            detached: snapshot.is_detached(),
        }
    }

    /// Reads whatever it takes to end an [`Age::Unknown`].
    pub(crate) fn confirm_age(&self) -> Result<(), JobError> {
        age::confirm(&self.checkpoint()?)
    }

    pub(crate) fn placement(&self) -> ReplicaPlacement {
        self.marks.lock().placement
    }
}
