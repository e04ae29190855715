//! Bytes to values and back, with no I/O. `docs/disk-format.md` describes the layouts.

mod compat;
mod crc;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod ids;
mod names;
pub(crate) mod needle;
mod placement;
mod query;
mod row;
mod shards;
mod superblock;
mod ttl;
mod volume_info;

pub(crate) use compat::{Compat, Feature, Release};
pub(crate) use crc::{Crc, CrcHasher};
pub(crate) use ids::{Cookie, FileId, FileIdError, NeedleId, VolumeId};
pub(crate) use names::{Collection, InvalidCollection, VolumeName};
pub(crate) use needle::{Meta, NewNeedle, Version};
pub(crate) use placement::{InvalidPlacement, ReplicaPlacement};
pub(crate) use query::Query;
pub(crate) use row::{Extent, OffsetWidth, Row};
pub(crate) use shards::{Encoding, Layout, Ratio, ShardId, ShardSet, Span};
pub(crate) use superblock::{Superblock, SuperblockError};
pub(crate) use ttl::{InvalidTtl, Ttl};
pub(crate) use volume_info::{EcShardConfig, RemoteFile, VolumeInfo};

/// Records start on multiples of this, and index rows count offsets in units of it.
pub(crate) const ALIGNMENT: u64 = 8;
