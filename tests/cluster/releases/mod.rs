//! Clusters of older Go releases and of the 4-byte build.

mod learning;
mod older_calls;
mod preflight;
mod volume_info;

use serde_json::Value;

use crate::harness::*;

/// What the server says that it writes for.
fn compatibility(server: &VolumeServer) -> Value {
    server.get("/status").send().expect(200).json()["Compatibility"].take()
}

fn vif(server: &VolumeServer, volume: u32) -> Value {
    read_json(&server.file(&format!("{volume}.vif")))
}

/// A new volume with some blobs.
fn filled(server: &VolumeServer, volume: u32, blobs: &mut Blobs) {
    server.allocate(volume);
    blobs.fill(server, volume, 5);
}

fn tier(server: &VolumeServer, volume_id: u32) {
    let destination_backend_name = "s3.default".into();
    let request =
        pb::VolumeTierMoveDatToRemoteRequest { volume_id, destination_backend_name, ..Default::default() };
    server.rpc().stream(Client::volume_tier_move_dat_to_remote, request).unwrap();
}

/// Encodes a volume, and leaves only its shards.
fn encode(server: &VolumeServer, volume_id: u32) {
    let rpc = server.rpc();
    rpc.call(
        Client::volume_ec_shards_generate,
        pb::VolumeEcShardsGenerateRequest { volume_id, ..Default::default() },
    )
    .unwrap();
    rpc.call(Client::volume_delete, pb::VolumeDeleteRequest { volume_id, ..Default::default() }).unwrap();
    let mount =
        pb::VolumeEcShardsMountRequest { volume_id, shard_ids: (0..14).collect(), ..Default::default() };
    rpc.call(Client::volume_ec_shards_mount, mount).unwrap();
}
