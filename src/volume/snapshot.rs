//! A `.dat` together with the index that describes it.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::SystemTime,
};

use parking_lot::RwLock;

use super::{Tiered, age::NewestWrite, tier::RemoteDat};
use crate::{
    disk::File,
    format::{OffsetWidth, Superblock},
    index::{Laps, PagedIndex},
};

/// It grows with every append, but an offset that it has given out stays good for as long as it is held,
/// even after the volume has moved on to other files.
pub(super) struct Snapshot {
    pub(super) superblock: Superblock,
    pub(super) width: OffsetWidth,
    pub(super) dat: DatFile,
    /// Never held across I/O.
    pub(super) contents: Arc<RwLock<Contents>>,
    pub(super) lost_a_page: AtomicBool,
}

impl Snapshot {
    /// The same index, over the same bytes in another place.
    pub(super) fn over(&self, dat: DatFile, superblock: Superblock) -> Self {
        Self {
            superblock,
            width: self.width,
            dat,
            contents: self.contents.clone(),
            lost_a_page: false.into(),
        }
    }
}

/// Where a `.dat` is kept. Either kind is read through the snapshot's `Source`.
#[derive(Clone)]
pub(super) enum DatFile {
    Local(File),
    /// The volume is tiered. The object never changes, so a delete adds only a row, whose offset is 0.
    Remote(Arc<RemoteDat>),
}

impl DatFile {
    /// For work that needs the file itself.
    pub(super) fn local(&self) -> Result<&File, Tiered> {
        match self {
            Self::Local(file) => Ok(file),
            Self::Remote(_) => Err(Tiered),
        }
    }
}

/// What has been acknowledged. While an append is under way, the files are longer than this says.
pub(super) struct Contents {
    pub(super) index: PagedIndex,
    pub(super) laps: Laps,
    pub(super) dat_len: u64,
    pub(super) idx_len: u64,
    /// The time of the last write or delete.
    pub(super) modified_at: SystemTime,
    pub(super) written: NewestWrite,
}
