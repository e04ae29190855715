//! Volumes and disks, measured at each scrape from a plain description of the store.

use std::collections::BTreeMap;

use super::family::{Snapshot, full_name};

const VOLUMES_HELP: &str = "Number of volumes or shards.";
const SIZE_HELP: &str = "Actual disk size used by volumes.";

#[derive(Debug, Default)]
pub(crate) struct StoreState {
    pub folders: Vec<FolderState>,
    pub volumes: Vec<VolumeState>,
    pub encoded: Vec<EncodedState>,
    pub io_errors: u64,
    /// Volumes and shards that are out of service, because their files or their disk have failed.
    pub quarantined_volumes: u64,
    pub quarantined_shards: u64,
    pub unloadable_volumes: u64,
    pub suspects: Vec<SuspectState>,
    /// Whether new volumes get 4-byte offsets.
    pub four_byte_offsets: bool,
}

#[derive(Debug)]
pub(crate) struct SuspectState {
    pub volume: String,
    pub reason: &'static str,
    pub command: String,
}

#[derive(Debug, Default)]
pub(crate) struct FolderState {
    pub name: String,
    pub max_volumes: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What `-minFreeSpace` holds back.
    pub reserved_bytes: u64,
    pub failed: bool,
}

#[derive(Debug, Default)]
pub(crate) struct VolumeState {
    pub collection: String,
    pub bytes: u64,
    pub deleted_bytes: u64,
    pub refuses_changes: bool,
    pub takes_only_deletes: bool,
    pub halted: bool,
    pub disk_is_low: bool,
    /// The back end that holds its data, if it is tiered.
    pub backend: Option<String>,
    pub detached: bool,
}

/// The shards that are here of one encoded volume.
#[derive(Debug)]
pub(crate) struct EncodedState {
    pub collection: String,
    pub shards: u64,
    pub bytes: u64,
}

impl StoreState {
    pub(super) fn measure(&self, snapshot: &mut Snapshot) {
        let mut add = |name, help, labels: &[(&str, &str)], value: u64| {
            snapshot.add(&full_name(name), help, labels, value as f64)
        };

        add(
            "max_volumes",
            "Maximum number of volumes.",
            &[],
            self.folders.iter().map(|folder| folder.max_volumes).sum(),
        );
        add(
            "storage_io_error_total",
            "Counter of storage read/write EIO errors on volumes and EC shards.",
            &[],
            self.io_errors,
        );
        for (kind, count) in [("ec_shard", self.quarantined_shards), ("volume", self.quarantined_volumes)] {
            add(
                "io_quarantine",
                "Number of volumes or EC shards quarantined due to storage IO errors.",
                &[("kind", kind)],
                count,
            );
        }
        let halted = self.volumes.iter().filter(|volume| volume.halted).count() as u64;
        add(
            "halted_volumes",
            "Volumes that take no changes because their files cannot be written.",
            &[],
            halted,
        );
        add(
            "unloadable_volumes",
            "Volumes in the folders that failed to load.",
            &[],
            self.unloadable_volumes,
        );
        add(
            "suspect_volumes",
            "Volumes that are read-only because their index and their data disagree.",
            &[],
            self.suspects.len() as u64,
        );
        for SuspectState { volume, reason, command } in &self.suspects {
            add(
                "suspect_volume_info",
                "1 for each suspect volume, with the reason and the command that decides it.",
                &[("command", command), ("reason", reason), ("volume", volume)],
                1,
            );
        }
        for folder in &self.folders {
            let labels = |kind| [("name", &*folder.name), ("type", kind)];
            add("disk_error_status", "Disk error status", &labels("error"), folder.failed.into());
            for (kind, bytes) in folder.space() {
                add("resource", "Resource usage", &labels(kind), bytes);
            }
        }

        let mut backends = BTreeMap::<&str, [u64; 3]>::new();
        for volume in &self.volumes {
            let Some(backend) = &volume.backend else { continue };
            let [attached, detached, bytes] = backends.entry(backend).or_default();
            *(if volume.detached { detached } else { attached }) += 1;
            *bytes += volume.bytes;
        }
        for (backend, [attached, detached, bytes]) in backends {
            for (state, count) in [("attached", attached), ("detached", detached)] {
                let labels = [("backend", backend), ("state", state)];
                add(
                    "tiered_volumes",
                    "Tiered volumes, and whether their back end has answered.",
                    &labels,
                    count,
                );
            }
            add("tiered_bytes", "Bytes of tiered volumes in each back end.", &[("backend", backend)], bytes);
        }

        let mut collections = BTreeMap::<&str, Vec<&VolumeState>>::new();
        for volume in &self.volumes {
            collections.entry(&volume.collection).or_default().push(volume);
        }
        for (collection, volumes) in collections {
            let labels = |kind| [("collection", collection), ("type", kind)];
            let sum = |of: fn(&VolumeState) -> u64| volumes.iter().map(|volume| of(volume)).sum::<u64>();
            add("volumes", VOLUMES_HELP, &labels("volume"), volumes.len() as u64);
            for (kind, bytes) in [
                ("deleted_bytes", sum(|volume| volume.deleted_bytes)),
                ("normal", sum(|volume| volume.bytes)),
            ] {
                add("total_disk_size", SIZE_HELP, &labels(kind), bytes);
            }
            for (kind, count) in [
                ("IsReadOnly", sum(|volume| volume.is_read_only().into())),
                ("isDiskSpaceLow", sum(|volume| volume.disk_is_low.into())),
                ("noWriteCanDelete", sum(|volume| volume.takes_only_deletes.into())),
                ("noWriteOrDelete", sum(|volume| volume.refuses_changes.into())),
            ] {
                add("read_only_volumes", "Number of read only volumes.", &labels(kind), count);
            }
        }

        let mut encoded = BTreeMap::<&str, (u64, u64)>::new();
        for volume in &self.encoded {
            let (shards, bytes) = encoded.entry(&volume.collection).or_default();
            (*shards, *bytes) = (*shards + volume.shards, *bytes + volume.bytes);
        }
        for (collection, (shards, bytes)) in encoded {
            let labels = |kind| [("collection", collection), ("type", kind)];
            add("volumes", VOLUMES_HELP, &labels("ec_shards"), shards);
            add("total_disk_size", SIZE_HELP, &labels("ec"), bytes);
        }
    }
}

impl FolderState {
    fn space(&self) -> [(&'static str, u64); 4] {
        [
            ("all", self.total_bytes),
            ("avail", self.free_bytes.saturating_sub(self.reserved_bytes)),
            ("free", self.free_bytes),
            ("used", self.total_bytes.saturating_sub(self.free_bytes)),
        ]
    }
}

impl VolumeState {
    fn is_read_only(&self) -> bool {
        self.refuses_changes || self.takes_only_deletes || self.disk_is_low
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn volumes_add_up_by_collection_and_names_stay_inside_their_labels() {
        let volume = |bytes, refuses_changes| VolumeState {
            collection: "a\"}\n".into(),
            bytes,
            refuses_changes,
            ..Default::default()
        };
        let folder = FolderState {
            name: "/d".into(),
            total_bytes: 100,
            free_bytes: 30,
            reserved_bytes: 40,
            ..Default::default()
        };
        let state = StoreState {
            folders: vec![folder],
            volumes: vec![volume(8, true), volume(40, false)],
            ..Default::default()
        };
        let text = crate::metrics::render(&state);
        for sample in [
            r#"volumes{collection="a\"}\n",type="volume"} 2"#,
            r#"total_disk_size{collection="a\"}\n",type="normal"} 48"#,
            r#"read_only_volumes{collection="a\"}\n",type="IsReadOnly"} 1"#,
            r#"resource{name="/d",type="avail"} 0"#,
            r#"resource{name="/d",type="used"} 70"#,
        ] {
            assert!(text.lines().any(|line| line == full_name(sample)), "{sample} is not in\n{text}");
        }
    }
}
