//! Indexes on disk, and more volumes than descriptors.

use std::fs;

use crate::harness::{Blobs, Client, Cluster, Go, Ours, VolumeServer, pb, wait_until};

/// How many bytes of index the server keeps in its scratch files.
fn paged_bytes(server: &VolumeServer) -> u64 {
    let descriptors =
        fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().flatten().map(|entry| entry.path());
    let is_scratch =
        |link: &_| fs::read_link(link).is_ok_and(|file| file.to_string_lossy().contains("/scratch"));
    descriptors.filter(is_scratch).map(|link| fs::metadata(link).unwrap().len()).sum()
}

#[test]
fn go_and_we_take_turns_with_disk_indexes_and_neither_trusts_a_stale_one() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).flags(["-index=leveldb"]).start();
    server.allocate(1);
    let mut blobs = Blobs::default();
    blobs.fill(&server, 1, 40);
    assert!(server.file("1.ldb").is_dir());

    for our_index in ["leveldb", "redbLarge"] {
        // Any idle index is paged out at once.
        server.flags = vec![format!("-index={our_index}"), "-index.leveldbTimeout=0.0000001".into()];
        server.swap(Ours);
        wait_until("the index is on disk", || paged_bytes(&server) > 0);
        blobs.verify(&server);
        blobs.churn(&server);
        blobs.fill(&server, 1, 10);
        blobs.verify(&server);

        server.kill();
        server.flags = vec!["-index=leveldb".into()];
        server.swap(Go);
        blobs.verify(&server);
        blobs.churn(&server);
    }
    server.assert_scrubs_clean();
}

#[test]
fn more_read_only_volumes_than_descriptors_are_all_served() {
    const VOLUMES: u32 = 120;
    let cluster = Cluster::start();
    let mut server =
        cluster.volume_server(Ours).flags(["-max=200"]).under(["prlimit", "--nofile=100"]).start();
    let mut blobs = Blobs::default();
    for volume_id in 1..=VOLUMES {
        server.allocate(volume_id);
        blobs.fill(&server, volume_id, 1);
        let request = pb::VolumeMarkReadonlyRequest { volume_id, persist: true, can_delete: true };
        server.rpc().call(Client::volume_mark_readonly, request).unwrap();
    }
    server.restart();
    assert!(paged_bytes(&server) > 0, "the indexes of read-only volumes stay in memory");
    blobs.verify(&server);
    for fid in blobs.live().into_iter().step_by(2) {
        blobs.delete(&server, fid);
    }
    server.restart();
    blobs.verify(&server);
}
