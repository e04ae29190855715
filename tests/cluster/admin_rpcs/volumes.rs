//! Calls that create, change and remove volumes.

use super::*;

#[test]
fn allocate_volume() {
    let pair = Pair::start();
    let full = AllocateVolumeRequest {
        collection: "a_b".into(),
        replication: "012".into(),
        ttl: "24h".into(),
        ..allocation(1)
    };
    pair.call(Client::allocate_volume, full).unwrap();
    assert_eq!(fs::read(pair.ours.file("a_b_1.dat")).unwrap(), [3, 12, 1, 3, 0, 0, 0, 0]);
    assert_eq!(status(&pair, 1).unwrap().volume_size, 8);

    pair.refused(Client::allocate_volume, allocation(1), "already exists");
    for (id, replication, ttl, disk_type) in [
        (2, "1", "", ""),
        (3, "x00", "", ""),
        (4, "300", "", ""),
        (5, "", "x", ""),
        (6, "", "5x", ""),
        (7, "", "", "tape"),
    ] {
        let (replication, ttl, disk_type) = (replication.into(), ttl.into(), disk_type.into());
        if pair
            .call(
                Client::allocate_volume,
                AllocateVolumeRequest { replication, ttl, disk_type, ..allocation(id) },
            )
            .is_ok()
        {
            pair.same("the superblock", |server| fs::read(server.file(&format!("{id}.dat"))).unwrap());
        }
    }
    same_volume_files(&pair);
    pair.call(Client::allocate_volume, AllocateVolumeRequest { version: 0, ..allocation(8) }).unwrap_err();
}

#[test]
fn a_master_too_old_to_name_a_version_gets_version_3() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).flags(["-compatVersion=3.80"]).start();
    server.allocate_with(1, |request| request.version = 0);
    assert_eq!(fs::read(server.file("1.dat")).unwrap()[0], 3);
}

#[test]
fn a_refused_allocation_leaves_no_file() {
    let cluster = Cluster::start();
    let outer = cluster.folder();
    fs::create_dir(outer.join("data")).unwrap();
    let server = cluster.volume_server(Ours).dirs([outer.join("data")]).start();
    let before = file_names(server.dir());

    for collection in ["../escape", "a/b", "nul\0"] {
        let request = AllocateVolumeRequest { collection: collection.into(), ..allocation(1) };
        assert_eq!(
            server.rpc().call(Client::allocate_volume, request).unwrap_err().code(),
            Code::InvalidArgument
        );
    }
    // Go takes the first of these for 072, and ignores the last digit of the second.
    for replication in ["00x", "0001"] {
        let request = AllocateVolumeRequest { replication: replication.into(), ..allocation(1) };
        server.rpc().call(Client::allocate_volume, request).unwrap_err();
    }
    for version in [0, 4, 259] {
        server
            .rpc()
            .call(Client::allocate_volume, AllocateVolumeRequest { version, ..allocation(1) })
            .unwrap_err();
    }
    assert_eq!(file_names(server.dir()), before);
    assert_eq!(file_names(&outer), ["data"]);
}

#[test]
fn mount_and_unmount() {
    let (mut pair, blobs) = stocked();
    let mount = |volume_id, collection: Option<&str>| VolumeMountRequest {
        volume_id,
        collection: collection.map(Into::into),
    };
    for hint in [None, Some(""), Some("wrong")] {
        pair.call(Client::volume_unmount, VolumeUnmountRequest { volume_id: 1 }).unwrap();
        pair.refused(Client::volume_status, VolumeStatusRequest { volume_id: 1 }, "not found");
        pair.call(Client::volume_unmount, VolumeUnmountRequest { volume_id: 1 }).unwrap();
        pair.call(Client::volume_mount, mount(1, hint)).unwrap();
        blobs.verify(&pair.ours);
    }
    pair.call(Client::volume_mount, mount(1, None)).unwrap();
    pair.refused(Client::volume_mount, mount(99, None), "not found");

    // Two collections have a volume 2, and a `.vif` alone is no volume.
    pair.each(|server| {
        for (collection, needles) in [("a", 1), ("b", 2)] {
            server.allocate_with(2, |request| request.collection = collection.into());
            Blobs::default().fill(server, 2, needles);
            server.rpc().call(Client::volume_unmount, VolumeUnmountRequest { volume_id: 2 }).unwrap();
        }
        fs::copy(server.file("1.vif"), server.file("3.vif")).unwrap();
    });
    pair.call(Client::volume_mount, mount(2, Some("b"))).unwrap();
    assert_eq!(status(&pair, 2).unwrap().file_count, 2);
    pair.call(Client::volume_mount, mount(3, None)).unwrap_err();
    same_volume_files(&pair);
}

#[test]
fn volume_delete_and_its_conditions() {
    let (mut pair, _) = stocked();
    // Even volumes are empty; odd ones hold nothing but garbage.
    pair.each(|server| {
        (2..=7).for_each(|volume| server.allocate(volume));
        for fid in [3, 5, 7].map(|volume| Fid::new(volume, 1)) {
            server.upload(fid, "garbage").expect(201);
            server.delete(fid).send().expect(202);
        }
    });
    let only =
        |only_empty, only_garbage, id| VolumeDeleteRequest { only_empty, only_garbage, ..deletion(id) };
    for request in [
        only(true, false, 1),
        only(false, true, 1),
        only(true, true, 1),
        only(false, true, 2),
        only(true, false, 3),
    ] {
        pair.refused(Client::volume_delete, request, "volume not empty");
    }
    let dat = pair.ours.file("1.dat");
    let evidence = format!("deleted {dat:?} ({} bytes)", file_len(&dat));
    for request in
        [only(true, false, 2), only(false, true, 3), only(true, true, 4), only(true, true, 5), deletion(1)]
    {
        pair.call(Client::volume_delete, request).unwrap();
    }
    assert!(pair.ours.log().contains(&evidence), "the log lacks {evidence}");
    pair.refused(Client::volume_delete, deletion(1), "not found");

    pair.call(Client::volume_unmount, VolumeUnmountRequest { volume_id: 7 }).unwrap();
    pair.refused(Client::volume_delete, deletion(7), "not found");
    assert_eq!(same_volume_files(&pair), "6.dat 6.idx 6.vif 7.dat 7.idx 7.vif");
}

#[test]
fn delete_collection_takes_only_that_collection() {
    let mut pair = Pair::start();
    pair.each(|server| {
        for (volume, collection) in [(1, "logs"), (2, "logs"), (3, "logs_old"), (4, "")] {
            server.allocate_with(volume, |request| request.collection = collection.into());
            server.upload(Fid::new(volume, 1), "data").expect(201);
        }
    });
    for collection in ["logs", "logs", "unknown"] {
        pair.call(Client::delete_collection, DeleteCollectionRequest { collection: collection.into() })
            .unwrap();
    }
    assert_eq!(same_volume_files(&pair), "4.dat 4.idx 4.vif logs_old_3.dat logs_old_3.idx logs_old_3.vif");
    status(&pair, 1).unwrap_err();
    wait_until("the master lists the other two", || pair.our_cluster.volumes(&pair.ours).len() == 2);
}

#[test]
fn read_only_marks() {
    let (mut pair, _) = stocked();
    let mut key = 100;
    // Whether the volume is read-only, and the statuses of an upload and a delete.
    let mut behaviour = |pair: &Pair, victim| {
        key += 1;
        pair.same("the .vif", |server| read_json(&server.file("1.vif")));
        pair.same("behaviour", |server| {
            let upload = server.upload(Fid::new(1, key), "new").status;
            (server.volume_status(1).is_read_only, upload, server.delete(Fid::new(1, victim)).send().status)
        })
    };
    let mark = |persist, can_delete| VolumeMarkReadonlyRequest { volume_id: 1, persist, can_delete };

    pair.call(Client::volume_mark_readonly, mark(false, false)).unwrap();
    assert_eq!(behaviour(&pair, 1), (true, 500, 500));
    pair.each(VolumeServer::restart);
    assert_eq!(behaviour(&pair, 1), (false, 201, 202));

    pair.call(Client::volume_mark_readonly, mark(true, true)).unwrap();
    assert_eq!(behaviour(&pair, 2), (true, 500, 202));
    pair.each(VolumeServer::restart);
    assert_eq!(behaviour(&pair, 3), (true, 500, 202));

    pair.call(Client::volume_mark_readonly, mark(true, false)).unwrap();
    pair.each(VolumeServer::restart);
    assert_eq!(behaviour(&pair, 5), (true, 500, 500));

    pair.call(Client::volume_mark_writable, VolumeMarkWritableRequest { volume_id: 1 }).unwrap();
    assert_eq!(behaviour(&pair, 5), (false, 201, 202));
    pair.each(VolumeServer::restart);
    assert_eq!(behaviour(&pair, 6), (false, 201, 202));

    pair.refused(
        Client::volume_mark_readonly,
        VolumeMarkReadonlyRequest { volume_id: 9, ..mark(true, false) },
        "not found",
    );
    pair.refused(Client::volume_mark_writable, VolumeMarkWritableRequest { volume_id: 9 }, "not found");
}

#[test]
fn volume_configure_changes_the_replication() {
    let (mut pair, blobs) = stocked();
    let succeeds = |pair: &Pair, volume_id, replication: &str| {
        let request = VolumeConfigureRequest { volume_id, replication: replication.into() };
        pair.same(replication, |server| {
            server.rpc().call(Client::volume_configure, request.clone()).unwrap().error.is_empty()
        })
    };
    assert!(succeeds(&pair, 1, "010"));
    assert!(!succeeds(&pair, 1, "abc") && !succeeds(&pair, 99, "001"));
    assert_eq!(pair.same("the .vif", |server| read_json(&server.file("1.vif")))["replication"], "010");
    pair.same("the superblock", |server| fs::read(server.file("1.dat")).unwrap()[..8].to_vec());

    for _ in 0..2 {
        wait_until("the master has the new replication", || {
            pair.our_cluster.volume(&pair.ours, 1)["ReplicaPlacement"] == serde_json::json!({"rack": 1})
        });
        blobs.verify(&pair.ours);
        pair.ours.restart();
    }
}
