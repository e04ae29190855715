//! What encoding and decoding need of a plain volume.

use tokio_util::sync::CancellationToken;

use super::{
    Durability, JobError, Status, Volume, WriteError,
    append::{Change, Kind},
    audit::Audit,
    checkpoint::{Checkpoint, Pace},
};
use crate::{
    disk::File,
    format::{Cookie, Crc, NeedleId, NewNeedle, OffsetWidth, Row, Superblock},
};

/// A volume at one moment. It stays true of its `dat`, whatever is appended or vacuumed later, and
/// through a power cut.
pub(crate) struct Census {
    pub(crate) dat: File,
    pub(crate) dat_len: u64,
    pub(crate) superblock: Superblock,
    pub(crate) width: OffsetWidth,
    /// The last row for each id, deletes included, sorted by id.
    pub(crate) rows: Vec<Row>,
}

impl Volume {
    /// Compares the whole index with the `.dat`, before a step that cannot be undone relies on it.
    pub(super) fn audit(&self, pace: Pace) -> Result<(), JobError> {
        self.refuse_if_suspect()?;
        let checkpoint = self.checkpoint()?;
        Audit::all(self, &checkpoint, pace).and_then(|()| super::age::confirm(&checkpoint))
    }

    /// Shards are read by their index alone, so its offsets must not have wrapped around.
    pub(crate) fn audit_for_encoding(&self, cancel: &CancellationToken) -> Result<(), JobError> {
        match self.status() {
            Status { dat_len, width, .. } if dat_len > width.max_volume_len() => {
                Err(JobError::TooLarge(width))
            }
            _ => self.audit(&mut |_| if cancel.is_cancelled() { Err(JobError::Cancelled) } else { Ok(()) }),
        }
    }

    pub(crate) fn census(&self) -> Result<Census, JobError> {
        self.refuse_if_suspect()?;
        let checkpoint = self.checkpoint()?;
        let Checkpoint { snapshot, acknowledged, found, .. } = &checkpoint;
        if found.dat < acknowledged.dat || found.idx < acknowledged.idx {
            return Err(JobError::Overtaken);
        }
        // Or a power cut could leave the volume older than the shards made of it, and it would pass for newer.
        self.sync()?;
        let (dat, dat_len, width) = (snapshot.dat.local()?.clone(), acknowledged.dat, snapshot.width);
        let mut rows = checkpoint.entries()?.read(0..checkpoint.row_count())?;
        rows.sort_by_key(|row| row.id);
        rows.dedup_by(|later, kept| (later.id == kept.id).then(|| *kept = *later).is_some());
        Ok(Census { dat, dat_len, superblock: snapshot.superblock, width, rows })
    }

    /// Repeats deletes that the volume's shards have taken. The read-only mark of an encode under way does not
    /// stop them, since they would be undone if the encode were given up.
    pub(crate) fn follow_deletes(&self, ids: impl IntoIterator<Item = NeedleId>) -> Result<(), WriteError> {
        let change = |id| Change {
            kind: Kind::FollowDelete,
            needle: NewNeedle::tombstone(id, Cookie(0), Crc(0)),
            durability: Durability::Synced,
        };
        let mut changes: Vec<_> = ids.into_iter().map(change).collect();
        self.apply(&mut changes).into_iter().try_for_each(|outcome| outcome.map(drop))
    }
}
