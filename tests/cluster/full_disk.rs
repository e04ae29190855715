//! A disk that is really full: a small tmpfs that only the server has mounted.

use std::{
    fs,
    io::{ErrorKind, Write},
    path::PathBuf,
};

use crate::harness::{pb::*, *};

const MOUNT: &str = r#"mount -t tmpfs -o size=8m tmpfs "$0" && exec "$@""#;

/// A server on a disk of 8 MiB, and the path by which others reach its folder.
fn on_small_disk(cluster: &Cluster, min_free_space: &str) -> (VolumeServer, PathBuf) {
    let dir = cluster.folder();
    let launcher = ["unshare", "--map-root-user", "--mount", "sh", "-c", MOUNT, dir.to_str().unwrap()];
    let builder = cluster.volume_server(Ours).dirs([&dir]).under(launcher);
    let server = builder.flags([format!("-minFreeSpace={min_free_space}")]).start();
    let path = format!("/proc/{}/root{}", server.pid(), dir.display());
    (server, path.into())
}

/// Takes all the room there is, but for `spare` bytes.
fn fill(ballast: &PathBuf, spare: u64) {
    let mut file = fs::File::options().create(true).append(true).open(ballast).unwrap();
    let error = std::iter::repeat_with(|| file.write_all(&[0; 4096])).find_map(Result::err).unwrap();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    set_file_len(ballast, file_len(ballast) - spare);
}

fn vacuum(server: &VolumeServer, volume_id: u32) -> Result<(), tonic::Status> {
    let (rpc, request) = (server.rpc(), VacuumVolumeCompactRequest { volume_id, preallocate: 1 << 30 });
    rpc.stream(Client::vacuum_volume_compact, request)?;
    rpc.call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id }).map(drop)
}

fn allocate(server: &VolumeServer, volume_id: u32) -> Result<(), tonic::Status> {
    let request = AllocateVolumeRequest { volume_id, version: 3, ..Default::default() };
    server.rpc().call(Client::allocate_volume, request).map(drop)
}

#[test]
fn every_job_fails_cleanly_on_a_full_disk_and_works_once_there_is_room() {
    let cluster = Cluster::start();
    let (server, dir) = on_small_disk(&cluster, "0");
    let (mut go, ballast) = (cluster.volume_server(Go).start(), dir.join("ballast"));
    let (mut blobs, mut copied) = (Blobs::default(), Blobs::default());
    server.allocate(1);
    blobs.fill(&server, 1, 100);
    blobs.churn(&server);
    go.allocate(2);
    copied.put(&go, Fid::new(2, 1), noise(1, 500_000));
    let copy = || {
        let request =
            VolumeCopyRequest { volume_id: 2, source_data_node: go.address(), ..Default::default() };
        server.rpc().stream(Client::volume_copy, request)
    };
    let encode = VolumeEcShardsGenerateRequest { volume_id: 1, ..Default::default() };

    // With a little room, each job fails half-way.
    for spare in [40_000, 0] {
        fill(&ballast, spare);
        let before = (file_names(&dir), fs::read(dir.join("1.dat")).unwrap());
        let refusal = server.upload(Fid::new(1, 1), noise(2, 300_000)).expect(500);
        assert!(refusal.text().contains("No space left"), "{refusal:?}");
        assert!(vacuum(&server, 1).is_err() && copy().is_err());
        assert!(server.rpc().call(Client::volume_ec_shards_generate, encode.clone()).is_err());
        assert!(spare > 0 || allocate(&server, 3).is_err());
        wait_until("nothing is left of the jobs", || file_names(&dir) == before.0);
        assert!(fs::read(dir.join("1.dat")).unwrap() == before.1);
        blobs.verify(&server);
    }

    // The disk fills up between the two steps of a vacuum.
    fs::remove_file(&ballast).unwrap();
    let compact = VacuumVolumeCompactRequest { volume_id: 1, preallocate: 0 };
    server.rpc().stream(Client::vacuum_volume_compact, compact).unwrap();
    blobs.put(&server, Fid::new(1, 1), noise(3, 300_000));
    fill(&ballast, 0);
    assert!(
        server.rpc().call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id: 1 }).is_err()
    );
    assert!(!dir.join("1.cpd").exists() && !dir.join("1.cpx").exists());
    blobs.verify(&server);

    fs::remove_file(&ballast).unwrap();
    blobs.fill(&server, 1, 5);
    allocate(&server, 3).unwrap();
    vacuum(&server, 1).unwrap();
    wait_until("the server has seen the room, and copies", || copy().is_ok());
    copied.verify(&server);

    go.stop();
    go.dirs = vec![cluster.folder()];
    ["1.", "2.", "3."].into_iter().for_each(|volume| copy_files(&dir, go.dir(), volume));
    go.start();
    blobs.verify(&go);
    copied.verify(&go);
    go.assert_scrubs_clean();
}

#[test]
fn below_the_reserve_deletes_and_a_vacuum_make_room_for_uploads_again() {
    let cluster = Cluster::start();
    let (server, dir) = on_small_disk(&cluster, "3MiB");
    let mut blobs = Blobs::default();
    server.allocate(1);
    blobs.fill(&server, 1, 10);
    blobs.put(&server, Fid::new(1, 11), noise(1, 6 << 20));

    wait_until("the master knows that the volume is read-only", || {
        cluster.volume(&server, 1)["ReadOnly"] == true
    });
    server.upload(Fid::new(1, 12), "refused").expect(500);
    assert!(allocate(&server, 2).is_err());
    assert_eq!(file_names(&dir), ["1.dat", "1.idx", "1.vif", "vol_dir.uuid"]);

    blobs.delete(&server, Fid::new(1, 11));
    vacuum(&server, 1).unwrap();
    wait_until("the master knows that it is writable", || cluster.volume(&server, 1)["ReadOnly"] == false);
    blobs.fill(&server, 1, 3);
    allocate(&server, 2).unwrap();
    blobs.verify(&server);
}
