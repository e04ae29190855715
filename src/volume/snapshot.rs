//! A `.dat` together with the index that describes it.

use std::time::SystemTime;

use parking_lot::RwLock;

use crate::{
    disk::File,
    format::{OffsetWidth, Superblock},
    index::Index,
};

/// It grows with every append, but an offset that it has given out stays good for as long as it is held,
/// even after the volume has moved on to other files.
pub(super) struct Snapshot {
    pub(super) superblock: Superblock,
    pub(super) width: OffsetWidth,
    pub(super) dat: File,
    /// Never held across I/O.
    pub(super) contents: RwLock<Contents>,
}

/// What has been acknowledged. While an append is under way, the files are longer than this says.
pub(super) struct Contents {
    pub(super) index: Index,
    pub(super) dat_len: u64,
    pub(super) idx_len: u64,
    /// The time of the last write or delete.
    pub(super) modified_at: SystemTime,
    /// The time of the last write, from which the volume's TTL runs.
    pub(super) written_at: SystemTime,
}
