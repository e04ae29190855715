//! Gathers what the page shows. It reads only what is in memory, so a hung disk does not hang the page.

use std::path::Path;
use std::time::{Duration, SystemTime};

use super::model::{Disk, Overview, State, Volume};
use super::units::{bytes, span};
use crate::erasure::EncodedVolume;
use crate::format::ShardId;
use crate::metrics::{self, healing::Damage};
use crate::node::Node;
use crate::security::Security;
use crate::store::{Capacity, Mounted, Store, Troubles};
use crate::volume::Access;

pub(super) fn overview(node: &Node, security: &Security) -> Overview {
    let (identity, store, mounted) = (node.identity(), node.store(), node.store().volumes());
    let size_limit = store.sizing().map(|sizing| sizing.volume_size_limit);
    let leader = node.masters().leader();
    let unlisted_leader = leader.iter().filter(|leader| !node.masters().seeds().contains(leader));
    let masters = node.masters().seeds().iter().chain(unlisted_leader);
    let (capacities, encoded) = (store.capacities(), store.encoded_volumes());
    let plain = mounted.values().map(|mounted| volume(mounted, size_limit));
    let compat = node.compat().report();
    let suspects =
        store.troubles().suspects.into_iter().map(|suspect| format!("Volume {}: {suspect}", suspect.id));
    Overview {
        id: identity.id.clone(),
        state: state(node),
        uptime: metrics::server::uptime(),
        facts: vec![
            ("Data centre", identity.data_center.clone()),
            ("Rack", identity.rack.clone()),
            ("Public URL", identity.public_url.clone()),
            ("Volume limit", size_limit.map(bytes).unwrap_or_default()),
            ("Writes for", compat.release_in_words()),
            ("New volumes", compat.width_in_words()),
            ("Damage", damage()),
            ("Memory", metrics::resident_bytes().map(bytes).unwrap_or_default()),
        ],
        warnings: compat.warnings.into_iter().chain(suspects).collect(),
        masters: masters
            .map(|master| (master.to_string(), node.is_registered() && Some(master) == leader.as_ref()))
            .collect(),
        protections: security.protections().into(),
        rates: metrics::rates::history(),
        disks: capacities.iter().map(disk).chain(store.failed_folders().map(failed_disk)).collect(),
        volumes: plain.chain(encoded.values().map(|mounted| shards(&mounted.volume, store))).collect(),
    }
}

/// Since the server started.
fn damage() -> String {
    match [Damage::Found, Damage::Mended, Damage::BeyondRepair].map(Damage::total) {
        [0, ..] => "none found".to_owned(),
        [found, mended, lost] => format!("{found} found, {mended} mended, {lost} beyond repair"),
    }
}

fn state(node: &Node) -> State {
    if node.is_leaving() {
        State::Notable("left the cluster")
    } else if !node.is_registered() {
        State::Bad("no master")
    } else if node.store().troubles() != Troubles::default() {
        State::Bad("degraded")
    } else if node.store().state().get().maintenance {
        State::Notable("in maintenance")
    } else {
        State::Good("serving")
    }
}

fn disk(capacity @ Capacity { location, space, max_volumes, .. }: &Capacity) -> Disk {
    let settings = &location.settings;
    let disk_type = if settings.disk_type.is_empty() { "hdd" } else { &settings.disk_type };
    Disk {
        folder: settings.dir.display().to_string(),
        labels: [disk_type.to_owned()].into_iter().chain(settings.tags.iter().cloned()).collect(),
        total_bytes: space.total,
        free_bytes: space.free,
        volumes: capacity.used_slots().into(),
        max_volumes: max_volumes.unwrap_or(0).into(),
        state: match location.fault() {
            Some(fault) => State::Bad(fault.words()),
            None if location.folder.is_low_on_space() => State::Bad("low on space"),
            None => State::Good("ok"),
        },
    }
}

fn failed_disk(dir: &Path) -> Disk {
    let (folder, state) = (dir.display().to_string(), State::Bad("failed to open"));
    Disk { folder, labels: Vec::new(), total_bytes: 0, free_bytes: 0, volumes: 0, max_volumes: 0, state }
}

/// One row for all that this server has of an encoded volume.
fn shards(volume: &EncodedVolume, store: &Store) -> Volume {
    let locations = volume.by_disk().filter_map(|shards| store.location(shards[0].disk_id));
    let folders: Vec<_> = locations.map(|location| location.settings.dir.display().to_string()).collect();
    let ids: Vec<_> = volume.local().iter().map(ShardId::number).collect();
    let run = |run: &[u8]| match run {
        [first, .., last] => format!("{first}–{last}"),
        _ => run[0].to_string(),
    };
    let runs: Vec<_> = ids.chunk_by(|a, b| a + 1 == *b).map(run).collect();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let left = Duration::from_secs(volume.encoding.expires_at).checked_sub(now);
    let is_stale = volume.shards.iter().any(|shard| shard.encoded_at_ns != volume.encoding.encoded_at_ns);
    Volume {
        id: volume.name.id.0,
        collection: volume.name.collection.to_string(),
        folder: folders.join(", "),
        bytes: volume.shards.iter().map(|shard| shard.len).sum(),
        files: volume.index.row_count().saturating_sub(volume.journal.count()),
        garbage_bytes: 0,
        object: None,
        replication: format!("shards {} of {}", runs.join(", "), volume.encoding.ratio),
        ttl: left.map(|left| format!("{} left", span(left))).unwrap_or_default(),
        state: match volume.shards.iter().find_map(|shard| store.shard_fault(shard)) {
            Some(fault) => State::Bad(fault.words()),
            None if is_stale => State::Bad("stale shards"),
            None => State::Good("encoded"),
        },
    }
}

fn volume(mounted @ Mounted { volume, location }: &Mounted, size_limit: Option<u64>) -> Volume {
    let status = volume.status();
    Volume {
        id: volume.id().0,
        collection: volume.name().collection.to_string(),
        folder: location.settings.dir.display().to_string(),
        object: volume.remote_file().map(|file| (file.backend_name(), file.key)),
        bytes: status.dat_len,
        files: status.totals.files.saturating_sub(status.totals.deleted),
        garbage_bytes: status.totals.deleted_bytes,
        replication: status.superblock.placement.to_string(),
        ttl: status.superblock.ttl.to_string(),
        state: match status.access {
            _ if let Some(fault) = mounted.fault(&status) => State::Bad(fault.words()),
            _ if status.suspect.is_some() => State::Bad("suspect"),
            _ if status.halted => State::Bad("cannot write"),
            _ if status.detached => State::Bad("tier unreachable"),
            Access::ReadOnly => State::Notable("read-only"),
            Access::DeleteOnly if status.tiered => State::Good("tiered"),
            Access::DeleteOnly => State::Notable("deletes only"),
            Access::Writable if status.low_on_space => State::Bad("disk low"),
            Access::Writable if size_limit.is_some_and(|limit| status.dat_len >= limit) => {
                State::Good("full")
            }
            Access::Writable => State::Good("writable"),
        },
    }
}
