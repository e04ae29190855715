//! What fails leaves the heartbeat, the rest is served, and what works again comes back.
//!
//! A test cannot make a real disk answer `EIO`; the store's own tests do that on the faulty one.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::harness::*;

fn listed(cluster: &Cluster, server: &VolumeServer) -> Vec<u64> {
    cluster.volumes(server).iter().filter_map(|volume| volume["Id"].as_u64()).collect()
}

/// The status of `/healthz`, and one of the lists in its body.
fn health(server: &VolumeServer, list: &str) -> (u16, Value) {
    let answer = server.get("/healthz").send();
    (answer.status, if answer.body.is_empty() { Value::Null } else { answer.json()[list].clone() })
}

#[test]
fn a_volume_whose_files_are_removed_is_out_of_service_until_they_are_back() {
    let (cluster, metrics) = (Cluster::start(), Port::reserve());
    let server = cluster.volume_server(Ours).flags([format!("-metricsPort={metrics}")]).start();
    let mut blobs = Blobs::default();
    for volume in 1..=3 {
        server.allocate(volume);
        blobs.fill(&server, volume, 3);
    }
    let backup = cluster.folder();
    copy_files(server.dir(), &backup, "1.");
    for extension in ["dat", "idx", "vif"] {
        fs::remove_file(server.file(&format!("1.{extension}"))).unwrap();
    }
    fs::rename(server.file("2.idx"), backup.join("2.idx")).unwrap();

    let removed = json!([{"Id": 1, "Error": "files removed"}, {"Id": 2, "Error": "files removed"}]);
    wait_until("both volumes are out of service", || health(&server, "Volumes") == (200, removed.clone()));
    wait_until("the master lists only the third", || listed(&cluster, &server) == [3]);
    assert!(server.upload(Fid::new(1, 9), "lost").expect(500).text().contains("read only"));
    assert!(metrics.get("/metrics").send().text().contains("io_quarantine{kind=\"volume\"} 2\n"));
    assert!(server.get("/ui/index.html").send().text().contains("files removed"));
    blobs.fill(&server, 3, 1);
    blobs.verify(&server);

    copy_files(&backup, server.dir(), "1.");
    fs::rename(backup.join("2.idx"), server.file("2.idx")).unwrap();
    wait_until("the master lists all three", || listed(&cluster, &server) == [1, 2, 3]);
    assert_eq!(health(&server, "Volumes"), (200, Value::Null));
    (1..=3).for_each(|volume| blobs.fill(&server, volume, 1));
    blobs.verify(&server);
}

#[test]
fn a_folder_that_hangs_or_goes_leaves_the_heartbeat_and_the_other_is_served() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).disks(3).env("WEED_VOLUME_DISK_IO_MAX_STAT_FAILURES", 1).start();
    (1..=3).for_each(|volume| server.allocate(volume));
    let (hung, gone, elsewhere) =
        (server.file("vol_dir.uuid"), &server.dirs[1], cluster.sandbox.unique("moved"));

    // Opening a pipe waits for a writer, as opening a file on a hung disk waits for the disk.
    let (pipe, uuid) = (cluster.sandbox.unique("pipe"), cluster.sandbox.unique("uuid"));
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    fs::rename(&hung, &uuid).unwrap();
    fs::hard_link(&pipe, &hung).unwrap();
    // What an unmounted disk leaves.
    fs::rename(gone, &elsewhere).unwrap();
    fs::create_dir(gone).unwrap();

    let failed = json!([
        {"Dir": server.dir(), "Error": "it does not answer"},
        {"Dir": gone, "Error": "the folder has been removed or unmounted"},
    ]);
    wait_until("two folders are out of service", || health(&server, "Disks") == (200, failed.clone()));
    wait_until("the master lists what the third has", || listed(&cluster, &server) == [3]);
    let allocate = pb::AllocateVolumeRequest { volume_id: 4, version: 3, ..Default::default() };
    wait_until("a new volume is made", || {
        server.rpc().call(Client::allocate_volume, allocate.clone()).is_ok()
    });
    assert!(server.dirs[2].join("4.dat").exists() && file_names(gone).is_empty());

    fs::rename(&elsewhere, gone).unwrap();
    fs::rename(&uuid, &hung).unwrap();
    drop(fs::File::options().read(true).write(true).open(&pipe).unwrap());
    wait_until("the master lists all volumes", || listed(&cluster, &server) == [1, 2, 3, 4]);
}

#[test]
fn the_probe_of_volume_toml_takes_a_slow_disk_out() {
    let settings = "[volume.disk.io]\nprobe = true\ninterval = '50ms'\ntimeout = '1h'\nwindow = '1h'\nmin.samples = 3\n\
                    [volume.disk.io.slow.latency]\nhdd = '1h'\nssd = '1ns'\n";
    let cluster = Cluster::builder().file("volume.toml", settings).start();
    let mixed = cluster.volume_server(Ours).disks(2).flags(["-disk=hdd,ssd"]).start();
    let slow = cluster.volume_server(Ours).flags(["-disk=ssd"]).start();

    let failed =
        json!([{"Dir": mixed.dirs[1], "Error": "0% of the probes failed, and 100% took 1ns or more"}]);
    wait_until("the slow disk is out of service", || health(&mixed, "Disks") == (200, failed.clone()));
    let on_ssd =
        pb::AllocateVolumeRequest { volume_id: 1, version: 3, disk_type: "ssd".into(), ..Default::default() };
    let refusal = mixed.rpc().call(Client::allocate_volume, on_ssd).unwrap_err();
    assert!(refusal.message().contains("No more free space"), "{refusal}");
    mixed.allocate(1);
    wait_until("the server with no other disk is unhealthy", || health(&slow, "Disks").0 == 503);
}
