//! Stores that fail, settings that are wrong, and damaged files.

use std::collections::HashSet;

use super::{
    proxy::{Proxy, Treatment},
    *,
};

fn behind_a_proxy() -> (Bucket, Proxy, Cluster, VolumeServer) {
    let bucket = Bucket::create();
    let proxy = Proxy::before(&bucket);
    let cluster = tiered_cluster(&bucket, &proxy);
    let server = cluster.volume_server(Ours).start();
    (bucket, proxy, cluster, server)
}

#[test]
fn throttling_and_cut_connections_are_ridden_out() {
    let (bucket, proxy, _cluster, server) = behind_a_proxy();
    let mut blobs = filled(&server, 1);
    let (large, data) = (Fid::new(1, 99), noise(1, 9 << 20));
    blobs.put(&server, large, &data);
    let original = dat(&server, 1).unwrap();

    // Each request is refused once, and no answer gets beyond 3 MiB.
    let mut seen = HashSet::new();
    proxy.treat(move |head| {
        let request: String =
            head.lines().filter(|line| line.contains("HTTP/") || line.starts_with("range")).collect();
        if seen.insert(request) { Treatment::slow_down() } else { Treatment::Cut(3 << 20) }
    });
    let last = upload_to(&server, 1, "s3", |request| request.concurrency = 1).unwrap().pop().unwrap();
    assert_eq!((last.processed, last.processed_percentage), (original.len() as i64, 100.0));
    assert!(bucket.object(&key_of(&server, 1)) == original);
    blobs.verify(&server);

    proxy.treat(|_| Treatment::Pass);
    proxy.take_requests();
    assert!(server.read(large) == data);
    assert_eq!(proxy.take_requests().len(), 3, "the head, the tail and the data");

    proxy.treat(|_| Treatment::Cut(3 << 20));
    download(&server, 1, false).unwrap();
    assert!(dat(&server, 1) == Some(original));
}

#[test]
fn an_upload_that_fails_or_is_abandoned_leaves_no_parts_and_a_working_volume() {
    let (bucket, proxy, _cluster, server) = behind_a_proxy();
    let mut blobs = filled(&server, 1);
    blobs.put(&server, Fid::new(1, 99), noise(1, 9 << 20));
    let mut assert_undone = || {
        wait_until("the parts are gone", || bucket.open_uploads() == 0);
        assert!(bucket.keys().is_empty() && vif(&server, 1)["files"][0].is_null());
        blobs.fill(&server, 1, 1);
        blobs.verify(&server);
    };

    let full = || Treatment::Answer("403 Forbidden".into(), "<Error><Code>QuotaExceeded</Code></Error>");
    proxy.treat(move |head| if head.contains("partNumber=2") { full() } else { Treatment::Pass });
    let error = upload_to(&server, 1, "s3", |_| ()).unwrap_err();
    assert!(error.message().contains("QuotaExceeded"), "{error}");
    assert_undone();

    proxy.treat(|head| if head.contains("partNumber=2") { Treatment::Hang } else { Treatment::Pass });
    let request = pb::VolumeTierMoveDatToRemoteRequest {
        volume_id: 1,
        destination_backend_name: "s3".into(),
        ..Default::default()
    };
    let reports = block_on(async {
        let mut reports =
            Client::new(server.rpc().channel()).volume_tier_move_dat_to_remote(request).await.unwrap();
        assert_eq!(reports.get_mut().message().await.unwrap().unwrap().processed, 8 << 20);
        reports
    });
    // The object would lack a write that was taken now.
    server.upload(Fid::new(1, 500), "too late").expect(500);
    server.read(Fid::new(1, 1));
    assert!(upload_to(&server, 1, "s3", |_| ()).unwrap_err().message().contains("already moving"));
    assert_eq!(bucket.open_uploads(), 1);
    drop(reports);
    assert_undone();
}

#[test]
fn wrong_settings_are_named_without_their_secrets() {
    let bucket = Bucket::create();
    let config = backend("lost", "no-such-bucket", gateway::SECRET, &bucket)
        + &backend("locked", &bucket.name, "a-wrong-secret", &bucket);
    let cluster = Cluster::builder().file("master.toml", config).start();
    let server = cluster.volume_server(Ours).start();
    let mut blobs = filled(&server, 1);
    for (backend, cause) in [
        ("s3.lost", "NoSuchBucket"),
        ("s3.locked", "SignatureDoesNotMatch"),
        ("s3", r#"destination s3 not found, supported: ["s3.locked", "s3.lost"]"#),
    ] {
        let error = upload_to(&server, 1, backend, |_| ()).unwrap_err();
        assert!(error.message().contains(cause), "{error}");
        let told = server.log() + error.message();
        assert!(
            [gateway::KEY, gateway::SECRET, "a-wrong-secret"].iter().all(|secret| !told.contains(secret)),
            "{told}"
        );
    }
    assert!(download(&server, 1, false).unwrap_err().message().contains("already on local disk"));
    blobs.fill(&server, 1, 1);
    blobs.verify(&server);
}

#[test]
fn a_rotten_or_short_object_is_never_served_or_taken_for_the_volume() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let server = cluster.volume_server(Ours).start();
    server.allocate(1);
    let [small, large, intact, last] = [1, 2, 3, 4].map(|key| Fid::new(1, key));
    for (fid, len) in [(small, 100), (large, 2 << 20), (intact, 100), (last, 100)] {
        server.upload(fid, noise(fid.key, len)).expect(201);
    }
    let key = upload(&server, 1);
    let mut object = bucket.object(&key);
    object[50] ^= 1;
    object[1 << 20] ^= 1;
    object.truncate(object.len() - 50);
    bucket.store(&key, &object);

    server.get(small).send().expect(500);
    server.get(last).send().expect(500);
    assert!(!server.get(large).try_send().is_ok_and(|answer| answer.status == 200));
    assert_eq!(server.read(intact), noise(3, 100));
    let error = download(&server, 1, false).unwrap_err();
    assert!(error.message().contains("too short"), "{error}");
    assert_eq!(bucket.keys(), [key_of(&server, 1)]);
    wait_until("no file is left of the download", || {
        file_names(server.dir()) == ["1.idx", "1.vif", "vol_dir.uuid"]
    });
}

#[test]
fn a_store_that_is_away_fails_only_its_own_volumes_until_it_is_back() {
    let (_bucket, proxy, mut cluster, mut server) = behind_a_proxy();
    let (tiered, mut local) = (filled(&server, 1), filled(&server, 2));
    upload(&server, 1);
    proxy.treat(|_| Treatment::Cut(0));
    server.get(Fid::new(1, 1)).send().expect(500);

    server.stop();
    cluster.masters[0].kill();
    server.spawn();
    server.wait_until_listening();
    server.get(Fid::new(1, 1)).send().expect(503);
    local.verify(&server);

    proxy.treat(|_| Treatment::Hang);
    proxy.take_requests();
    cluster.masters[0].start();
    wait_until("the server asks the store", || !proxy.take_requests().is_empty());
    wait_until("the master lists the local volume", || cluster.lookup(2).len() == 1);
    local.fill(&server, 2, 1);
    assert!(cluster.lookup(1).is_empty());
    assert!(server.get("/ui/index.html").send().text().contains("tier unreachable"));

    proxy.treat(|_| Treatment::Pass);
    tiered.verify(&server);
    wait_until_listed(&cluster, &server, 1, "s3.default");
}

#[test]
fn rows_that_an_old_release_overwrote_with_deletes_are_restored_in_either_tier() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    for volume in 1..=3 {
        server.allocate(volume);
        blobs.fill(&server, volume, 6);
    }
    upload(&server, 1);
    upload(&server, 3);
    server.stop();
    for volume in [1, 2] {
        let path = server.file(&format!("{volume}.idx"));
        let mut rows = IndexRow::read_all(&path, 5);
        for (row, key) in rows.iter_mut().zip([2, 5, 6]) {
            *row = IndexRow { key, offset: 0, size: -1 };
            blobs.record(Fid::new(volume, key), None);
        }
        IndexRow::write_all(&path, 5, &rows);
    }
    // A volume without its index is left alone.
    fs::rename(server.file("3.idx"), server.file("aside")).unwrap();

    server.start();
    assert_eq!(server.read(Fid::new(1, 1)).len(), 413);
    assert!(server.log().contains("it has no .idx") && bucket.keys().len() == 2);
    fs::rename(server.file("aside"), server.file("3.idx")).unwrap();
    server
        .rpc()
        .call(Client::volume_mount, pb::VolumeMountRequest { volume_id: 3, collection: None })
        .unwrap();
    wait_until_listed(&cluster, &server, 3, "s3.default");
    blobs.verify(&server);
    server.swap(Go);
    blobs.verify(&server);
}

#[test]
fn the_scrubber_reads_nothing_from_a_store() {
    let (_bucket, proxy, _cluster, mut server) = behind_a_proxy();
    let blobs = filled(&server, 1);
    upload(&server, 1);
    // A pass comes to this volume after the tiered one.
    filled(&server, 2);
    server.flags.push("-scrubIntervalHours=0.0001".into());
    server.restart();
    blobs.verify(&server);
    proxy.take_requests();
    for key in [98, 99] {
        server.upload(Fid::new(2, key), noise(key, 1000)).expect(201);
        flip_byte(&server.file("2.dat"), file_len(&server.file("2.dat")) - 500);
        let finding = format!("found damage in needle {key:x} of volume 2");
        wait_until("a later pass finds the damage", || server.log().contains(&finding));
    }
    assert_eq!(proxy.take_requests(), Vec::<String>::new());
}
