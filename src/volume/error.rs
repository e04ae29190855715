//! What can go wrong with a volume. Go's filer, shell and workers search errors for phrases such as
//! "not found", "already deleted" and "is read only", so those stay in the messages.

use super::Doubt;
use crate::{
    disk,
    format::{Cookie, OffsetWidth, SuperblockError, VolumeId, needle::Damage},
    remote::RemoteError,
};

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the volume's .dat is in a remote tier")]
pub(crate) struct Tiered;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ReadError {
    /// The needle was never written here, or its TTL has run out.
    #[error("not found")]
    NotFound,
    #[error("already deleted")]
    Deleted,
    #[error("the cookie does not match")]
    WrongCookie,
    #[error("damaged needle at offset {offset}: {damage}")]
    Damaged { offset: u64, damage: Damage },
    /// Too few of an encoded volume's shards can be reached.
    #[error("{0}")]
    Unavailable(String),
    #[error("the volume is tiered, and its storage back end has not answered yet")]
    Detached,
    #[error(transparent)]
    Remote(#[from] RemoteError),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error("volume {0} is read only")]
    ReadOnly(VolumeId),
    #[error("volume {0} is read only, because it is suspect: {1}")]
    Suspect(VolumeId, Doubt),
    #[error("volume {0} is closed")]
    Closed(VolumeId),
    #[error("mismatching cookie {:x}", .0.0)]
    WrongCookie(Cookie),
    #[error("volume size limit {} exceeded: {} offsets address no more", .0.max_volume_len(), .0)]
    Full(OffsetWidth),
    #[error("reading existing needle: {0}")]
    Existing(Damage),
    #[error(transparent)]
    Tiered(#[from] Tiered),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("it has no .dat file")]
    NoData,
    #[error("its .dat is too short to have a superblock")]
    NoSuperblock,
    #[error("its .dat is in a remote tier, and it has no .idx")]
    NoIndex,
    #[error(transparent)]
    Superblock(#[from] SuperblockError),
    #[error(
        "cannot tell whether its .idx has 4-byte or 5-byte offsets: no row matches the .dat, and no .vif says"
    )]
    UnknownWidth,
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

/// Why a vacuum, a scrub or a copy could not be carried out.
#[derive(Debug, thiserror::Error)]
pub(crate) enum JobError {
    #[error("volume {0} was unmounted or deleted")]
    Closed(VolumeId),
    #[error("volume {0} is read only, because its files cannot be written")]
    Halted(VolumeId),
    #[error("volume {0} is read only, because it is suspect: {1}")]
    Suspect(VolumeId, Doubt),
    #[error("a replica cannot help: {0}")]
    Replica(String),
    #[error("volume {0} is already being compacted")]
    Busy(VolumeId),
    #[error("volume {0} has no finished compaction to commit")]
    NotCompacted(VolumeId),
    #[error("insufficient free space for compaction: it needs {needed} bytes, and {free} are free")]
    NoSpace { needed: u64, free: u64 },
    #[error("the job was called off")]
    Cancelled,
    #[error("the volume's files were replaced or removed meanwhile")]
    Overtaken,
    #[error("the .idx no longer lists {0} live needles; mount the volume again to mend it")]
    Incomplete(u64),
    #[error("the volume is too large for {0} offsets")]
    TooLarge(OffsetWidth),
    #[error("the source's .vif does not parse")]
    BadInfo,
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Tiered(#[from] Tiered),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}
