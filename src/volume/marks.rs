//! What an operator has said about a volume: whether it may change, and how it is replicated.

use super::{Appender, Volume, WriteError, tier::Direction};
use crate::{
    disk::Fault,
    format::{ReplicaPlacement, Superblock, VolumeInfo},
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
        let configured = info.replication.parse().ok().filter(|_| !info.replication.is_empty());
        let placement = configured.unwrap_or(superblock.placement);
        Self {
            marked,
            halted: false,
            guessed: false,
            fault: None,
            append_failed: false,
            tiered,
            moving: None,
            placement,
        }
    }

    pub(super) fn access(self) -> Access {
        match self.marked {
            _ if self.halted || self.moving == Some(Direction::Up) => Access::ReadOnly,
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
