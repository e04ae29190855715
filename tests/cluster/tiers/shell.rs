//! The shell's tiering commands, and handing tiered volumes to Go and back.

use std::fs::File;

use super::{proxy::Proxy, *};

#[test]
fn a_volume_is_served_from_its_tier_by_us_and_by_go_and_comes_back_whole() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let metrics = Port::reserve();
    let mut server = cluster.volume_server(Ours).flags([format!("-metricsPort={metrics}")]).start();
    let mut blobs = filled(&server, 1);
    // It spans two parts.
    let (large, data) = (Fid::new(1, 99), noise(1, 9 << 20));
    blobs.put(&server, large, &data);
    let modified = || File::open(server.file("1.dat")).unwrap().metadata().unwrap().modified().unwrap();
    let (original, written_at) = (dat(&server, 1).unwrap(), modified());
    wait_until_listed(&cluster, &server, 1, "");

    cluster.shell("volume.tier.upload -volumeId=1 -dest=s3.default");
    let key = key_of(&server, 1);
    assert!(bucket.object(&key) == original && dat(&server, 1).is_none());
    blobs.verify(&server);
    let range = server.get(large).header("Range", "bytes=8388000-8389999").send().expect(206);
    assert!(range.body == data[8_388_000..8_390_000]);
    assert!(server.upload(Fid::new(1, 100), "late").expect(500).text().contains("is read only"));
    blobs.delete(&server, Fid::new(1, 1));

    let page = server.get("/ui/index.html").send().text();
    assert!(page.contains("s3.default") && page.contains(">tiered<"), "{page}");
    let text = metrics.get("/metrics").send().text();
    for sample in [
        r#"tiered_volumes{backend="s3.default",state="attached"} 1"#.to_owned(),
        format!(r#"tiered_bytes{{backend="s3.default"}} {}"#, original.len()),
        r#"tier_moves_total{operation="upload",result="success"} 1"#.to_owned(),
        r#"remote_requests_total{code="200",type="PUT"} 2"#.to_owned(),
    ] {
        assert!(text.lines().any(|line| line.ends_with(&sample)), "{sample} is not in\n{text}");
    }

    server.swap(Go);
    blobs.delete(&server, Fid::new(1, 2));
    blobs.verify(&server);
    server.swap(Ours);
    blobs.verify(&server);
    server.assert_scrubs_clean();
    wait_until_listed(&cluster, &server, 1, "s3.default");

    cluster.shell("volume.tier.download -volumeId=1");
    // Each of the two deletes has got a tombstone.
    let added = dat(&server, 1).unwrap().strip_prefix(&original[..]).map(<[u8]>::len);
    assert_eq!((added, bucket.keys().len()), (Some(2 * 32), 0));
    let restored_at = fs::metadata(server.file("1.dat")).unwrap().modified().unwrap();
    assert!(written_at.duration_since(restored_at).unwrap_or_else(|later| later.duration()).as_secs() < 1);
    blobs.put(&server, Fid::new(1, 100), "in time");
    blobs.verify(&server);
    server.swap(Go);
    blobs.verify(&server);
}

#[test]
fn we_and_go_tier_the_same_volume_in_the_same_way() {
    let bucket = Bucket::create();
    let proxy = Proxy::before(&bucket);
    let cluster = tiered_cluster(&bucket, &proxy);
    let mut server = cluster.volume_server(Go).start();
    server.allocate_with(1, |request| (request.ttl, request.replication) = ("3d".into(), "001".into()));
    let mut blobs = Blobs::default();
    for key in 1..=4 {
        server.upload(format!("{}?type=replicate", Fid::new(1, key)), noise(key, 100)).expect(201);
        blobs.record(Fid::new(1, key), Some(noise(key, 100)));
    }

    let outcomes = [(Go, Ours), (Ours, Go)].map(|(uploader, reader)| {
        server.swap(uploader);
        let key = upload(&server, 1);
        server.swap(reader);
        blobs.verify(&server);
        let mut told = [vif(&server, 1), wait_until_listed(&cluster, &server, 1, "s3.default")];
        told[0]["expireAtSec"].take();
        download(&server, 1, false).unwrap();
        blobs.verify(&server);
        told.map(|json| json.to_string().replace(&key, "KEY"))
    });
    assert_eq!(outcomes[0], outcomes[1]);
    let classes = proxy.take_requests().concat().to_lowercase();
    assert_eq!(classes.matches("x-amz-storage-class: standard_ia").count(), 2);
}

#[test]
fn replicas_on_us_and_on_go_share_one_object_until_the_last_has_downloaded_it() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let servers = [Ours, Go].map(|kind| cluster.volume_server(kind).start());
    // The shell uploads from a replica that is tiered already if there is one, so each kind gets its turn.
    for (first, volume) in servers.iter().zip(1..) {
        servers
            .iter()
            .for_each(|server| server.allocate_with(volume, |request| request.replication = "001".into()));
        wait_until("the master lists both replicas", || cluster.lookup(volume).len() == 2);
        let mut blobs = Blobs::default();
        blobs.fill(first, volume, 8);
        let (original, key) = (dat(first, volume), upload(first, volume));
        wait_until_listed(&cluster, first, volume, "s3.default");

        cluster.shell(&format!("volume.tier.upload -volumeId={volume} -dest=s3"));
        for server in &servers {
            assert_eq!((key_of(server, volume), dat(server, volume)), (key.clone(), None));
            wait_until_listed(&cluster, server, volume, "s3.default");
        }
        assert_eq!(bucket.keys(), [key]);
        blobs.verify_everywhere(&cluster);

        cluster.shell(&format!("volume.tier.download -volumeId={volume}"));
        assert!(bucket.keys().is_empty());
        for server in &servers {
            assert!(dat(server, volume) == original);
            blobs.verify(server);
        }
    }
}

/// Go estimates the counts of such a volume, and discards a copy whose source has other ones.
#[test]
fn go_takes_a_copy_of_a_large_read_only_volume() {
    let cluster = Cluster::start();
    let [mut ours, go] = [Ours, Go].map(|kind| cluster.volume_server(kind).start());
    let mut blobs = filled(&ours, 1);
    blobs.put(&ours, Fid::new(1, 50), "");
    blobs.put(&ours, Fid::new(1, 51), "last");
    let mark = pb::VolumeMarkReadonlyRequest { volume_id: 1, persist: true, ..Default::default() };
    ours.rpc().call(Client::volume_mark_readonly, mark).unwrap();
    ours.stop();
    // Enough ids for the estimate to be off. Their rows all borrow the first record.
    let (path, mut random) = (ours.file("1.idx"), fastrand::Rng::with_seed(1));
    let real = IndexRow::read_all(&path, 5);
    let borrowed = (0..60_000).map(|_| IndexRow { key: random.u64(100..1 << 40), ..real[0] });
    IndexRow::write_all(&path, 5, &borrowed.chain(real.iter().copied()).collect::<Vec<_>>());
    ours.start();

    let request =
        pb::VolumeCopyRequest { volume_id: 1, source_data_node: ours.address(), ..Default::default() };
    go.rpc().stream(Client::volume_copy, request).unwrap();
    assert_eq!(go.volume_status(1), ours.volume_status(1));
    assert!(go.volume_status(1).file_deleted_count > 10, "three overwrites, three deletes and an empty file");
    blobs.verify(&go);
}

#[test]
fn a_tiered_volume_gives_up_its_slot() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let server = cluster.volume_server(Ours).flags(["-max=1"]).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 1);
    let first = blobs.live()[0].volume;
    upload(&server, first);
    wait_until_listed(&cluster, &server, first, "s3.default");
    blobs.fill_assigned(&cluster, "", 1);
    blobs.verify(&server);
}

#[test]
fn compacting_replaces_the_object_with_a_smaller_one() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = filled(&server, 1);
    let old = bucket.object(&upload(&server, 1));
    blobs.live().into_iter().skip(2).for_each(|fid| blobs.delete(&server, fid));
    wait_until_listed(&cluster, &server, 1, "s3.default");

    cluster.shell("volume.tier.compact -volumeId=1");
    let key = key_of(&server, 1);
    assert!(bucket.object(&key).len() < old.len() / 2 && dat(&server, 1).is_none());
    assert_eq!(bucket.keys(), [key]);
    blobs.verify(&server);
    server.swap(Go);
    blobs.verify(&server);
}

#[test]
fn a_tiered_volume_moves_between_servers_and_disk_types_and_keeps_its_object() {
    let bucket = Bucket::create();
    let config = backend("default", &bucket.name, gateway::SECRET, &bucket);
    let cluster =
        Cluster::builder().file("master.toml", config).master_flags(["-volumeSizeLimitMB=1"]).start();
    let [first, go, last] = [(Ours, "ssd"), (Go, "hdd"), (Ours, "cold")]
        .map(|(kind, disk)| cluster.volume_server(kind).flags([format!("-disk={disk}")]).start());
    let mut blobs = Blobs::default();
    first.allocate_with(1, |request| request.disk_type = "ssd".into());
    blobs.fill(&first, 1, 8);
    blobs.put(&first, Fid::new(1, 9), noise(9, 100_000));
    let key = upload(&first, 1);
    blobs.delete(&first, Fid::new(1, 3));

    for (from, to, types) in [(&first, &go, "ssd -toDiskType=hdd"), (&go, &last, "hdd -toDiskType=cold")] {
        let modified =
            wait_until_listed(&cluster, from, 1, "s3.default")["ModifiedAtSecond"].as_u64().unwrap();
        wait_until("the volume counts as quiet", || {
            std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() > modified + 1
        });
        let report = cluster
            .shell(&format!("volume.tier.move -fromDiskType={types} -fullPercent=1 -quietFor=0s -apply"));
        assert_eq!(file_names(from.dir()), ["vol_dir.uuid"], "{report}");
        assert_eq!((key_of(to, 1), dat(to, 1), bucket.keys()), (key.clone(), None, vec![key.clone()]));
        blobs.verify(to);
    }
}

#[test]
fn a_tiered_volume_replicated_with_go_moves_to_another_disk_type_and_keeps_its_object() {
    let bucket = Bucket::create();
    let config = backend("default", &bucket.name, gateway::SECRET, &bucket);
    let cluster =
        Cluster::builder().file("master.toml", config).master_flags(["-volumeSizeLimitMB=1"]).start();
    let on = |disk: &str| {
        [Ours, Go].map(|kind| cluster.volume_server(kind).flags([format!("-disk={disk}")]).start())
    };
    let (sources, targets) = (on("ssd"), on("cold"));
    for server in &sources {
        server.allocate_with(1, |request| {
            (request.disk_type, request.replication) = ("ssd".into(), "001".into())
        });
    }
    wait_until("the master lists both replicas", || cluster.lookup(1).len() == 2);
    let mut blobs = Blobs::default();
    blobs.fill(&sources[0], 1, 8);
    blobs.put(&sources[0], Fid::new(1, 9), noise(9, 100_000));
    let key = upload(&sources[0], 1);
    wait_until_listed(&cluster, &sources[0], 1, "s3.default");
    cluster.shell("volume.tier.upload -volumeId=1 -dest=s3");
    for server in &sources {
        let modified =
            wait_until_listed(&cluster, server, 1, "s3.default")["ModifiedAtSecond"].as_u64().unwrap();
        wait_until("the volume counts as quiet", || {
            std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() > modified + 1
        });
    }

    let report = cluster
        .shell("volume.tier.move -fromDiskType=ssd -toDiskType=cold -fullPercent=1 -quietFor=0s -apply");
    for server in &sources {
        assert_eq!(file_names(server.dir()), ["vol_dir.uuid"], "{report}");
    }
    assert_eq!(bucket.keys(), [key]);
    wait_until("only the targets hold it", || {
        let holders = cluster.lookup(1);
        !holders.is_empty()
            && holders.iter().all(|holder| targets.iter().any(|target| target.address() == *holder))
    });
    blobs.verify_everywhere(&cluster);
}
