//! Where a file that a peer asks for is found, and where one that it sends is put.

use std::path::PathBuf;

use super::{Store, StoreError};
use crate::{
    disk::Disk,
    erasure::Holding,
    format::{VolumeId, VolumeName},
    volume::{Exported, VolumeFiles},
};

/// Replacing or planting one of these would change a plain volume behind its back, now or at the next start.
const PLAIN_VOLUME_FILES: [&str; 10] =
    ["dat", "idx", "sdx", "ldb", "cpd", "cpx", "cpv", "cpc", "note", "synced"];

/// The shell and the workers search these for "not found" and "is compacted".
#[derive(Debug, thiserror::Error)]
pub(crate) enum TransferError {
    #[error("volume {0} is compacted")]
    Compacted(VolumeId),
    #[error("volume {0} is mounted, so its .{1} cannot be replaced")]
    InUse(VolumeId, String),
    #[error("a .{0} file is no part of an encoded volume")]
    NotEncoded(String),
    #[error("ec volume {0} is mounted; unmount it before sending its files")]
    ShardsInUse(VolumeId),
    #[error("no space left for shards")]
    NoRoomForShards,
    #[error("invalid disk_id {0}: no such disk is in service")]
    NoSuchDisk(u32),
    #[error("no {0} disk location with a free slot for volume {1}")]
    NoSlot(String, VolumeId),
}

/// A file that a peer is about to send.
pub(crate) struct Offer {
    pub(crate) name: VolumeName,
    pub(crate) extension: String,
    pub(crate) purpose: Purpose,
}

pub(crate) enum Purpose {
    /// A shard, or a file that goes with shards.
    Encoded { disk_id: Option<u32> },
    /// With a `disk_type`, the volume need not be here yet: it is being decoded elsewhere.
    Plain { disk_type: Option<String> },
}

impl Store {
    /// A file of a mounted volume, which must be at `revision` if one is given.
    pub(crate) fn export(
        &self,
        id: VolumeId,
        extension: &str,
        revision: Option<u32>,
    ) -> Result<Option<Exported>, StoreError> {
        let (file, actual) = self.volume(id)?.export(extension)?;
        match revision {
            Some(wanted) if wanted != u32::from(actual) => Err(TransferError::Compacted(id).into()),
            _ => Ok(file),
        }
    }

    /// A file of an encoded volume, mounted or not, from whichever disk has it.
    pub(crate) fn export_encoded(
        &self,
        name: &VolumeName,
        extension: &str,
    ) -> Result<Option<Exported>, StoreError> {
        let (inventory, mut empty) = (self.inventory(name), None);
        for (disk, path) in inventory.places_for(extension) {
            match Exported::open(disk, &path)? {
                Some(found) if found.stat.len > 0 => return Ok(Some(found)),
                // An empty file may be what a crash left, and must not hide a whole one.
                found => empty = empty.or(found),
            }
        }
        Ok(empty)
    }

    /// The disk and the path for a file that is on offer.
    pub(crate) fn destination(&self, offer: Offer) -> Result<(Disk, PathBuf), StoreError> {
        let Offer { name, extension, purpose } = offer;
        let (id, is_plain) = (name.id, PLAIN_VOLUME_FILES.contains(&extension.as_str()));
        let within = |files: &VolumeFiles, extension| (files.disk().clone(), files.in_data_dir(extension));
        match (purpose, self.volume(id)) {
            (Purpose::Encoded { .. }, _) if is_plain => Err(TransferError::NotEncoded(extension).into()),
            (Purpose::Encoded { .. }, _) if self.encoded(id).is_some() => {
                Err(TransferError::ShardsInUse(id).into())
            }
            (Purpose::Encoded { disk_id }, _) => {
                let files = self.folder_for_shards(&name, disk_id)?;
                Ok((files.disk().clone(), files.in_data_dir(&extension)))
            }
            (Purpose::Plain { .. }, Ok(_)) if is_plain || extension == "vif" => {
                Err(TransferError::InUse(id, extension).into())
            }
            (Purpose::Plain { .. }, Ok(volume)) => Ok(within(volume.files(), &extension)),
            (Purpose::Plain { disk_type: None }, Err(absent)) => Err(absent),
            (Purpose::Plain { disk_type: Some(disk_type) }, Err(_)) => {
                // Shards beside a `.dat` would hide it.
                let inventory = self.inventory(&name);
                let has_no_shards = |holding: &Holding| holding.shard_files().is_empty();
                let location = self
                    .place_where(&disk_type, |location| {
                        inventory.holding(location.id).is_some_and(has_no_shards)
                    })
                    .ok_or(TransferError::NoSlot(disk_type, id))?;
                // `VolumeEcShardsToVolume` looks for it under this name.
                Ok(within(&location.files(name), &format!("{extension}.copying")))
            }
        }
    }
}
