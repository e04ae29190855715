//! Where an encoded volume's files are in one folder, and what is done to them by name.

use std::{path::PathBuf, sync::Arc};

use crate::{
    disk::{self, Disk, Folder},
    format::{Encoding, ShardId, VolumeInfo, VolumeName},
};

#[derive(Clone)]
pub(crate) struct ShardFiles {
    /// The folder's position in `-dir`.
    pub(crate) disk_id: u32,
    pub(crate) folder: Arc<Folder>,
    pub(crate) name: VolumeName,
}

impl ShardFiles {
    pub(crate) fn disk(&self) -> &Disk {
        &self.folder.disk
    }

    pub(crate) fn in_data_dir(&self, extension: &str) -> PathBuf {
        self.folder.data_dir.join(self.name.file(extension))
    }

    pub(crate) fn in_index_dir(&self, extension: &str) -> PathBuf {
        self.folder.index_dir.join(self.name.file(extension))
    }

    /// Whatever goes with the shards may be in either: they can be older than `-dir.idx`, and workers put every
    /// file beside them.
    pub(super) fn in_both_dirs(&self, extension: &str) -> Vec<PathBuf> {
        let mut paths = vec![self.in_data_dir(extension), self.in_index_dir(extension)];
        paths.dedup();
        paths
    }

    pub(crate) fn shard(&self, id: ShardId) -> PathBuf {
        self.in_data_dir(&id.extension())
    }

    /// The content of a small file, from the first folder that has it.
    pub(super) fn read(&self, extension: &str) -> disk::Result<Option<Vec<u8>>> {
        self.in_both_dirs(extension)
            .iter()
            .find_map(|path| self.disk().read_small(path).transpose())
            .transpose()
    }

    /// The `.vif`, or `None` if it is missing, empty or garbled.
    pub(super) fn read_info(&self) -> disk::Result<Option<VolumeInfo>> {
        Ok(VolumeInfo::parse(&self.read("vif")?.unwrap_or_default()).unwrap_or_else(|error| {
            tracing::warn!("ignoring {:?}, which does not parse: {error}", self.in_data_dir("vif"));
            None
        }))
    }

    /// Go mounts no shards beside a `.vif` that is not JSON, but does without one.
    pub(super) fn set_garbled_info_aside(&self) -> disk::Result<()> {
        for path in self.in_both_dirs("vif") {
            let bytes = self.disk().read_small(&path)?.unwrap_or_default();
            if VolumeInfo::parse(&bytes).is_err_and(|error| !error.is_data()) {
                self.disk().set_aside_file(&path)?;
                self.disk().delete(&path, "it is garbled, and Go would not mount the shards beside it")?;
            }
        }
        Ok(())
    }

    /// Writes the `.vif`, with `encoding` added to what it says in `info`.
    pub(crate) fn record(&self, encoding: &Encoding, mut info: VolumeInfo) -> disk::Result<()> {
        encoding.describe(&mut info);
        match encoding.encoded_at_ns {
            0 => self.folder.write_info(&self.in_data_dir("vif"), &info),
            // Go refuses a holder that cannot repeat the time that it knows, and older releases mount in spite of it.
            _ => self.disk().replace(&self.in_data_dir("vif"), &info.to_bytes()),
        }
    }

    /// Deletes the files that end in `.vN`, for every N below `generation`. Go's vacuum of encoded volumes makes
    /// them, and nothing here reads them.
    pub(crate) fn delete_generations(&self, generation: u32, reason: &str) -> disk::Result<()> {
        let is_older = |file: &&String| {
            let extension = VolumeName::of_file(file).filter(|(name, _)| *name == self.name);
            extension.and_then(|(_, extension)| extension.split_once(".v")).is_some_and(|(kind, number)| {
                (matches!(kind, "ecx" | "ecj" | "ecsum" | "vif") || ShardId::of_extension(kind).is_some())
                    && number.parse().is_ok_and(|number: u32| number < generation)
            })
        };
        for dir in [&self.folder.data_dir, &self.folder.index_dir] {
            for file in self.disk().list(dir)?.iter().filter(is_older) {
                self.disk().delete(&dir.join(file), reason)?;
            }
        }
        Ok(())
    }
}
