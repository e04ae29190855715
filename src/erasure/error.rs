//! What can go wrong with a volume's shards. Go's shell searches these for "has no live entries", "missing shard"
//! and "not enough shards".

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
    #[error("the volume has outgrown its {0} offsets; vacuum it, or convert it with `fix -offsetBytes=5`")]
    Outgrown(OffsetWidth),
    #[error("shards {0} not found on disk, or not complete")]
    Absent(ShardSet),
    #[error("missing shard {0}")]
    MissingData(ShardId),
    #[error("not enough shards: {needed} are needed, but {missing} are missing and {damaged} are damaged")]
    TooFew { needed: usize, missing: ShardSet, damaged: ShardSet },
    #[error(
        "the shards contradict each other at offset {offset}, and too few are left to tell which is wrong"
    )]
    Disagreement { offset: u64 },
    #[error(
        "needle {id} fails its checks, so a shard may be rotten, and no spare one can tell: {damage}; \
         bring a missing shard back, delete the file, or rebuild with unsafe_ignore_sidecar"
    )]
    Unverified { id: NeedleId, damage: Damage },
    #[error("the index has no live entries")]
    NothingLive,
    #[error("the superblock in shards [0] is damaged, and ec.rebuild may mend it")]
    Superblock,
    #[error("needle {id} in shards {shards} is damaged, and ec.rebuild may mend it: {damage}")]
    Damaged { id: NeedleId, shards: ShardSet, damage: Damage },
    #[error("the .ecx does not lead to needle {id}, so either it or shards {shards} are damaged: {damage}")]
    Misplaced { id: NeedleId, shards: ShardSet, damage: Damage },
    #[error(
        "the .ecx lacks the record of needle {id} at offset {offset}, and may be cut short or old; \
         put another holder's in its place, or add the id to the .ecj if the file is deleted"
    )]
    Unindexed { id: NeedleId, offset: u64 },
    #[error(
        "the plain volume here lacks needle {0}, and may have deleted it; remove the volume or the shards"
    )]
    Forgotten(NeedleId),
    #[error("the plain volume here has needle {0}, which the shards lack")]
    Superseded(NeedleId),
    #[error("only the outdated shards still have a sound copy of needle {0}")]
    OnlyCopy(NeedleId),
    #[error("the disk has shards of a later encode")]
    Outdated,
    #[error("the disk has shards of another encode; remove those that are out of date")]
    OtherEncode,
    #[error("the caller has gone away")]
    Cancelled,
    #[error("shard {0}: {1}")]
    Shard(ShardId, disk::Error),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}
