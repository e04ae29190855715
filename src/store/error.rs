use std::path::PathBuf;

use super::TransferError;
use crate::{
    disk, erasure,
    format::{Collection, VolumeId},
    volume::{JobError, OpenError, WriteError},
};

/// The master and the shell search these for "not found", "already exists", "not empty" and "No more free space".
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("volume {0} not found")]
    NotFound(VolumeId),
    #[error("volume {0} not found on disk")]
    NotOnDisk(VolumeId),
    #[error("Volume Id {0} already exists!")]
    Exists(VolumeId),
    #[error("No more free space left")]
    NoRoom,
    /// `volume.balance` tries another target when it finds these words.
    #[error("no space left for disk type {0}")]
    NoSpace(String),
    #[error("DeleteVolume {0}: volume not empty")]
    NotEmpty(VolumeId),
    #[error("cannot load volume {0}: {1}")]
    Open(VolumeId, OpenError),
    #[error("the index {0:?} belongs to another server's replica; give each server a -dir.idx of its own")]
    IndexInUse(PathBuf),
    #[error("ec volume {0} not found")]
    NoShards(VolumeId),
    #[error("ec volume {0}: {1}")]
    Shards(VolumeId, erasure::Error),
    #[error("existing collection:{existing} unexpected input: {asked}")]
    OtherCollection { existing: Collection, asked: Collection },
    #[error("staged volume {0}: no .{1}.copying found on a disk of that type")]
    NotStaged(VolumeId, &'static str),
    #[error("version mismatch for VolumeServerState (got {stored}, want {sent})")]
    StateVersion { stored: u32, sent: u32 },
    #[error(transparent)]
    Transfer(#[from] TransferError),
    #[error(transparent)]
    Job(#[from] JobError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("the folder {0:?} is in use by another server, or is named twice")]
    InUse(PathBuf),
    #[error("unusable -{flag}: {cause}")]
    Folder { flag: &'static str, cause: disk::Error },
}
