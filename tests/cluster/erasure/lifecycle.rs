//! One server's shards through restarts, beside their `.dat`, and to their end.

use std::thread;

use super::*;

#[test]
fn files_spread_over_disks_all_mount_and_a_delete_reaches_go_on_each() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).disks(3).start();
    let mut blobs = stock(&server);
    encode(&server);
    server.stop();
    for (name, disk) in [("1.ec00", 1), ("1.ec01", 1), ("1.ec02", 2), ("1.vif", 2), ("1.ecx", 1)] {
        fs::rename(server.file(name), server.dirs[disk].join(name)).unwrap();
    }
    fs::write(server.dirs[2].join("1.dat"), [3, 0, 0, 0, 0, 0, 0, 0]).unwrap();
    server.start();
    assert_eq!(mounted(&server), Vec::from_iter(ALL));
    blobs.delete(&server, Fid::new(1, 1));
    blobs.verify(&server);
    assert_eq!(volume_files(&server.dirs[2]), "1.ec02 1.ecj 1.ecx 1.vif");

    server.kill();
    server.swap(Go);
    settle(&cluster, &[&server]);
    server.get(Fid::new(1, 1)).send().expect(404);
    server.swap(Ours);
    blobs.verify(&server);
    remove(&server, ALL);
    assert!(server.dirs.iter().all(|dir| volume_files(dir).is_empty()));
    settle(&cluster, &[&server]);
}

#[test]
fn an_index_folder_holds_the_index_and_the_journal() {
    let cluster = Cluster::start();
    let index_dir = cluster.folder();
    let mut server =
        cluster.volume_server(Ours).disks(2).flags([format!("-dir.idx={}", index_dir.display())]).start();
    let mut blobs = stock(&server);
    encode(&server);
    blobs.delete(&server, LARGE);
    assert_eq!(volume_files(&index_dir), "1.ecj 1.ecx");
    server.restart();
    blobs.verify(&server);
    decode(&server).unwrap();
    assert_eq!(
        (volume_files(server.dir()), volume_files(&index_dir)),
        ("1.dat 1.vif".into(), "1.idx".into())
    );
    server.swap(Go);
    blobs.verify(&server);
}

#[test]
fn a_dat_that_too_few_shards_hide_still_answers_and_keeps_their_deletes() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = stock(&server);
    generate(&server, 1);
    remove(&server, 0..11);
    server.restart();
    assert_eq!((mounted(&server), cluster.volumes(&server).len()), (vec![11, 12, 13], 0));
    server.signal(Signal::HUP);
    blobs.verify(&server);
    blobs.delete(&server, Fid::new(1, 3));
    assert!(cluster.volumes(&server).is_empty());

    remove(&server, 11..14);
    server.restart();
    blobs.verify(&server);
}

#[test]
fn changes_during_and_after_an_encode_are_kept() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = stock(&server);
    thread::scope(|scope| {
        let encoding = scope.spawn(|| generate(&server, 1));
        while !encoding.is_finished() {
            blobs.fill(&server, 1, 1);
        }
    });
    blobs.fill(&server, 1, 1);
    mount(&server, ALL);
    assert_eq!(scrub(&server, VolumeScrubMode::Full).details, [""; 0]);
    let mark = VolumeMarkReadonlyRequest { volume_id: 1, ..Default::default() };
    server.rpc().call(Client::volume_mark_readonly, mark).unwrap();
    blobs.delete(&server, Fid::new(1, 3));
    assert!(decode(&server).unwrap_err().message().contains("which the shards lack"));
    server.restart();
    blobs.verify(&server);
    remove(&server, ALL);
    blobs.verify(&server);
}

#[test]
fn a_decode_does_not_undo_an_overwrite_that_a_vacuum_has_moved_into_the_original_s_place() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let fid = Fid::new(1, 1);
    server.allocate(1);
    server.upload(fid, "old").expect(201);
    generate(&server, 1);
    mount(&server, ALL);
    server.upload(fid, "new").expect(201);
    vacuum(&server, 1);
    assert!(decode(&server).unwrap_err().message().contains("which the shards lack"));
    assert_eq!(server.read(fid), b"new");
}

#[test]
fn a_batch_delete_does_not_report_a_needle_as_gone_when_its_shards_are_out_of_reach() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    stock(&server);
    encode(&server);
    remove(&server, 0..5);
    let request = BatchDeleteRequest { file_ids: vec![LARGE.to_string()], skip_cookie_check: false };
    let results = server.rpc().call(Client::batch_delete, request).unwrap().results;
    assert_eq!(results[0].status, 500, "{results:?}");
}

#[test]
fn an_unfinished_encode_is_moved_to_salvage() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = stock(&server);
    generate(&server, 1);
    server.kill();
    ALL.for_each(|shard| set_file_len(&shard_path(&server, shard), 4096));
    server.start();
    assert_eq!(volume_files(server.dir()), "1.dat 1.idx 1.vif");
    assert_eq!(salvaged(&server).len(), 16);
    blobs.fill(&server, 1, 1);
    blobs.verify(&server);
}

#[test]
fn shards_take_slots_show_to_operators_and_go_with_their_collection_or_their_ttl() {
    let (cluster, metrics) = (Cluster::start(), Port::reserve());
    let flags = ["-max=5".into(), format!("-metricsPort={metrics}"), "-metricsIp=127.0.0.1".into()];
    let mut server = cluster.volume_server(Ours).flags(flags).start();
    let rpc = server.rpc();
    for (volume_id, collection) in [(1, ""), (2, "cold")] {
        server.allocate_with(volume_id, |request| {
            (request.collection, request.ttl) = (collection.into(), "1h".into())
        });
        Blobs::default().fill(&server, volume_id, 2);
        let collection = collection.to_owned();
        let request =
            VolumeEcShardsMountRequest { volume_id, collection: collection.clone(), ..mounting(ALL) };
        rpc.call(Client::volume_ec_shards_generate, VolumeEcShardsGenerateRequest { volume_id, collection })
            .unwrap();
        rpc.call(
            Client::volume_ec_shards_mount,
            VolumeEcShardsMountRequest { source_disk_type: "ssd".into(), ..request },
        )
        .unwrap();
    }
    let third = AllocateVolumeRequest { volume_id: 3, version: 3, ..Default::default() };
    assert!(rpc.call(Client::allocate_volume, third).unwrap_err().message().contains("No more free space"));
    wait_until("the master counts the shards", || cluster.node(&server).unwrap()["EcShards"] == 28);
    assert!(cluster.shell("volume.list").contains("Disk ssd"));
    let text = metrics.address().get("/metrics").send().text();
    assert!(text.contains(r#"volumes{collection="cold",type="ec_shards"} 14"#), "{text}");
    assert!(text.contains(r#"total_disk_size{collection="cold",type="ec"} 14680064"#), "{text}");
    assert!(server.get("/ui/index.html").send().text().contains("shards 0–13 of 10+4"));

    rpc.call(Client::delete_collection, DeleteCollectionRequest { collection: "cold".into() }).unwrap();
    assert!(!volume_files(server.dir()).contains("cold"));
    rpc.call(Client::volume_delete, VolumeDeleteRequest { volume_id: 1, ..Default::default() }).unwrap();
    server.stop();
    edit_vif(&server.file("1.vif"), |info| {
        let expiry: u64 = info["expireAtSec"].as_str().unwrap().parse().unwrap();
        info["expireAtSec"] = (expiry - 3700).into();
    });
    server.start();
    wait_until("the needles contradict the .vif", || server.log().contains("but its shards do not"));
    assert_eq!(mounted(&server).len(), 14);
    server.stop();
    for entry in IndexRow::read_all(&server.file("1.ecx"), 5) {
        overwrite(&shard_path(&server, 0), entry.checksum_offset() + 4, &1_u64.to_be_bytes());
    }
    server.start();
    wait_until("the shards have expired", || {
        volume_files(server.dir()).is_empty() && cluster.node(&server).unwrap()["EcShards"] == 0
    });
}

#[test]
fn a_volume_that_a_worker_has_decoded_is_adopted() {
    let cluster = Cluster::start();
    let (source, server) =
        (cluster.volume_server(Ours).start(), cluster.volume_server(Ours).disks(2).start());
    let blobs = stock(&source);
    let request = VolumeEcShardsToVolumeRequest {
        volume_id: 1,
        from_staged: true,
        disk_type: "hdd".into(),
        ..Default::default()
    };
    for name in ["1.dat", "1.idx", "1.vif"] {
        assert!(server.rpc().call(Client::volume_ec_shards_to_volume, request.clone()).is_err());
        fs::copy(source.file(name), server.dirs[1].join(format!("{name}.copying"))).unwrap();
    }
    server.rpc().call(Client::volume_ec_shards_to_volume, request).unwrap();
    assert_eq!(volume_files(&server.dirs[1]), "1.dat 1.idx 1.vif");
    blobs.verify(&server);
}
