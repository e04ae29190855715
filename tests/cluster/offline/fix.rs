use super::*;

#[test]
fn go_serves_and_scrubs_rebuilt_and_converted_indexes() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).flags(["-index=leveldb"]).start();
    let mut blobs = Blobs::default();
    (1..=6).for_each(|volume| churned(&server, volume, &mut blobs));
    // Without its row, this would pass for a delete.
    blobs.put(&server, Fid::new(2, 1), "");
    server.stop();
    let file = |name| server.file(name);
    let originals = ["1.idx", "2.idx", "3.idx", "4.idx", "5.idx", "6.idx"]
        .map(|idx| (file(idx), fs::read(file(idx)).unwrap()));

    fs::remove_file(file("1.idx")).unwrap();
    overwrite(&file("2.idx"), ROW + 3, &noise(1, 60));
    let garbled = fs::read(file("2.idx")).unwrap();
    to_four_bytes(&file("3.idx"));
    edit_info(&file("3.vif"), |info| info["bytesOffset"] = 4.into());
    to_four_bytes(&file("4.idx"));
    fs::remove_file(file("4.vif")).unwrap();
    overwrite(&file("5.dat"), file_len(&file("5.dat")), b"half a record");

    let fixed = reports(&cluster, &server, "fix", &["-offsetBytes=5"], 0);
    let converted = "rebuilt converted vif set-aside";
    let expected = ["rebuilt", "rebuilt set-aside", converted, converted, "tail set-aside", ""];
    assert_eq!(fixed.iter().map(codes).collect::<Vec<_>>(), expected);
    for (idx, original) in originals {
        assert_eq!(fs::read(&idx).unwrap(), original, "{idx:?}");
    }
    let salvage = file("salvage");
    assert!(
        file_names(&salvage)
            .iter()
            .any(|name| fs::read(salvage.join(name)).unwrap() == garbled[ROW as usize..])
    );
    assert!(!file("2.ldb").exists() && file("6.ldb").exists());

    // There and back again.
    reports(&cluster, &server, "fix", &["-offsetBytes=4", "6"], 0);
    assert_eq!(IndexRow::read_all(&file("6.idx"), 4).len(), 11);
    assert_eq!(read_json(&file("6.vif"))["bytesOffset"], 4);
    reports(&cluster, &server, "fix", &["-offsetBytes=5", "6"], 0);

    server.start();
    blobs.verify(&server);
    server.assert_scrubs_clean();
    (1..=6).for_each(|volume| blobs.fill(&server, volume, 1));
}

#[test]
fn a_damaged_stretch_is_skipped_and_deletes_stay_deleted() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    let mut blobs = Blobs::default();
    (1..=2).for_each(|volume| churned(&server, volume, &mut blobs));
    server.stop();

    // Volume 1 loses its index and two needles; volume 2 loses a tombstone.
    let rows = IndexRow::read_all(&server.file("1.idx"), 5);
    overwrite(&server.file("1.dat"), rows[4].offset, &noise(7, (rows[6].offset - rows[4].offset) as usize));
    fs::remove_file(server.file("1.idx")).unwrap();
    (5..=6).for_each(|key| blobs.record(Fid::new(1, key), None));
    overwrite(&server.file("2.dat"), IndexRow::read_all(&server.file("2.idx"), 5)[9].offset, &[0; 32]);

    let fixed = reports(&cluster, &server, "fix", &[], 4);
    assert_eq!(
        fixed.iter().map(codes).collect::<Vec<_>>(),
        ["suspect rebuilt set-aside set-aside stretch", ""]
    );
    server.start();
    blobs.verify(&server);
    // Go's scrub counts the skipped bytes as a fault until a vacuum has dropped them.
    for volume_id in 1..=2 {
        blobs.fill(&server, volume_id, 1);
        let compact = pb::VacuumVolumeCompactRequest { volume_id, ..Default::default() };
        server.rpc().stream(Client::vacuum_volume_compact, compact).unwrap();
        server.rpc().call(Client::vacuum_volume_commit, pb::VacuumVolumeCommitRequest { volume_id }).unwrap();
    }
    blobs.verify(&server);
    server.assert_scrubs_clean();
    server.stop();
    reports(&cluster, &server, "check", &[], 0);
}

#[test]
fn refuses_a_folder_that_either_server_holds() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    churned(&server, 1, &mut Blobs::default());
    for (kind, reason) in [(Ours, "is in use"), (Go, "(\"weed\") has")] {
        server.swap(kind);
        let before = fingerprint(server.dir());
        let run = tool(&cluster, &server, "fix", &["-offsetBytes=4"]);
        assert!(run.status.code() == Some(5) && run.stderr.contains(reason), "{run:?}");
        assert_eq!(fingerprint(server.dir()), before);
    }
}

#[test]
fn refuses_what_does_not_fit_and_converts_a_tiered_volume_without_its_data() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    (1..=2).for_each(|volume| churned(&server, volume, &mut Blobs::default()));
    server.stop();
    set_file_len(&server.file("1.dat"), (32 << 30) + 8);
    let remote = serde_json::json!([{
        "backendType": "s3", "backendId": "default", "key": "k", "fileSize": file_len(&server.file("2.dat")),
    }]);
    edit_info(&server.file("2.vif"), |info| info["files"] = remote);
    fs::remove_file(server.file("2.dat")).unwrap();
    let mut rows = IndexRow::read_all(&server.file("2.idx"), 5);
    rows.push(IndexRow { key: 1, offset: 0, size: -1 });
    IndexRow::write_all(&server.file("2.idx"), 5, &rows);

    let fixed = reports(&cluster, &server, "fix", &["-offsetBytes=4"], 1);
    assert_eq!((&fixed[0]["verdict"], &fixed[1]["verdict"]), (&"failed".into(), &"sound".into()));
    assert_eq!(
        (file_len(&server.file("1.idx")), file_len(&server.file("1.dat"))),
        (11 * ROW, (32 << 30) + 8)
    );
    assert_eq!(IndexRow::read_all(&server.file("2.idx"), 4), rows);
    assert_eq!(read_json(&server.file("2.vif"))["files"][0]["key"], "k");

    let [report] = &reports(&cluster, &server, "check", &["2"], 0)[..] else { panic!() };
    assert_eq!(
        (&report["kind"], &report["offsetBytes"], &report["needles"]),
        (&"tiered".into(), &4.into(), &7.into())
    );
}
