//! What an operator has said about a volume: whether it may change, and how it is replicated.

use std::sync::Arc;

use super::{
    Appender, Doubt, Note, Snapshot, Volume, WriteError, load::Loaded, recovery::write_superblock,
    tier::Direction,
};
use crate::{
    disk::Fault,
    format::{ReplicaPlacement, Superblock, Ttl, VolumeInfo},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Writable,
    DeleteOnly,
    ReadOnly,
}

#[derive(Clone, Copy)]
pub(super) struct Marks {
    pub(super) marked: Access,
    /// The files could not be opened for writing, or are not as the appender left them. Nothing is appended
    /// until they have been loaded again.
    pub(super) halted: bool,
    /// Why the volume is out of service. It is halted too.
    pub(super) fault: Option<Fault>,
    /// The device has failed an append, and nobody has looked into that yet.
    pub(super) append_failed: bool,
    /// The superblock was lost, and no replica has yet been asked what it said.
    pub(super) guessed: bool,
    /// Why its files cannot be trusted. None of them changes until that is settled.
    pub(super) suspect: Option<Doubt>,
    /// The background verification has yet to come to an end.
    pub(super) verifying: bool,
    /// Whether the index is known to have been made for this `.dat`.
    pub(super) index_belongs: bool,
    /// There are files of a vacuum or a copy from before it was loaded.
    pub(super) has_leftovers: bool,
    pub(super) noted: Option<Note>,
    /// The length of the `.idx` when it was loaded.
    pub(super) loaded_idx_len: u64,
    pub(super) tiered: bool,
    pub(super) moving: Option<Direction>,
    pub(super) placement: ReplicaPlacement,
}

impl Marks {
    pub(super) fn stored(info: &VolumeInfo, superblock: Superblock) -> Self {
        let tiered = !info.files.is_empty();
        let marked = match (info.read_only, info.read_only_can_delete) {
            // Most volumes were marked read-only to be tiered, and filers must still be able to delete from them.
            _ if tiered => Access::DeleteOnly,
            (false, _) => Access::Writable,
            (true, true) => Access::DeleteOnly,
            (true, false) => Access::ReadOnly,
        };
        let placement = info.placement().unwrap_or(superblock.placement);
        Self {
            marked,
            halted: false,
            guessed: false,
            fault: None,
            append_failed: false,
            suspect: None,
            verifying: false,
            index_belongs: true,
            has_leftovers: false,
            noted: None,
            loaded_idx_len: 0,
            tiered,
            moving: None,
            placement,
        }
    }

    pub(super) fn take_on(&mut self, loaded: &Loaded, doubt: Option<Doubt>) {
        (self.halted, self.fault) = (loaded.halted, None);
        self.verifying = doubt.is_some() && (self.verifying || self.suspect.is_none());
        (self.suspect, self.index_belongs) = (doubt, loaded.index_belongs);
        (self.noted, self.loaded_idx_len) = (loaded.noted, loaded.appender.lengths().1);
        self.guessed |= loaded.guessed;
    }

    /// Whether the files take no change at all, whatever an operator has said.
    pub(super) fn is_frozen(self) -> bool {
        self.halted || self.suspect.is_some()
    }

    /// Whether the `.idx`, at this length, has entries that the note does not vouch for and should.
    pub(super) fn is_note_behind(self, idx_len: u64, entry_len: usize) -> bool {
        let vouched_for = self.noted.map_or(self.loaded_idx_len, |note| note.entries * entry_len as u64);
        idx_len != vouched_for && !self.tiered && !self.is_frozen()
    }

    pub(super) fn access(self) -> Access {
        match self.marked {
            _ if self.is_frozen() || self.moving == Some(Direction::Up) => Access::ReadOnly,
            Access::Writable if self.tiered => Access::DeleteOnly,
            marked => marked,
        }
    }
}

impl Volume {
    /// Once this returns, no change that the mark forbids is under way. With `persist`, it outlasts a restart.
    pub(crate) fn mark(&self, access: Access, persist: bool) -> Result<(), WriteError> {
        let mut appender = self.appender.lock();
        let appender = appender.as_mut().ok_or(WriteError::Closed(self.id()))?;
        if access != Access::ReadOnly && self.marks.lock().halted {
            self.reload_into(appender)?;
        }
        if let Some(doubt) = self.marks.lock().suspect.filter(|_| access != Access::ReadOnly) {
            return Err(WriteError::Suspect(self.id(), doubt));
        }
        if persist {
            self.update_info(|info| {
                info.read_only = access != Access::Writable;
                info.read_only_can_delete = access == Access::DeleteOnly;
            })?;
        }
        self.marks.lock().marked = access;
        Ok(())
    }

    pub(crate) fn set_placement(&self, placement: ReplicaPlacement) -> Result<(), WriteError> {
        let appender = self.appender.lock();
        appender.as_ref().ok_or(WriteError::Closed(self.id()))?;
        self.update_info(|info| info.replication = placement.to_string())?;
        self.marks.lock().placement = placement;
        Ok(())
    }

    /// Puts what another replica has in place of a guessed replication and TTL, or with `None` lets them stand.
    pub(crate) fn end_guess(&self, known: Option<(ReplicaPlacement, Ttl)>) -> Result<(), WriteError> {
        let mut appender = self.appender.lock();
        let appender = appender.as_mut().ok_or(WriteError::Closed(self.id()))?;
        if let Some((placement, ttl)) = known {
            let snapshot = Arc::clone(&appender.snapshot);
            let superblock = Superblock { placement, ttl, ..snapshot.superblock };
            if appender.idx.is_some() {
                write_superblock(snapshot.dat.local()?, superblock)?;
            }
            self.publish(appender, snapshot.over(snapshot.dat.clone(), superblock));
            self.marks.lock().placement = placement;
        }
        self.marks.lock().guessed = false;
        // A frozen volume's superblock has not been written, so its next load must ask again.
        if appender.idx.is_some() {
            self.files.disk().remove(&self.files.in_data_dir("guess"))?;
        }
        Ok(())
    }

    /// Ends all changes until a verification has settled the `doubt`, which is about the files of this `snapshot`.
    pub(super) fn suspect(&self, snapshot: &Arc<Snapshot>, doubt: Doubt) {
        let Ok(mut appender) = self.hold(snapshot) else { return };
        tracing::warn!("volume {} is suspect, and read-only while it is verified: {doubt}", self.id());
        if let Err(error) = appender.sync() {
            tracing::error!("{error}");
        }
        appender.idx = None;
        let mut marks = self.marks.lock();
        (marks.suspect, marks.verifying) = (Some(doubt), true);
        marks.index_belongs &= !doubt.is_of_whole_index();
        self.files.folder.suspicion.notify_one();
    }

    /// The verification has done what it can for now.
    pub(crate) fn end_verification(&self) {
        self.marks.lock().verifying = false;
    }

    /// Ends all appends until the files have been loaded again.
    pub(super) fn halt(&self, appender: &mut Appender) {
        appender.idx = None;
        self.marks.lock().halted = true;
    }

    /// The caller holds the appender's lock, which keeps two updates apart.
    pub(super) fn update_info(&self, change: impl FnOnce(&mut VolumeInfo)) -> Result<(), WriteError> {
        let snapshot = self.snapshot();
        Ok(self.files.update_info(snapshot.superblock.ttl, |info| {
            snapshot.describe(info);
            change(info);
        })?)
    }
}
