//! The real `weed shell`, on Go's servers and ours together.

use super::*;

fn verify(cluster: &Cluster, servers: &[VolumeServer], blobs: &Blobs) {
    settle(cluster, &Vec::from_iter(servers));
    for server in servers.iter().filter(|server| !mounted(server).is_empty()) {
        // Go keeps stale locations for minutes, and answers 500 until a failed read has cleared them.
        for (fid, data) in blobs.iter().filter(|_| server.kind == Go) {
            let wanted = if data.is_some() { 200 } else { 404 };
            wait_until(&format!("Go answers {wanted} for {fid}"), || server.get(fid).send().status == wanted);
        }
        blobs.verify(server);
    }
}

#[test]
fn a_volume_goes_through_every_ec_command_in_a_mixed_cluster() {
    let cluster = Cluster::start();
    let server = |kind| cluster.volume_server(kind).disks(2);
    let mut servers = vec![server(Ours).start(), server(Go).start(), server(Ours).start()];
    let mut blobs = Blobs::default();
    servers[0].allocate(1);
    (1..=10).for_each(|key| blobs.put(&servers[0], Fid::new(1, key), noise(key, key as usize * 200_000)));
    blobs.fill(&servers[0], 1, 10);
    wait_until("the master knows the volume", || !cluster.lookup(1).is_empty());

    cluster.shell("ec.encode -volumeId=1 -force");
    assert!(servers.iter().all(|server| !mounted(server).is_empty()) && !servers[0].file("1.dat").exists());
    verify(&cluster, &servers, &blobs);
    for (key, server) in [1, 5, 20].into_iter().zip(&servers) {
        blobs.delete(server, Fid::new(1, key));
    }
    verify(&cluster, &servers, &blobs);

    servers.push(server(Ours).start());
    cluster.shell("ec.balance -apply");
    assert!(!mounted(&servers[3]).is_empty());
    servers.iter_mut().for_each(VolumeServer::restart);
    verify(&cluster, &servers, &blobs);
    for mode in ["index", "local", "full", "checksum", "reads"] {
        let report = cluster.shell(&format!("ec.scrub -mode={mode} -details"));
        assert!(report.contains("Scrubbed") && !report.contains("failures"), "{report}");
    }

    cluster.shell("ec.shard.unmount -volumeId=1 -shardId=1,3,4,12 -delete -apply");
    assert_eq!(servers.iter().flat_map(mounted).count(), 10);
    verify(&cluster, &servers, &blobs);
    cluster.shell("ec.rebuild -apply");
    assert_eq!(servers.iter().flat_map(mounted).count(), 14);
    verify(&cluster, &servers, &blobs);

    cluster.shell("ec.decode -volumeId=1");
    settle(&cluster, &[]);
    blobs.verify_everywhere(&cluster);
    let dirs = || servers.iter().flat_map(|server| &server.dirs);
    assert!(
        dirs().all(|dir| !volume_files(dir).contains(".ec")),
        "{:?}",
        Vec::from_iter(dirs().map(|dir| volume_files(dir)))
    );
}
