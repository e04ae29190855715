//! Erasure coding, alone and beside Go.

mod damage;
mod indexes;
mod leftovers;
mod lifecycle;
mod peers;
mod releases;
mod remains;
mod rot;
mod rpcs;
mod same_bytes;
mod shell;
mod side_files;

use std::{fs, ops::Range, path::PathBuf};

use tonic::Status;

use crate::harness::{pb::*, *};

const MIB: u64 = 1 << 20;
const ALL: Range<u32> = 0..14;

/// Volume 1, of about 3 MiB: small blobs, some overwritten or deleted, and one that is streamed from three shards.
fn stock(server: &VolumeServer) -> Blobs {
    let mut blobs = Blobs::default();
    server.allocate(1);
    blobs.fill(server, 1, 8);
    blobs.churn(server);
    blobs.put(server, LARGE, noise(1, 5 * MIB as usize / 2));
    blobs.fill(server, 1, 4);
    blobs
}

const LARGE: Fid = Fid::new(1, 9);

fn shard_path(server: &VolumeServer, shard: u32) -> PathBuf {
    server.file(&format!("1.ec{shard:02}"))
}

#[track_caller]
fn generate(server: &VolumeServer, volume_id: u32) {
    let request = VolumeEcShardsGenerateRequest { volume_id, ..Default::default() };
    server.rpc().call(Client::volume_ec_shards_generate, request).unwrap();
}

fn mounting(shards: impl IntoIterator<Item = u32>) -> VolumeEcShardsMountRequest {
    VolumeEcShardsMountRequest { volume_id: 1, shard_ids: Vec::from_iter(shards), ..Default::default() }
}

#[track_caller]
fn mount(server: &VolumeServer, shards: impl IntoIterator<Item = u32>) {
    server.rpc().call(Client::volume_ec_shards_mount, mounting(shards)).unwrap();
}

/// Leaves volume 1 as its fourteen shards, all mounted.
#[track_caller]
fn encode(server: &VolumeServer) {
    generate(server, 1);
    mount(server, ALL);
    delete_volume(server).unwrap();
}

#[track_caller]
fn remove(server: &VolumeServer, shards: impl IntoIterator<Item = u32>) {
    let shard_ids = Vec::from_iter(shards);
    let unmount =
        VolumeEcShardsUnmountRequest { volume_id: 1, shard_ids: shard_ids.clone(), encode_ts_ns: 0 };
    server.rpc().call(Client::volume_ec_shards_unmount, unmount).unwrap();
    let delete = VolumeEcShardsDeleteRequest { volume_id: 1, shard_ids, ..Default::default() };
    server.rpc().call(Client::volume_ec_shards_delete, delete).unwrap();
}

fn copying(from: &VolumeServer, shards: impl IntoIterator<Item = u32>) -> VolumeEcShardsCopyRequest {
    VolumeEcShardsCopyRequest {
        volume_id: 1,
        shard_ids: Vec::from_iter(shards),
        source_data_node: from.address(),
        copy_ecx_file: true,
        copy_ecj_file: true,
        copy_vif_file: true,
        copy_ecsum_file: true,
        ..Default::default()
    }
}

/// As `ec.balance` does it.
#[track_caller]
fn hand_over(from: &VolumeServer, to: &VolumeServer, shards: Range<u32>) {
    to.rpc().call(Client::volume_ec_shards_copy, copying(from, shards.clone())).unwrap();
    mount(to, shards.clone());
    remove(from, shards);
}

fn rebuild(server: &VolumeServer, volume_id: u32) -> Result<Vec<u32>, Status> {
    let request = VolumeEcShardsRebuildRequest { volume_id, ..Default::default() };
    Ok(server.rpc().call(Client::volume_ec_shards_rebuild, request)?.rebuilt_shard_ids)
}

/// As `ec.decode` does it, once the data shards are on one server.
fn decode(server: &VolumeServer) -> Result<(), Status> {
    let request = VolumeEcShardsToVolumeRequest { volume_id: 1, ..Default::default() };
    server.rpc().call(Client::volume_ec_shards_to_volume, request)?;
    server.rpc().call(Client::volume_mount, VolumeMountRequest { volume_id: 1, collection: None })?;
    remove(server, ALL);
    Ok(())
}

fn mounted(server: &VolumeServer) -> Vec<u32> {
    let info = server.rpc().call(Client::volume_ec_shards_info, VolumeEcShardsInfoRequest { volume_id: 1 });
    let mut shards: Vec<_> =
        info.unwrap_or_default().ec_shard_infos.iter().map(|shard| shard.shard_id).collect();
    shards.sort();
    shards
}

#[track_caller]
fn scrub(server: &VolumeServer, mode: VolumeScrubMode) -> ScrubEcVolumeResponse {
    let request = ScrubEcVolumeRequest { mode: mode.into(), ..Default::default() };
    server.rpc().call(Client::scrub_ec_volume, request).unwrap()
}

/// Waits until the master has heard of every shard that these servers have mounted, and of no other.
#[track_caller]
fn settle(cluster: &Cluster, servers: &[&VolumeServer]) {
    let held = |server: &&VolumeServer| {
        let address = server.address();
        mounted(server).into_iter().map(move |shard| (shard, address.clone()))
    };
    let mut expected: Vec<_> = servers.iter().flat_map(held).collect();
    expected.sort();
    wait_until("the master knows where the shards are", || {
        let rpc = cluster.leader().rpc();
        let reply = block_on(async {
            let mut master = master_pb::seaweed_client::SeaweedClient::new(rpc.channel());
            master.lookup_ec_volume(master_pb::LookupEcVolumeRequest { volume_id: 1 }).await
        });
        let shards = reply.map(|reply| reply.into_inner().shard_id_locations).unwrap_or_default();
        let mut listed: Vec<_> = shards
            .into_iter()
            .flat_map(|shard| shard.locations.into_iter().map(move |holder| (shard.shard_id, holder.url)))
            .collect();
        listed.sort();
        listed == expected
    });
}

fn volume_files(dir: &std::path::Path) -> String {
    let is_ours =
        |name: &String| ["vol_dir.uuid", "salvage"].contains(&name.as_str()) || name.ends_with(".synced");
    file_names(dir).into_iter().filter(|name| !is_ours(name)).collect::<Vec<_>>().join(" ")
}

fn salvaged(server: &VolumeServer) -> Vec<String> {
    Some(server.file("salvage")).filter(|dir| dir.exists()).map(|dir| file_names(&dir)).unwrap_or_default()
}

#[track_caller]
fn vacuum(server: &VolumeServer, volume_id: u32) {
    let rpc = server.rpc();
    rpc.stream(Client::vacuum_volume_compact, VacuumVolumeCompactRequest { volume_id, preallocate: 0 })
        .unwrap();
    rpc.call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id }).unwrap();
}

fn delete_volume(server: &VolumeServer) -> Result<(), Status> {
    let request = VolumeDeleteRequest { volume_id: 1, ..Default::default() };
    server.rpc().call(Client::volume_delete, request).map(drop)
}

/// Each file reads right or not at all. Returns how many live ones do.
#[track_caller]
fn count_served(blobs: &Blobs, server: &VolumeServer) -> usize {
    let is_served = |&(fid, data): &(Fid, Option<&[u8]>)| {
        let answer = server.get(fid).try_send().ok().filter(|answer| answer.status == 200);
        assert!(answer.as_ref().is_none_or(|answer| Some(&answer.body[..]) == data), "{fid} is wrong");
        answer.is_some()
    };
    blobs.iter().filter(is_served).count()
}

fn edit_vif(path: &std::path::Path, edit: impl FnOnce(&mut serde_json::Value)) {
    let mut info = read_json(path);
    edit(&mut info);
    fs::write(path, info.to_string()).unwrap();
}
