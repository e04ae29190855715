//! `state.pb`: whether the server is in maintenance mode.

use std::path::PathBuf;

use parking_lot::Mutex;
use prost::Message;

use super::StoreError;
use crate::{
    disk::{self, Disk, Folder},
    proto::volume_server_pb::VolumeServerState,
};

pub(crate) struct ServerState {
    disk: Disk,
    path: PathBuf,
    current: Mutex<VolumeServerState>,
    /// Held while saving, which `current` must not be: the heartbeat reads that.
    saving: Mutex<()>,
}

impl ServerState {
    pub(super) fn load(folder: &Folder) -> disk::Result<Self> {
        let path = folder.index_dir.join("state.pb");
        let bytes = folder.disk.read_small(&path)?.unwrap_or_default();
        let stored = VolumeServerState::decode(bytes.as_slice()).unwrap_or_else(|error| {
            tracing::warn!("{path:?} does not parse, so the server is not in maintenance mode: {error}");
            // Go does not start while it is there.
            if let Err(error) = folder.disk.set_aside_file(&path).and_then(|_| folder.disk.remove(&path)) {
                tracing::warn!("{error}");
            }
            VolumeServerState::default()
        });
        Ok(Self { disk: folder.disk.clone(), path, current: Mutex::new(stored), saving: Mutex::default() })
    }

    pub(crate) fn get(&self) -> VolumeServerState {
        *self.current.lock()
    }

    /// `wanted` must bear the current version, so that two operators cannot overwrite each other unawares.
    pub(crate) fn set(&self, wanted: VolumeServerState) -> Result<(), StoreError> {
        let _saving = self.saving.lock();
        let stored = self.get().version;
        if wanted.version != stored {
            return Err(StoreError::StateVersion { stored, sent: wanted.version });
        }
        let next = VolumeServerState { version: stored.wrapping_add(1), ..wanted };
        self.disk.replace(&self.path, &next.encode_to_vec())?;
        *self.current.lock() = next;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::faulty::FaultyDisk;

    #[test]
    fn is_saved_as_go_reads_it_and_only_over_the_version_that_was_seen() {
        let disk = FaultyDisk::default();
        let load =
            |disk: &FaultyDisk| ServerState::load(&Folder::new(disk.disk(), "/data".into(), None)).unwrap();
        let maintenance = VolumeServerState { maintenance: true, version: 0 };
        load(&disk).set(maintenance).unwrap();

        let disk = disk.after_power_cut();
        assert_eq!(disk.content("/data/state.pb"), [8, 1, 16, 1]);
        assert!(matches!(load(&disk).set(maintenance), Err(StoreError::StateVersion { stored: 1, sent: 0 })));
    }
}
