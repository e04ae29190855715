//! Tiered volumes and mounted buckets, with Go's S3 gateway as the store.

mod deletion;
mod faults;
mod gateway;
pub mod mounts;
pub mod proxy;
#[cfg(feature = "external-tools")]
mod rclone;
mod shell;

use std::fs;

use serde_json::Value;
use tonic::Status;

pub use self::gateway::Bucket;
use crate::harness::*;

/// A cluster whose back end `s3.default` is `bucket`, reached at `store`.
fn tiered_cluster(bucket: &Bucket, store: &impl Endpoint) -> Cluster {
    Cluster::builder().file("master.toml", backend("default", &bucket.name, gateway::SECRET, store)).start()
}

fn backend(id: &str, bucket: &str, secret: &str, store: &impl Endpoint) -> String {
    format!(
        "[storage.backend.s3.{id}]\nenabled = true\nregion = \"us-east-1\"\nbucket = \"{bucket}\"\n\
         endpoint = \"http://{}\"\naws_access_key_id = \"{}\"\naws_secret_access_key = \"{secret}\"\n",
        store.address(),
        gateway::KEY,
    )
}

/// A new volume with small blobs, some of them overwritten or deleted.
fn filled(server: &VolumeServer, volume: u32) -> Blobs {
    let mut blobs = Blobs::default();
    server.allocate(volume);
    blobs.fill(server, volume, 12);
    blobs.churn(server);
    blobs
}

fn upload_to(
    server: &VolumeServer,
    volume_id: u32,
    backend: &str,
    adjust: impl FnOnce(&mut pb::VolumeTierMoveDatToRemoteRequest),
) -> Result<Vec<pb::VolumeTierMoveDatToRemoteResponse>, Status> {
    let destination_backend_name = backend.into();
    let mut request =
        pb::VolumeTierMoveDatToRemoteRequest { volume_id, destination_backend_name, ..Default::default() };
    adjust(&mut request);
    server.rpc().stream(Client::volume_tier_move_dat_to_remote, request)
}

/// Tiers a volume of the default collection, and returns its object's key.
#[track_caller]
fn upload(server: &VolumeServer, volume: u32) -> String {
    upload_to(server, volume, "s3", |_| ()).unwrap();
    key_of(server, volume)
}

fn download(server: &VolumeServer, volume_id: u32, keep_remote_dat_file: bool) -> Result<(), Status> {
    let request =
        pb::VolumeTierMoveDatFromRemoteRequest { volume_id, keep_remote_dat_file, ..Default::default() };
    server.rpc().stream(Client::volume_tier_move_dat_from_remote, request).map(drop)
}

#[track_caller]
fn key_of(server: &VolumeServer, volume: u32) -> String {
    vif(server, volume)["files"][0]["key"].as_str().expect("a tiered volume").to_owned()
}

fn vif(server: &VolumeServer, volume: u32) -> Value {
    read_json(&server.file(&format!("{volume}.vif")))
}

fn dat(server: &VolumeServer, volume: u32) -> Option<Vec<u8>> {
    fs::read(server.file(&format!("{volume}.dat"))).ok()
}

/// The shell plans with what the master knows.
#[track_caller]
fn wait_until_listed(cluster: &Cluster, server: &VolumeServer, volume: u32, backend: &str) -> Value {
    wait_for(&format!("the master lists volume {volume} in {backend:?}"), || {
        Some(cluster.volume(server, volume)).filter(|listed| listed["RemoteStorageName"] == backend)
    })
}
