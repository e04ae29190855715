//! Taking in a copy of a volume. A replica that is here already is served until the copy is whole and durable.

use std::{path::PathBuf, sync::Arc};

use super::{DiskLocation, Mounted, Store, StoreError, index_directory::Reservation};
use crate::{
    format::{OffsetWidth, VolumeName},
    volume::{Arrival, Volume, VolumeFiles},
};

const REASON: &str = "a copy from another server has replaced it";

/// Where a copy is to go.
pub(crate) struct Berth {
    pub(crate) files: VolumeFiles,
    /// Where the index waits for the swap.
    pub(crate) cpx: PathBuf,
    location: Arc<DiskLocation>,
    /// Replicas in other folders or under other names, which would come back at the next start.
    rivals: Vec<VolumeFiles>,
    _index: Reservation,
}

impl Store {
    /// Finds room for `len` bytes: if it can, where the volume is now, since that takes no further slot.
    pub(crate) fn berth(&self, name: VolumeName, disk_type: &str, len: u64) -> Result<Berth, StoreError> {
        let _index = self.index_dir.reserve(&name)?;
        let has_space = |location: &DiskLocation| location.takes_more() && location.space().free > len;
        let present = self.mounted(name.id).ok();
        let location = (present.as_ref().map(|present| present.location.clone()))
            .filter(|location| location.settings.disk_type == disk_type && has_space(location))
            .or_else(|| self.place_where(disk_type, has_space))
            .ok_or_else(|| {
                StoreError::NoSpace(if disk_type.is_empty() { "hdd" } else { disk_type }.into())
            })?;
        let files = location.files(name.clone());

        let mut rivals = Vec::new();
        for other in self.working_locations().map(|location| location.files(name.clone())) {
            if other != files && other.exist()? {
                rivals.push(other);
            }
        }
        rivals.extend(present.map(|present| present.volume.files().clone()).filter(|old| old.name != name));
        // A rival's index may have the very name in `-dir.idx` that the copy's would get.
        let cpx = if rivals.is_empty() { files.path("cpx")? } else { files.in_data_dir("cpx") };
        Ok(Berth { files, cpx, location, rivals, _index })
    }

    /// Mounts the copy in place of whatever had its id.
    pub(crate) fn install(
        &self,
        Berth { files, location, rivals, _index, .. }: Berth,
        arrival: Arrival,
        width: OffsetWidth,
    ) -> Result<Arc<Volume>, StoreError> {
        let id = files.name.id;
        let _claim = self.claims.claim(id);
        let old = self.mounted(id).ok();
        if old
            .as_ref()
            .map(|old| old.volume.files())
            .is_some_and(|old| *old != files && !rivals.contains(old))
        {
            return Err(StoreError::Exists(id));
        }
        let (arrival, replaces) = (arrival.adapt(&files, width)?, files.exist()?);

        // The old replica goes on answering reads from the files that it has open.
        if let Some(Err(error)) = old.as_ref().map(|old| old.volume.close()) {
            tracing::warn!("{error}");
        }
        let open =
            |files: &VolumeFiles| Volume::open(files.clone(), || width).map_err(|e| StoreError::Open(id, e));
        let volume = match arrival.swap_in(&files).map_err(StoreError::from).and_then(|()| open(&files)) {
            Ok(volume) => Arc::new(volume),
            Err(error) => {
                let _ = files.settle();
                if !replaces {
                    let _ = files.delete("the copy could not be loaded");
                }
                old.into_iter().for_each(|old| self.reopen(open(old.volume.files()), old));
                return Err(error);
            }
        };
        self.index_memory.admit(&volume);
        self.insert(Mounted { volume: volume.clone(), location });
        tracing::info!("copied volume {} to {:?}", files.name, files.folder.data_dir);

        rivals.iter().try_for_each(|rival| rival.delete(REASON))?;
        if !rivals.is_empty()
            && let Err(error) = volume.consolidate_index()
        {
            tracing::warn!("the index of volume {id} stays beside its data: {error}");
        }
        Ok(volume)
    }

    fn reopen(&self, reopened: Result<Volume, StoreError>, Mounted { volume: closed, location }: Mounted) {
        let marked = |volume: Volume| Ok(volume.mark(closed.status().access, false).map(|()| volume)?);
        match reopened.and_then(marked) {
            Ok(volume) => self.insert(Mounted { volume: Arc::new(volume), location }),
            Err(error) => {
                tracing::error!("{error}");
                self.edit_volumes(|volumes| drop(volumes.remove(&closed.id())));
            }
        }
    }
}
