//! `/status`, `/healthz` and `/readyz`. None of them waits for a disk or a peer.

use std::time::UNIX_EPOCH;

use http::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use super::body::Response;
use super::call::Call;
use super::json::is_default;
use super::reply;
use crate::store::{DiskLocation, Mounted, Troubles};
use crate::volume::Access;

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Report<'a> {
    compatibility: Value,
    disk_statuses: Vec<Disk<'a>>,
    version: String,
    /// `null` when there are none.
    volumes: Option<Vec<Volume<'a>>>,
}

#[derive(Serialize)]
struct Disk<'a> {
    dir: String,
    all: u64,
    used: u64,
    free: u64,
    percent_free: f32,
    percent_used: f32,
    #[serde(skip_serializing_if = "is_default")]
    disk_type: &'a str,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Volume<'a> {
    collection: String,
    disk_type: &'a str,
    remote_storage_name: String,
    replica_placement: Placement,
    ttl: Ttl,
    size: u64,
    deleted_byte_count: u64,
    modified_at_second: u64,
    id: u32,
    disk_id: u32,
    compact_revision: u16,
    file_count: u64,
    delete_count: u64,
    version: u8,
    read_only: bool,
    read_only_can_delete: bool,
    #[serde(skip_serializing_if = "is_default")]
    suspect: String,
    #[serde(skip_serializing_if = "is_default")]
    verifying: bool,
}

#[derive(Serialize)]
struct Placement {
    #[serde(skip_serializing_if = "is_default")]
    node: u8,
    #[serde(skip_serializing_if = "is_default")]
    rack: u8,
    #[serde(skip_serializing_if = "is_default")]
    dc: u8,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct Ttl {
    count: u8,
    unit: u8,
}

pub(super) fn report(call: &Call) -> Response {
    let node = &call.api.node;
    let volumes = node.store().volumes();
    let compat = node.compat().report();
    let report = Report {
        compatibility: json!({
            "Release": compat.compat.oldest().map(|release| release.to_string()),
            "Reason": compat.reason,
            "EcLayout": compat.shard_layout(),
            "OffsetBytes": compat.width as u8,
            "OffsetReason": compat.width_reason,
            "Warnings": compat.warnings,
        }),
        disk_statuses: node.store().locations().iter().map(|location| disk(location)).collect(),
        version: node.version(),
        volumes: (!volumes.is_empty()).then(|| volumes.values().map(volume).collect()),
    };
    reply::json(StatusCode::OK, &report, call.query)
}

/// A lost master, peer or volume is no reason to fail: a probe would restart a server that is serving. The body
/// lists what is out of service, and is empty if nothing is.
pub(super) fn health(call: &Call) -> Response {
    let (node, store) = (&call.api.node, call.api.node.store());
    let serves = !node.is_leaving() && store.working_locations().next().is_some();
    let status = if serves { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let troubles = store.troubles();
    if troubles == Troubles::default() {
        return reply::empty(status);
    }
    let Troubles { folders, volumes, shards, unloadable, suspects } = troubles;
    let folders =
        folders.iter().map(|(dir, error)| json!({"Dir": dir.display().to_string(), "Error": error}));
    let volumes = volumes.iter().map(|&(id, fault)| (id, fault.to_string())).chain(unloadable);
    let suspects = suspects.iter().map(|suspect| {
        json!({"Id": suspect.id.0, "Error": format!("it is suspect: {}", suspect.doubt), "Command": suspect.command})
    });
    let volumes = volumes.map(|(id, error)| json!({"Id": id.0, "Error": error})).chain(suspects);
    let shards = shards
        .iter()
        .map(|(id, shard, fault)| json!({"Id": id.0, "Shard": shard.number(), "Error": fault.words()}));
    let body = json!({
        "Disks": Value::from_iter(folders),
        "Volumes": Value::from_iter(volumes),
        "EcShards": Value::from_iter(shards),
    });
    reply::json(status, &body, call.query)
}

fn disk(location: &DiskLocation) -> Disk<'_> {
    let (dir, space) = (&location.settings.dir, location.space());
    Disk {
        dir: std::path::absolute(dir).as_ref().unwrap_or(dir).display().to_string(),
        all: space.total,
        used: space.used(),
        free: space.free,
        percent_free: space.percent_free(),
        percent_used: space.percent_used(),
        disk_type: &location.settings.disk_type,
    }
}

fn volume(Mounted { volume, location }: &Mounted) -> Volume<'_> {
    let status = volume.status();
    let (placement, ttl) = (status.superblock.placement, status.superblock.ttl);
    Volume {
        collection: volume.name().collection.to_string(),
        disk_type: &location.settings.disk_type,
        remote_storage_name: volume.remote_file().map(|file| file.backend_name()).unwrap_or_default(),
        replica_placement: Placement {
            node: placement.same_rack(),
            rack: placement.other_racks(),
            dc: placement.other_data_centers(),
        },
        ttl: Ttl { count: ttl.count, unit: ttl.unit },
        size: status.totals.file_bytes,
        deleted_byte_count: status.totals.deleted_bytes,
        modified_at_second: status.modified_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        id: volume.id().0,
        disk_id: location.id,
        compact_revision: status.superblock.revision,
        file_count: status.totals.files,
        delete_count: status.totals.deleted,
        version: status.superblock.version as u8,
        read_only: status.is_read_only(),
        read_only_can_delete: status.access == Access::DeleteOnly,
        suspect: status.suspect.map(|doubt| doubt.to_string()).unwrap_or_default(),
        verifying: status.verifying,
    }
}
