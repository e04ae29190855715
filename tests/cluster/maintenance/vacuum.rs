//! Vacuums of the real binary, and what either server makes of the other's files.

use super::*;

#[test]
fn requests_go_on_through_vacuums_and_go_takes_the_result() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = stock(&server);
    let traffic = || {
        blobs.fill(&server, 1, 4);
        blobs.churn(&server);
        blobs.verify(&server);
    };
    under_traffic(traffic, || {
        for _ in 0..10 {
            compact(&server, 1).unwrap();
            assert!(!commit(&server, 1).unwrap().is_read_only);
        }
    });

    // The last change before this commit is a delete.
    compact(&server, 1).unwrap();
    blobs.delete(&server, blobs.live()[0]);
    commit(&server, 1).unwrap();
    for kind in [Go, Ours] {
        server.swap(kind);
        blobs.verify(&server);
        server.assert_scrubs_clean();
        blobs.fill(&server, 1, 1);
    }
}

#[test]
fn a_commit_that_one_server_began_is_finished_or_undone_by_the_other() {
    let cluster = Cluster::start();
    let index_dir = cluster.folder();
    let mut server = cluster.volume_server(Ours).flags([format!("-dir.idx={}", index_dir.display())]).start();
    let mut blobs = stock(&server);
    let revision = |server: &VolumeServer| fs::read(server.file("1.dat")).unwrap()[5];
    for next in [Go, Ours] {
        for steps in 0..3 {
            server.swap(if next == Go { Ours } else { Go });
            let before = revision(&server);
            compact(&server, 1).unwrap();
            server.kill();
            if steps > 0 {
                fs::write(server.file("1.cpc"), "").unwrap();
            }
            if steps > 1 {
                fs::rename(server.file("1.cpd"), server.file("1.dat")).unwrap();
            }
            server.swap(next);
            assert_eq!(revision(&server), before + u8::from(steps > 0), "{next:?} after {steps} steps");
            assert_eq!((&*files(&server), index_dir.join("1.cpx").exists()), ("1.dat 1.vif", false));
            blobs.verify(&server);
            blobs.fill(&server, 1, 2);
            blobs.churn(&server);
        }
    }
}

#[test]
fn a_throttled_compaction_is_stopped_by_a_cleanup() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).flags(["-compactionMBps=1"]).start();
    let mut blobs = stock(&server);
    blobs.put(&server, Fid::new(1, 50), noise(1, 30 << 20));
    thread::scope(|scope| {
        let compaction = scope.spawn(|| compact(&server, 1));
        wait_until("the compaction has begun", || server.file("1.cpx").exists());
        assert!(compact(&server, 1).unwrap_err().message().contains("already being compacted"));
        commit(&server, 1).unwrap_err();
        blobs.fill(&server, 1, 1);
        server
            .rpc()
            .call(Client::vacuum_volume_cleanup, VacuumVolumeCleanupRequest { volume_id: 1 })
            .unwrap();
        compaction.join().unwrap().unwrap_err();
    });
    commit(&server, 1).unwrap_err();
    assert_eq!(files(&server), "1.dat 1.idx 1.vif");
    blobs.verify(&server);
}

#[test]
fn a_disk_that_is_low_on_space_is_vacuumed_whatever_is_to_be_preallocated() {
    let cluster = Cluster::start();
    let port = Port::reserve();
    let mut server = cluster.volume_server(Ours).flags([format!("-metricsPort={port}")]).start();
    let blobs = stock(&server);
    server.flags.push("-minFreeSpace=100".into());
    server.restart();
    let before = file_len(&server.file("1.dat"));
    let request = VacuumVolumeCompactRequest { volume_id: 1, preallocate: 1 << 50 };
    server.rpc().stream(Client::vacuum_volume_compact, request).unwrap();
    let after = commit(&server, 1).unwrap();
    assert!(after.is_read_only && after.volume_size < before);
    blobs.verify(&server);

    server.assert_scrubs_clean();
    let metrics = port.address().get("/metrics").send().expect(200).text();
    for sample in [
        r#"vacuuming_compact_count{success="true"} 1"#,
        r#"vacuuming_commit_count{success="true"} 1"#,
        r#"vacuuming_seconds_count{type="commit"} 1"#,
        r#"scrub_volume_failures{mode="FULL"} 0"#,
        r#"scrub_last_time_seconds{mode="FULL"} 1"#,
    ] {
        assert!(metrics.contains(&format!("SeaweedFS_volumeServer_{sample}")), "{sample}");
    }
}

#[test]
fn a_volume_with_a_sorted_index_or_a_read_only_start_becomes_writable() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = stock(&server);
    compact(&server, 1).unwrap();
    commit(&server, 1).unwrap();
    let mark = VolumeMarkReadonlyRequest { volume_id: 1, persist: true, can_delete: false };
    server.rpc().call(Client::volume_mark_readonly, mark).unwrap();
    server.stop();
    let mut rows = IndexRow::read_all(&server.file("1.idx"), 5);
    rows.sort_by_key(|row| row.key);
    IndexRow::write_all(&server.file("1.idx"), 5, &rows);

    server.start();
    assert!(server.volume_status(1).is_read_only);
    server.rpc().call(Client::volume_mark_writable, VolumeMarkWritableRequest { volume_id: 1 }).unwrap();
    blobs.fill(&server, 1, 2);
    server.restart();
    blobs.fill(&server, 1, 2);
    blobs.verify(&server);
    server.assert_scrubs_clean();
}

#[test]
fn old_versions_load_writable_without_their_last_row_and_are_vacuumed() {
    let cluster = Cluster::start();
    for version in [1, 2] {
        let (mut server, mut blobs) = (cluster.volume_server(Ours).start(), Blobs::default());
        server.allocate_with(1, |volume| volume.version = version);
        blobs.fill(&server, 1, 8);
        blobs.churn(&server);
        blobs.fill(&server, 1, 1);
        server.kill();
        set_file_len(&server.file("1.idx"), file_len(&server.file("1.idx")) - 17);
        server.start();
        blobs.fill(&server, 1, 1);
        compact(&server, 1).unwrap();
        commit(&server, 1).unwrap();
        server.assert_scrubs_clean();
        server.swap(Go);
        blobs.verify(&server);
    }
}

#[test]
fn a_stalled_upload_holds_up_neither_other_requests_nor_a_vacuum() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let (mut blobs, fid, data) = (stock(&server), Fid::new(1, 50), noise(1, 1 << 20));
    let (mut slow, request) = (server.connect(), server.put(fid).body(&data).to_bytes());
    let (first, rest) = request.split_at(request.len() / 2);
    slow.write(first).unwrap();

    blobs.churn(&server);
    compact(&server, 1).unwrap();
    commit(&server, 1).unwrap();
    slow.write(rest).unwrap();
    slow.read_response().unwrap().expect(201);
    blobs.record(fid, Some(data));
    blobs.verify(&server);
}
