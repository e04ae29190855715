//! Shards among older releases of Go, and after going back to them.

use super::*;

/// Over 20 MiB, where the two layouts differ in every data shard.
fn stock_rows(server: &VolumeServer) -> Blobs {
    let mut blobs = Blobs::default();
    server.allocate(1);
    (1..=24).for_each(|key| blobs.put(server, Fid::new(1, key), noise(key, 900_000 + key as usize)));
    blobs.fill(server, 1, 4);
    blobs.delete(server, Fid::new(1, 27));
    blobs
}

fn same_shards_as(release: Release) {
    let cluster = Cluster::of(release);
    let mut server = cluster.volume_server(Go).start();
    stock_rows(&server);
    let files = |server: &VolumeServer| {
        generate(server, 1);
        let mut info = read_json(&server.file("1.vif"));
        let has_time = info["ecShardConfig"].as_object_mut().unwrap().remove("encodeTsNs").is_some();
        let names = file_names(server.dir()).into_iter().filter(|name| name.starts_with("1.ec"));
        let take = |name: String| {
            let bytes = fs::read(server.file(&name)).unwrap();
            fs::remove_file(server.file(&name)).unwrap();
            // The `.ecsum` ends in a random id.
            (if name == "1.ecsum" { bytes[14..bytes.len() - 16].to_vec() } else { bytes }, name)
        };
        (Vec::from_iter(names.map(take)), (info, has_time))
    };
    let (by_go, gos_info) = files(&server);
    server.swap(Ours);
    let (by_us, our_info) = files(&server);
    assert!(by_go.len() >= 15 && by_go[0].0.len() as u64 == 3 * MIB);
    assert_eq!((by_us.len(), our_info), (by_go.len(), gos_info));
    by_go.iter().zip(&by_us).for_each(|(go, ours)| assert!(go == ours, "{} differs", go.1));
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn our_shards_equal_those_of_4_18() {
    same_shards_as(Release::V4_18);
}

#[test]
fn our_shards_equal_those_of_4_44() {
    same_shards_as(Release::V4_44);
}

/// Deletes made here hold in Go, whose decode and next encode inherit nothing that misleads us.
fn go_takes_back(release: Release) {
    let cluster = Cluster::of(release);
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = stock_rows(&server);
    encode(&server);
    blobs.delete(&server, Fid::new(1, 2));
    server.stop();
    // As our earlier releases took a delete.
    fs::write(server.file("1.ecj"), [2_u64, 3].map(u64::to_be_bytes).concat()).unwrap();
    blobs.record(Fid::new(1, 3), None);
    server.start();
    wait_until("the delete is marked", || IndexRow::read_all(&server.file("1.ecx"), 4)[2].size == -1);

    server.swap(Go);
    let is_known = || cluster.node(&server).is_some_and(|node| node["EcShards"] == 14);
    wait_until("the master knows the shards", is_known);
    blobs.verify(&server);
    decode(&server).unwrap();
    blobs.put(&server, Fid::new(1, 2), "again");
    blobs.verify(&server);
    encode(&server);
    server.swap(Ours);
    decode(&server).unwrap();
    blobs.verify(&server);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn go_4_09_takes_our_shards_back() {
    go_takes_back(Release::V4_09);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn go_4_18_takes_our_shards_back() {
    go_takes_back(Release::V4_18);
}

/// Each kind encodes, rebuilds and decodes once, with the shards spread over both.
fn side_by_side(release: Release) {
    for kinds in [[Ours, Go], [Go, Ours]] {
        let cluster = Cluster::of(release);
        let [first, second] = kinds.map(|kind| cluster.volume_server(kind).start());
        let mut blobs = stock_rows(&first);
        let ours = if first.kind == Ours { &first } else { &second };
        let shards_at = |server: &VolumeServer| cluster.node(server).unwrap()["EcShards"].clone();
        encode(&first);
        hand_over(&first, &second, 0..7);
        wait_until("the master knows the shards", || shards_at(&first) == 7 && shards_at(&second) == 7);
        blobs.delete(ours, Fid::new(1, 8));
        [&first, &second].into_iter().for_each(|server| blobs.verify(server));

        remove(&first, [9, 12]);
        second.rpc().call(Client::volume_ec_shards_copy, copying(&first, [7, 8, 10, 11, 13])).unwrap();
        assert_eq!(rebuild(&second, 1).unwrap(), [9, 12]);
        mount(&second, 7..14);
        decode(&second).unwrap();
        blobs.verify(&second);
    }
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn shards_pass_between_us_and_go_4_09() {
    side_by_side(Release::V4_09);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn shards_pass_between_us_and_go_4_18() {
    side_by_side(Release::V4_18);
}

#[test]
fn shards_pass_between_us_and_go_4_44() {
    side_by_side(Release::V4_44);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn a_peer_that_knows_no_encode_times_is_read_from() {
    let cluster = Cluster::of(Release::V4_18);
    let (server, peer) =
        (cluster.volume_server(Ours).flags(["-compatVersion=4.44"]), cluster.volume_server(Go));
    let (server, peer) = (server.start(), peer.start());
    let blobs = stock(&server);
    encode(&server);
    hand_over(&server, &peer, 0..7);
    wait_until("the master knows the shards", || cluster.node(&peer).unwrap()["EcShards"] == 7);
    blobs.verify(&server);
}

#[test]
fn encodes_that_have_no_time_are_not_mixed_either() {
    let cluster = Cluster::start();
    let [first, second] =
        [Ours; 2].map(|it| cluster.volume_server(it).flags(["-compatVersion=4.18"]).start());
    let mut blobs = stock(&first);
    encode(&first);
    hand_over(&first, &second, 13..14);
    decode(&first).unwrap();
    blobs.fill(&first, 1, 1);
    encode(&first);
    let copy = || second.rpc().call(Client::volume_ec_shards_copy, copying(&first, [0]));
    assert!(copy().unwrap_err().message().contains("another encode"));

    let request = VolumeEcShardsUnmountRequest { volume_id: 1, shard_ids: vec![13], encode_ts_ns: 0 };
    second.rpc().call(Client::volume_ec_shards_unmount, request).unwrap();
    copy().unwrap();
    assert_eq!(volume_files(second.dir()), "1.ec00 1.ecx 1.vif");
}
