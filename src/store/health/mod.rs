//! Which folders, volumes and shards are out of service.
//!
//! Tasks of each folder's own find that out and note it, so asking never waits for a disk. What is out of service
//! leaves the heartbeat. It keeps its files, and still answers the reads that reach it.

mod rounds;
#[cfg(test)]
mod tests;
mod verdicts;
mod watch;

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

pub(super) use rounds::Rounds;
pub(super) use watch::Vitals;

use super::{DiskLocation, Mounted, Store};
use crate::{
    disk::Fault,
    erasure::Shard,
    format::{ShardId, VolumeId},
    volume::{Doubt, Status},
};

/// All that is wrong at one moment.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Troubles {
    pub(crate) folders: Vec<(PathBuf, String)>,
    pub(crate) volumes: Vec<(VolumeId, Fault)>,
    pub(crate) shards: Vec<(VolumeId, ShardId, Fault)>,
    /// Volumes that are in a folder, and failed to load.
    pub(crate) unloadable: Vec<(VolumeId, String)>,
    pub(crate) suspects: Vec<SuspectVolume>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct SuspectVolume {
    pub(crate) id: VolumeId,
    pub(crate) doubt: Doubt,
    /// What an operator runs, with the server stopped, to decide the doubt without proof.
    pub(crate) command: String,
}

impl fmt::Display for SuspectVolume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "it is suspect: {}. To decide that, stop the server and run: {}", self.doubt, self.command)
    }
}

/// One word for a shell.
fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy().replace(char::is_control, "?");
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

impl Mounted {
    pub(crate) fn suspect(&self, status: &Status) -> Option<SuspectVolume> {
        let (doubt, id, folder) = (status.suspect?, self.volume.id(), &self.location.folder);
        let apart =
            (folder.index_dir != folder.data_dir).then(|| format!(" -dir.idx={}", quoted(&folder.index_dir)));
        let command =
            format!("seaweed-volume fix -dir={}{} {id}", quoted(&folder.data_dir), apart.unwrap_or_default());
        Some(SuspectVolume { id, doubt, command })
    }

    /// Why the volume, whose `status` this is, is out of service.
    pub(crate) fn fault(&self, status: &Status) -> Option<Fault> {
        self.location.fault().or(status.fault)
    }
}

impl DiskLocation {
    pub(crate) fn fault(&self) -> Option<Fault> {
        self.vitals.has_failed().then_some(Fault::Disk)
    }

    /// Whether new volumes and shards may be put here.
    pub(super) fn takes_more(&self) -> bool {
        self.fault().is_none() && !self.folder.is_low_on_space()
    }

    pub(super) fn is_hung(&self) -> bool {
        self.vitals.failure().is_some_and(|cause| cause == watch::HUNG)
    }
}

impl Store {
    /// The folders to look in and to put things in. One that has failed must not fail, or hang, work on the others.
    pub(crate) fn working_locations(&self) -> impl Iterator<Item = &Arc<DiskLocation>> {
        self.locations.iter().filter(|location| location.fault().is_none())
    }

    pub(crate) fn shard_fault(&self, shard: &Shard) -> Option<Fault> {
        self.location(shard.disk_id).and_then(|location| location.fault()).or(shard.fault)
    }

    pub(crate) fn troubles(&self) -> Troubles {
        let failed =
            |location: &Arc<DiskLocation>| Some((location.settings.dir.clone(), location.vitals.failure()?));
        let mut troubles = Troubles {
            folders: self.locations.iter().filter_map(failed).chain(self.failed_folders.clone()).collect(),
            unloadable: self.unloadable.lock().clone().into_iter().collect(),
            ..Troubles::default()
        };
        for (&id, mounted) in self.volumes().iter() {
            let status = mounted.volume.status();
            troubles.volumes.extend(mounted.fault(&status).map(|fault| (id, fault)));
            troubles.suspects.extend(mounted.suspect(&status));
        }
        for (&id, mounted) in self.encoded_volumes().iter() {
            let faulty = |shard: &Shard| Some((id, shard.id, self.shard_fault(shard)?));
            troubles.shards.extend(mounted.volume.shards.iter().filter_map(faulty));
        }
        troubles
    }
}
