use super::*;

#[test]
fn shards_are_checked_inspected_and_converted() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    let (mut blobs, large) = (Blobs::default(), noise(1, 3 << 19));
    churned(&server, 1, &mut blobs);
    blobs.put(&server, Fid::new(1, 0x20), &large);
    let rpc = server.rpc();
    let generate = pb::VolumeEcShardsGenerateRequest { volume_id: 1, ..Default::default() };
    rpc.call(Client::volume_ec_shards_generate, generate).unwrap();
    rpc.call(Client::volume_delete, pb::VolumeDeleteRequest { volume_id: 1, ..Default::default() }).unwrap();
    server.stop();
    fs::write(server.file("1.ecj"), 3u64.to_be_bytes()).unwrap();
    blobs.record(Fid::new(1, 3), None);

    let before = fingerprint(server.dir());
    let [report] = &reports(&cluster, &server, "check", &[], 0)[..] else { panic!() };
    assert_eq!(
        (&report["kind"], &report["needles"], &*codes(report)),
        (&"encoded".into(), &8.into(), "shards")
    );
    let out = cluster.sandbox.unique("extracted");
    reports(&cluster, &server, "inspect", &["1:20", "-extract", out.to_str().unwrap()], 0);
    assert!(fs::read(out).unwrap() == large);
    assert_eq!(reports(&cluster, &server, "inspect", &["1", "-list"], 0).len(), 8);
    assert_eq!(fingerprint(server.dir()), before);

    let rows = IndexRow::read_all(&server.file("1.ecx"), 5);
    reports(&cluster, &server, "fix", &["-offsetBytes=4"], 0);
    assert_eq!(IndexRow::read_all(&server.file("1.ecx"), 4), rows);
    assert_eq!(reports(&cluster, &server, "check", &[], 0)[0]["offsetBytes"], 4);
    reports(&cluster, &server, "fix", &["-offsetBytes=5"], 0);
    server.start();
    wait_until("the master knows the shards", || cluster.node(&server).unwrap()["EcShards"] == 14);
    blobs.verify(&server);
    server.stop();

    let damaged = || codes(&reports(&cluster, &server, "check", &[], 4)[0]);
    flip_byte(&server.file("1.ec12"), 77);
    assert_eq!(damaged(), "shards shard");
    fs::remove_file(server.file("1.ecsum")).unwrap();
    flip_byte(&server.file("1.ec01"), 77);
    set_file_len(&server.file("1.ec05"), 77);
    assert_eq!(damaged(), "shards shard no-ecsum needle");
}
