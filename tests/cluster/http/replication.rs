//! Writes and deletes on replicated volumes, between our servers and Go's.

use super::*;

/// Volume 1 on one server of each of `kinds`.
fn replicated<const N: usize>(kinds: [Kind; N]) -> (Cluster, [VolumeServer; N]) {
    let cluster = Cluster::start();
    let servers = kinds.map(|kind| cluster.volume_server(kind).flags(["-readMode=local"]).start());
    servers.iter().for_each(|server| allocate(server, N));
    wait_for_holders(&cluster, 1, N);
    (cluster, servers)
}

fn allocate(server: &VolumeServer, copies: usize) {
    server.allocate_with(1, |volume| volume.replication = format!("00{}", copies - 1));
}

fn unmount(server: &VolumeServer) {
    server.rpc().call(Client::volume_unmount, pb::VolumeUnmountRequest { volume_id: 1 }).unwrap();
}

/// All that a server tells of a file as it is stored.
fn stored(server: &VolumeServer, fid: Fid) -> impl PartialEq + std::fmt::Debug {
    let mut response =
        server.get(format!("{fid}?cm=false")).header("Accept-Encoding", "gzip").send().expect(200);
    response.headers.retain(|(name, _)| !["Date", "X-Amz-Request-Id"].contains(&&**name));
    response.headers.sort();
    let request = pb::VolumeNeedleStatusRequest { volume_id: 1, needle_id: fid.key };
    let status = server.rpc().call(Client::volume_needle_status, request).unwrap();
    (response.headers, status.size, status.ttl, response.body.len())
}

#[test]
fn every_replica_stores_the_same_needle_whoever_takes_the_write() {
    let (_cluster, servers) = replicated([Ours, Go, Ours]);
    let mut keys = 1..;
    for first in &servers[..2] {
        for (query, part) in [
            ("", Part::file("", noise(1, 1000))),
            ("ts=1700000000&ttl=3d&fsync=true", Part::file("é \\\"x\\\".png", noise(2, 3 << 20))),
            ("", Part::file("compressed.txt", prose(9000))),
            (
                "",
                Part::file("a", gzip("sent so"))
                    .header("Content-Encoding", "gzip")
                    .header("Content-Type", "a/b; c=d"),
            ),
            ("", Part::file("a", "hello").header("Content-MD5", "XUFAKrxLKna5cZ2REBfFkg==")),
            ("cm=true", Part::file("manifest", manifest(&[]))),
        ] {
            let fid = fid(keys.next().unwrap());
            first
                .post(format!("{fid}?{query}"))
                .header("Seaweed-Owner", "<é>")
                .multipart([part])
                .send()
                .expect(201);
            for replica in &servers {
                assert_eq!(
                    stored(replica, fid),
                    stored(first, fid),
                    "{fid} from {:?} to {:?}",
                    first.kind,
                    replica.kind
                );
            }
            first.delete(fid).send().expect(202);
            servers.iter().for_each(|replica| drop(replica.get(fid).send().expect(404)));
        }
    }
}

#[test]
fn with_a_replica_unlisted_nothing_changes_until_it_is_back() {
    let (cluster, [mut ours, mut go]) = replicated([Ours, Go]);
    ours.upload(fid(1), "old").expect(201);
    go.kill();
    wait_for_holders(&cluster, 1, 1);
    // A restart empties the cache of locations, as a failed write would.
    ours.restart();
    wait_for_holders(&cluster, 1, 1);
    assert_refused(ours.upload(fid(1), "new"), 500, "less than volume 1 replication copy count [2]");
    assert_refused(ours.delete(fid(1)).send(), 500, "copy count");
    assert_eq!(ours.read(fid(1)), b"old");
    ours.get("/healthz").send().expect(200);

    go.start();
    wait_for_holders(&cluster, 1, 2);
    ours.upload(fid(1), "new").expect(201);
    assert_eq!(go.read(fid(1)), b"new");
}

#[test]
fn what_a_replica_refuses_is_not_acknowledged_and_a_retry_completes_it() {
    let (_cluster, [ours, go]) = replicated([Ours, Go]);
    ours.upload(fid(1), "doomed").expect(201);
    let read_only = pb::VolumeMarkReadonlyRequest { volume_id: 1, ..Default::default() };
    go.rpc().call(Client::volume_mark_readonly, read_only).unwrap();
    assert_refused(ours.upload(fid(2), "data"), 500, "read only");
    assert_refused(ours.delete(fid(1)).send(), 500, &go.address());

    go.rpc().call(Client::volume_mark_writable, pb::VolumeMarkWritableRequest { volume_id: 1 }).unwrap();
    ours.upload(fid(2), "data").expect(204);
    assert_eq!(go.read(fid(2)), b"data");
    ours.delete(fid(1)).send().expect(404);
    go.get(fid(1)).send().expect(404);
}

#[test]
fn a_write_follows_a_replica_that_has_moved_or_restarted() {
    let (cluster, [ours, go]) = replicated([Ours, Go]);
    ours.upload(fid(1), "before").expect(201);
    let mut successor = cluster.volume_server(Ours).start();
    unmount(&go);
    wait_for_holders(&cluster, 1, 1);
    allocate(&successor, 2);
    wait_for_holders(&cluster, 1, 2);
    ours.upload(fid(2), "after").expect(201);
    successor.restart();
    ours.upload(fid(3), "again").expect(201);
    assert_eq!([2, 3].map(|key| successor.read(format!("{}?proxied=true", fid(key)))), [b"after", b"again"]);
}

#[test]
fn a_delete_follows_a_replica_that_has_moved() {
    let (cluster, [ours, go]) = replicated([Ours, Go]);
    let successor = cluster.volume_server(Ours).flags(["-readMode=local"]).start();
    ours.upload(fid(1), "doomed").expect(201);
    let copy = pb::VolumeCopyRequest { volume_id: 1, source_data_node: ours.address(), ..Default::default() };
    successor.rpc().stream(Client::volume_copy, copy).unwrap();
    wait_for_holders(&cluster, 1, 3);
    unmount(&go);
    wait_for_holders(&cluster, 1, 2);
    ours.delete(fid(1)).send().expect(202);
    successor.get(fid(1)).send().expect(404);
}

#[test]
fn a_client_that_hangs_up_leaves_no_replica_behind() {
    let (_cluster, [ours, mut go]) = replicated([Ours, Go]);
    let data = noise(1, 12 << 20);
    go.signal(Signal::STOP);
    let mut connection = ours.connect();
    connection.write(ours.put(fid(1)).body(&data).to_bytes()).unwrap();
    wait_until("the local copy is written", || ours.head(fid(1)).send().status == 200);
    drop(connection);
    ours.get("/healthz").send().expect(200);
    go.signal(Signal::CONT);
    wait_until("the replica has the file", || go.get(fid(1)).send().body == data);
}

#[test]
fn every_write_acknowledged_while_a_replica_fails_is_on_all_replicas() {
    let (_cluster, [ours, go]) = replicated([Ours, Go]);
    let address = ours.address();
    let write_until_refused = |writer: u64| {
        let keys = writer << 32..;
        keys.take_while(|&key| address.upload(fid(key), noise(key, 2000)).status == 201).collect::<Vec<_>>()
    };
    let acknowledged: Vec<_> = std::thread::scope(|scope| {
        let writers: Vec<_> =
            (1..=6).map(|writer| scope.spawn(move || write_until_refused(writer))).collect();
        wait_until("writes are under way", || go.volume_status(1).file_count > 100);
        let read_only = pb::VolumeMarkReadonlyRequest { volume_id: 1, ..Default::default() };
        go.rpc().call(Client::volume_mark_readonly, read_only).unwrap();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    assert!(acknowledged.len() > 90);
    for key in acknowledged {
        assert!([&ours, &go].iter().all(|server| server.read(fid(key)) == noise(key, 2000)), "{}", fid(key));
    }
}

#[test]
fn every_write_acknowledged_while_volumes_fill_up_is_on_all_replicas() {
    let cluster = Cluster::builder().master_flags(["-volumeSizeLimitMB=1"]).start();
    let _servers = [Ours, Go].map(|kind| cluster.volume_server(kind).flags(["-readMode=local"]).start());
    let write_until_the_third_volume = |writer: u64| {
        let (mut blobs, mut volume) = (Blobs::default(), 0);
        for seed in (writer << 32..).take(5000) {
            let (assigned, data) = (cluster.assign("replication=001"), noise(seed, 32 << 10));
            if assigned.upload(assigned.fid, &data).status == 201 {
                blobs.record(assigned.fid, Some(data));
            }
            volume = assigned.fid.volume;
            if volume >= 3 {
                break;
            }
        }
        assert!(volume >= 3, "no volume filled up");
        blobs.verify_everywhere(&cluster);
    };
    std::thread::scope(|scope| {
        for writer in 0..4 {
            scope.spawn(move || write_until_the_third_volume(writer));
        }
    });
}

#[test]
fn a_write_with_fsync_fails_if_a_replica_cannot_sync() {
    for kind in [Ours, Go] {
        let (cluster, [primary, replica]) = replicated([kind, Ours]);
        unmount(&replica);
        // This takes every write, and fails every sync.
        std::fs::remove_file(replica.file("1.idx")).unwrap();
        std::os::unix::fs::symlink("/dev/null", replica.file("1.idx")).unwrap();
        let mount = pb::VolumeMountRequest { volume_id: 1, collection: None };
        replica.rpc().call(Client::volume_mount, mount).unwrap();
        wait_for_holders(&cluster, 1, 2);
        let write = || primary.upload(fid(1), "not synced").status < 300;
        wait_until("a write that needs no sync is replicated", write);

        // An empty file is the kind of write for which the index is synced too.
        primary.upload(fid(3), "").expect(201);
        primary.upload(format!("{}?fsync=true", fid(2)), "").expect(500);
        assert!(replica.log().contains("Invalid argument"), "{}", replica.log());
        replica.get(fid(2)).send().expect(404);
    }
}

#[test]
fn more_pairs_than_a_replica_of_ours_takes_are_not_acknowledged() {
    let (_cluster, [go, ours]) = replicated([Go, Ours]);
    let with_pairs = |count| {
        let request = go.post(fid(count)).multipart([Part::file("a", "data")]);
        (0..count).fold(request, |request, n| request.header(&format!("Seaweed-N{n}"), n)).send()
    };
    with_pairs(120).expect(201);
    assert_eq!(ours.head(fid(120)).send().header("N119"), Some("119"));
    with_pairs(130).expect(500);
    wait_until("the limit is named", || ours.log().contains("over the limit of 128 headers"));
}
