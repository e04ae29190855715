//! Shards that are lost, wiped or rotten.

use std::thread;

use super::*;

/// Nothing is mended unasked, so that the damage stays for the jobs under test.
fn encoded() -> (Cluster, VolumeServer, Blobs) {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).flags(["-selfHeal=false"]).start();
    let blobs = stock(&server);
    encode(&server);
    (cluster, server, blobs)
}

#[test]
fn a_wiped_shard_is_read_around_named_by_a_decode_and_mended_by_a_rebuild() {
    let (_cluster, server, blobs) = encoded();
    for shard in [0, 1, 2] {
        let original = fs::read(shard_path(&server, shard)).unwrap();
        overwrite(&shard_path(&server, shard), 0, &vec![0; MIB as usize]);
        blobs.verify(&server);
        let part = server.get(LARGE).header("Range", "bytes=1500000-1500099").send().expect(206);
        assert_eq!(part.body, noise(1, 5 * MIB as usize / 2)[1_500_000..1_500_100]);

        let refusal = decode(&server).unwrap_err();
        assert!(refusal.message().contains(&format!("shards [{shard}]")), "{refusal}");
        assert!(!volume_files(server.dir()).contains(".dat"));
        assert_eq!(rebuild(&server, 1).unwrap(), [shard]);
        assert!(fs::read(shard_path(&server, shard)).unwrap() == original);
    }
    decode(&server).unwrap();
    blobs.verify(&server);
}

#[test]
fn a_flipped_byte_is_read_around_even_in_a_shard_that_stands_in_for_a_lost_one() {
    let (_cluster, server, blobs) = encoded();
    flip_byte(&shard_path(&server, 0), 40);
    blobs.verify(&server);
    flip_byte(&shard_path(&server, 10), 41);
    remove(&server, [0]);
    blobs.verify(&server);
}

#[test]
fn a_needle_that_was_rotten_before_the_encode_does_not_stop_a_decode() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let mut blobs = stock(&server);
    flip_byte(&server.file("1.dat"), 40);
    encode(&server);
    server.get(Fid::new(1, 1)).send().expect(500);
    decode(&server).unwrap();
    server.get(Fid::new(1, 1)).send().expect(500);
    let request = BatchDeleteRequest { file_ids: vec![Fid::new(1, 1).to_string()], skip_cookie_check: true };
    server.rpc().call(Client::batch_delete, request).unwrap();
    blobs.record(Fid::new(1, 1), None);
    blobs.verify(&server);
}

#[test]
fn many_clients_read_around_four_lost_shards_and_a_fifth_loss_is_named() {
    let (_cluster, server, blobs) = encoded();
    remove(&server, [0, 1, 2, 12]);
    thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| blobs.verify(&server)))));

    remove(&server, [7]);
    server.get(Fid::new(1, 1)).send().expect(500);
    assert!(server.log().contains("[0, 1, 2, 7, 12] are missing"));
    let (before, refusal) = (volume_files(server.dir()), rebuild(&server, 1).unwrap_err());
    assert!(refusal.message().contains("[0, 1, 2, 7, 12] are missing"), "{refusal}");
    assert_eq!(volume_files(server.dir()), before);
}

#[test]
fn a_rebuild_does_not_trust_what_its_checksums_cannot_confirm() {
    let (_cluster, server, _) = encoded();
    remove(&server, [0, 1, 2, 3]);
    flip_byte(&shard_path(&server, 13), 9);
    assert!(rebuild(&server, 1).unwrap_err().message().contains("[13] are damaged"));
    flip_byte(&shard_path(&server, 13), 9);
    flip_byte(&server.file("1.ecsum"), 30);
    flip_byte(&shard_path(&server, 13), 500_000);
    assert!(rebuild(&server, 1).unwrap_err().message().contains("fails its checks"));
    assert!(!shard_path(&server, 0).exists());
    flip_byte(&shard_path(&server, 13), 500_000);

    let request =
        VolumeEcShardsRebuildRequest { volume_id: 1, unsafe_ignore_sidecar: true, ..Default::default() };
    assert_eq!(
        server.rpc().call(Client::volume_ec_shards_rebuild, request).unwrap().rebuilt_shard_ids,
        [0, 1, 2, 3]
    );
}

#[test]
fn a_crowd_that_reads_around_a_lost_shard_takes_little_memory() {
    const CLIENTS: usize = 150;
    let cluster = Cluster::start();
    let [server, peer] = [Ours; 2].map(|kind| cluster.volume_server(kind).start());
    // Without a bound, each client holds ten times this while it waits for the peer.
    let (fid, data) = (Fid::new(1, 1), noise(1, 160 << 10));
    server.allocate(1);
    server.upload(fid, &data).expect(201);
    encode(&server);
    hand_over(&server, &peer, 10..11);
    remove(&server, [0, 11, 12, 13]);
    settle(&cluster, &[&server, &peer]);

    let mut clients: Vec<_> = (0..CLIENTS).map(|_| server.connect()).collect();
    clients.iter_mut().for_each(|client| client.write(server.get(fid).to_bytes()).unwrap());
    for mut client in clients {
        assert!(client.read_response().unwrap().expect(200).body == data);
    }
    server.assert_little_memory();
}
