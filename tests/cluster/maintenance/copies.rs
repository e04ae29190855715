//! Copies and tails that succeed, fail or are cancelled.

use super::*;

fn follow(source: &VolumeServer, target: &VolumeServer, since_ns: u64) {
    let request = VolumeTailReceiverRequest {
        volume_id: 1,
        since_ns,
        idle_timeout_seconds: 1,
        source_volume_server: source.address(),
    };
    target.rpc().call(Client::volume_tail_receiver, request).unwrap();
}

#[test]
fn a_record_that_is_filed_under_another_id_is_tailed_and_listed_under_that_id() {
    let cluster = Cluster::start();
    let [source, target] = [Ours, Ours].map(|kind| cluster.volume_server(kind).start());
    let (rpc, original, mut blobs) = (source.rpc(), Fid::new(1, 1), Blobs::default());
    source.allocate(1);
    blobs.put(&source, original, "first");
    let status = VolumeNeedleStatusRequest { volume_id: 1, needle_id: 1 };
    let size = rpc.call(Client::volume_needle_status, status).unwrap().size.cast_signed();
    let blob = rpc.call(Client::read_needle_blob, ReadNeedleBlobRequest { volume_id: 1, offset: 8, size });
    blobs.put(&source, original, "second");
    let since_ns = copy(&source, &target, 1);

    let needle_blob = blob.unwrap().needle_blob;
    let refile = WriteNeedleBlobRequest { volume_id: 1, needle_id: 2, size, needle_blob };
    rpc.call(Client::write_needle_blob, refile).unwrap();
    blobs.record(Fid { key: 2, ..original }, Some("first".into()));
    follow(&source, &target, since_ns);
    blobs.verify(&source);
    blobs.verify(&target);
    let all = rpc.stream(Client::read_all_needles, ReadAllNeedlesRequest { volume_ids: vec![1] }).unwrap();
    let all: Vec<_> = all.iter().map(|needle| (needle.needle_id, &needle.needle_blob[..])).collect();
    assert_eq!(all, [(1, &b"second"[..]), (2, b"first")]);
}

#[test]
fn a_volume_that_ends_in_deletes_moves_and_nothing_is_replayed_twice() {
    for (from, to) in [(Go, Ours), (Ours, Go), (Ours, Ours)] {
        let cluster = Cluster::start();
        let (source, target) = (cluster.volume_server(from).start(), cluster.volume_server(to).start());
        let mut blobs = stock(&source);
        let since_ns = copy(&source, &target, 1);
        follow(&source, &target, since_ns);
        for name in ["1.dat", "1.idx"] {
            let [original, copy] = [&source, &target].map(|server| server.file(name));
            assert!(
                fs::read(&original).unwrap() == fs::read(&copy).unwrap(),
                "{name} from {from:?} to {to:?}"
            );
            assert_eq!(
                original.metadata().unwrap().modified().unwrap(),
                copy.metadata().unwrap().modified().unwrap()
            );
        }

        blobs.fill(&source, 1, 3);
        blobs.put(&source, Fid::new(1, 40), noise(1, 5 << 20));
        blobs.put(&source, Fid::new(1, 41), []);
        // Go stores a tombstone that it receives as an empty file, whoever sent it.
        if to == Ours {
            blobs.churn(&source);
        }
        follow(&source, &target, since_ns);
        blobs.verify(&target);
        assert_eq!(file_len(&target.file("1.dat")), file_len(&source.file("1.dat")), "{from:?} to {to:?}");
        target.assert_scrubs_clean();
    }
}

#[test]
fn a_copy_that_fails_or_is_cancelled_leaves_the_replica_as_it_was() {
    let cluster = Cluster::start();
    let (mut source, target) = (cluster.volume_server(Ours).start(), cluster.volume_server(Ours).start());
    let (mut theirs, mut kept) = (stock(&source), stock(&target));
    theirs.put(&source, Fid::new(1, 40), noise(1, 24 << 20));
    let slowly = VolumeCopyRequest { io_byte_per_second: 4 << 20, ..copy_order(&source, 1) };
    let is_arriving = || file_names(target.dir()).iter().any(|name| name.starts_with("1.cpd."));
    let mut assert_untouched = || {
        wait_until("nothing is left of the copy", || files(&target) == "1.dat 1.idx 1.vif");
        kept.fill(&target, 1, 1);
        kept.verify(&target);
    };

    let call =
        block_on(async { Client::new(target.rpc().channel()).volume_copy(slowly.clone()).await }).unwrap();
    wait_until("the copy has begun", is_arriving);
    drop(call);
    assert_untouched();

    thread::scope(|scope| {
        let copying = scope.spawn(|| target.rpc().stream(Client::volume_copy, slowly.clone()));
        wait_until("the copy has begun", is_arriving);
        source.kill();
        copying.join().unwrap().unwrap_err();
    });
    assert_untouched();

    target.rpc().stream(Client::volume_copy, slowly).unwrap_err();
    assert_untouched();

    source.start();
    copy(&source, &target, 1);
    theirs.verify(&target);
    assert_eq!(files(&target), "1.dat 1.idx 1.vif");
}

#[test]
fn a_copy_of_the_other_offset_width_is_converted_for_go() {
    let cluster = Cluster::start();
    let source = cluster.volume_server(Ours).flags(["-offsetBytes=4"]).start();
    let mut target = cluster.volume_server(Ours).start();
    let blobs = stock(&source);
    copy(&source, &target, 1);
    assert_eq!(IndexRow::read_all(&target.file("1.idx"), 5), IndexRow::read_all(&source.file("1.idx"), 4));
    target.swap(Go);
    blobs.verify(&target);

    copy(&target, &source, 1);
    assert_eq!(read_json(&source.file("1.vif"))["bytesOffset"], 4);
    blobs.verify(&source);
}

#[test]
fn a_copy_to_another_disk_type_replaces_the_replica_and_its_shared_index() {
    let cluster = Cluster::start();
    let (source, index_dir) = (cluster.volume_server(Go).start(), cluster.folder());
    let flags = ["-disk=hdd,ssd".into(), format!("-dir.idx={}", index_dir.display())];
    let mut target = cluster.volume_server(Ours).disks(2).flags(flags).start();
    let mut blobs = stock(&source);
    stock(&target);
    blobs.fill(&source, 1, 3);
    let to = |disk_type: &str| VolumeCopyRequest { disk_type: disk_type.into(), ..copy_order(&source, 1) };
    let refusal = target.rpc().stream(Client::volume_copy, to("nvme")).unwrap_err();
    assert!(refusal.message().contains("no space left for disk type nvme"), "{refusal}");

    target.rpc().stream(Client::volume_copy, to("ssd")).unwrap();
    blobs.fill(&target, 1, 1);
    assert_eq!(files(&target), "");
    assert_eq!(file_names(&target.dirs[1]), ["1.dat", "1.vif", "vol_dir.uuid"]);
    target.swap(Go);
    blobs.verify(&target);
}

#[test]
fn an_index_moves_to_its_own_folder_under_traffic() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let (mut blobs, index_dir) = (stock(&server), cluster.folder());
    server.flags.push(format!("-dir.idx={}", index_dir.display()));
    server.restart();
    let consolidate = || {
        let request = VolumeConsolidateIndexRequest { volume_id: 1 };
        server.rpc().call(Client::volume_consolidate_index, request).unwrap();
    };
    under_traffic(|| blobs.fill(&server, 1, 1), consolidate);
    consolidate();
    blobs.fill(&server, 1, 1);
    assert_eq!(files(&server), "1.dat 1.vif");
    server.swap(Go);
    blobs.verify(&server);
}

#[test]
fn a_copy_that_go_did_not_finish_is_deleted_at_the_start() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    stock(&server);
    server.kill();
    fs::write(server.file("1.note"), "copying").unwrap();
    server.swap(Ours);
    assert_eq!(files(&server), "");
}

#[test]
fn bad_arguments_are_refused_and_change_nothing() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let (blobs, rpc) = (stock(&server), server.rpc());
    let receive = |info: ReceiveFileInfo| {
        let parts =
            [receive_file_request::Data::Info(info), receive_file_request::Data::FileContent("abc".into())];
        rpc.call(
            Client::receive_file,
            tokio_stream::iter(parts.map(|data| ReceiveFileRequest { data: Some(data) })),
        )
    };
    let offer = |ext: &str| ReceiveFileInfo { volume_id: 1, ext: ext.into(), ..Default::default() };

    let mut refusals = Vec::new();
    for (collection, ext) in [("../x", ".ec00"), ("", "/../../x"), ("", ".a/b"), ("", "")] {
        let (collection, ext) = (collection.to_owned(), ext.to_owned());
        refusals.push(
            receive(ReceiveFileInfo { collection: collection.clone(), is_ec_volume: true, ..offer(&ext) })
                .err(),
        );
        let request =
            CopyFileRequest { volume_id: 1, collection, ext, is_ec_volume: true, ..Default::default() };
        refusals.push(rpc.stream(Client::copy_file, request).err());
    }
    for (offset, size) in [(-8, 1), (8, -2), (i64::MAX, 1), (8, i32::MAX)] {
        refusals.push(
            rpc.call(Client::read_needle_blob, ReadNeedleBlobRequest { volume_id: 1, offset, size }).err(),
        );
    }
    let meta = ReadNeedleMetaRequest { volume_id: 1, needle_id: 1, offset: -8, size: 1 };
    let write =
        WriteNeedleBlobRequest { volume_id: 1, needle_id: 1, size: -9, needle_blob: vec![0; 64].into() };
    let order = VolumeCopyRequest { collection: "../x".into(), ..copy_order(&server, 1) };
    refusals.extend([
        rpc.call(Client::read_needle_meta, meta).err(),
        rpc.call(Client::write_needle_blob, write).err(),
        rpc.stream(Client::volume_copy, order).err(),
        rpc.stream(
            Client::vacuum_volume_compact,
            VacuumVolumeCompactRequest { volume_id: 1, preallocate: -1 },
        )
        .err(),
    ]);
    for (position, refusal) in refusals.into_iter().enumerate() {
        assert_eq!(refusal.map(|status| status.code()), Some(Code::InvalidArgument), "case {position}");
    }

    for info in [
        offer(".dat"),
        offer(".note"),
        ReceiveFileInfo { is_ec_volume: true, ..offer(".idx") },
        ReceiveFileInfo { is_ec_volume: true, file_size: 4, ..offer(".ec00") },
    ] {
        assert_ne!(receive(info.clone()).unwrap().error, "", "{info:?}");
    }
    assert_eq!(files(&server), "1.dat 1.idx 1.vif");
    blobs.verify(&server);
}

#[test]
fn a_huge_file_for_a_slow_receiver_takes_little_memory() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    fs::File::create(server.file("1.ec00")).unwrap().set_len(8 << 30).unwrap();
    let before = server.peak_resident_mb();
    let request = CopyFileRequest {
        volume_id: 1,
        ext: ".ec00".into(),
        is_ec_volume: true,
        stop_offset: u64::MAX,
        ..Default::default()
    };
    block_on(async {
        let mut pieces = Client::new(server.rpc().channel()).copy_file(request).await.unwrap().into_inner();
        for _ in 0..200 {
            assert!(!pieces.message().await.unwrap().unwrap().file_content.is_empty());
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    });
    assert!(server.peak_resident_mb() - before < 30);
}
