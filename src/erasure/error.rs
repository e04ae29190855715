//! What can go wrong with a volume's shards. Go's shell searches these for "has no live entries", "missing shard"
//! and "not enough shards".

use super::sums::BadSums;
use crate::{
    disk,
    format::{NeedleId, OffsetWidth, ShardId, ShardSet, needle::Damage},
};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("no .ecx index found on any local disk")]
    NoIndex,
    #[error("the source's .ecx is 0 bytes")]
    EmptyIndex,
    #[error("the source's .ecx is damaged too, or is of another encode")]
    UnfitIndex,
    #[error("a shard of the source has {len} bytes, not {expected}")]
    ShortShard { len: u64, expected: u64 },
    #[error("the .ecx puts needle {0} outside the shards")]
    BadRow(NeedleId),
    #[error("its .ecx has offsets that do not fit this server's {0} ones")]
    TooWide(OffsetWidth),
    #[error("its .vif and its .ecsum name different layouts")]
    Contradiction,
    #[error("shards {0} not found on disk, or not complete")]
    Absent(ShardSet),
    #[error("missing shard {0}")]
    MissingData(ShardId),
    #[error("not enough shards: {needed} are needed, but {missing} are missing and {damaged} are damaged")]
    TooFew { needed: usize, missing: ShardSet, damaged: ShardSet },
    #[error("{0}; unsafe_ignore_sidecar rebuilds without it")]
    Sums(#[from] BadSums),
    #[error(
        "shards {0} do not match the .ecsum, which may be stale; unsafe_ignore_sidecar rebuilds without it"
    )]
    StaleSums(ShardSet),
    #[error("the index has no live entries")]
    NothingLive,
    #[error("the superblock in shards [0] is damaged, and ec.rebuild may mend it")]
    Superblock,
    #[error("needle {id} in shards {shards} is damaged, and ec.rebuild may mend it: {damage}")]
    Damaged { id: NeedleId, shards: ShardSet, damage: Damage },
    #[error("the plain volume here has needle {0}, which the shards lack")]
    Superseded(NeedleId),
    #[error("the disk has shards of a later encode")]
    Outdated,
    #[error("the caller has gone away")]
    Cancelled,
    #[error("shard {0}: {1}")]
    Shard(ShardId, disk::Error),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}
