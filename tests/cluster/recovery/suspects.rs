//! Volumes that nothing can prove right, as an operator sees them.

use std::process::Command;

use super::*;

/// Files of one size, as a filer's chunks are, of which the first are deleted.
fn chunks(server: &VolumeServer) -> Blobs {
    let mut blobs = Blobs::default();
    server.allocate(1);
    (1..=30).for_each(|key| blobs.put(server, Fid::new(1, key), noise(key, 4096)));
    (1..=12).for_each(|key| blobs.delete(server, Fid::new(1, key)));
    blobs
}

#[test]
fn a_stale_index_is_reported_everywhere_with_the_command_that_decides_it() {
    let cluster = Cluster::start();
    let metrics = Port::reserve();
    let mut server = cluster.volume_server(Go).flags([format!("-metricsPort={metrics}")]).start();
    let (mut blobs, idx) = (chunks(&server), server.file("1.idx"));
    let stale = fs::read(&idx).unwrap();
    assert!(vacuum(&server, 1));
    server.stop();
    fs::write(&idx, &stale).unwrap();
    let dat = fs::read(server.file("1.dat")).unwrap();

    server.swap(Ours);
    let reason = verdict(&server, 1).unwrap();
    let health = server.get("/healthz").send().expect(200).json();
    let command = health["Volumes"][0]["Command"].as_str().unwrap();
    let page = server.get("/ui/index.html").send().text();
    wait_until("the log has it", || server.log().contains(command));
    assert!(
        [server.log(), health.to_string(), page]
            .iter()
            .all(|text| text.contains(&reason) && text.contains(command))
    );
    let sample = format!(r#"suspect_volume_info{{command="{command}",reason="foreign_index",volume="1"}} 1"#);
    assert!(metrics.get("/metrics").send().text().contains(&sample));
    assert_eq!(cluster.volume(&server, 1)["ReadOnly"], true);
    assert!((1..=30).all(|key| server.get(Fid::new(1, key)).send().status != 200));
    assert!(!vacuum(&server, 1));
    server.stop();
    assert_eq!([fs::read(server.file("1.dat")).unwrap(), fs::read(&idx).unwrap()], [dat, stale]);

    assert!(Command::new(Ours.binary()).args(command.split(' ').skip(1)).output().unwrap().status.success());
    server.start();
    blobs.fill(&server, 1, 1);
    blobs.verify(&server);
}

#[test]
fn the_index_of_a_disk_that_was_not_mounted_for_one_run_is_known_for_stale() {
    let cluster = Cluster::start();
    let (index_dir, unmounted) = (cluster.folder(), cluster.folder());
    let mut server = cluster.volume_server(Ours).flags([format!("-dir.idx={}", index_dir.display())]).start();
    let mut blobs = chunks(&server);
    server.stop();
    fs::rename(index_dir.join("1.idx"), unmounted.join("1.idx")).unwrap();

    server.start();
    (31..=35).for_each(|key| blobs.put(&server, Fid::new(1, key), noise(key, 4096)));
    assert!(vacuum(&server, 1));
    server.stop();
    fs::rename(unmounted.join("1.idx"), index_dir.join("1.idx")).unwrap();

    server.start();
    blobs.verify(&server);
    assert!(vacuum(&server, 1));
    blobs.verify(&server);
}

#[test]
fn an_emptied_dat_with_no_replica_stays_out_of_the_cluster() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    chunks(&server);
    server.stop();
    set_file_len(&server.file("1.dat"), 0);
    server.start();
    assert!(verdict(&server, 1).is_some() && cluster.lookup(1).is_empty());
    assert_eq!((file_len(&server.file("1.dat")), entries(&server, 1).len()), (0, 42));
}

#[test]
fn the_note_of_a_volume_that_go_has_written_to_or_vacuumed_makes_no_rot_a_torn_write() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = chunks(&server);
    server.swap(Go);
    assert!(vacuum(&server, 1));
    (13..=30).for_each(|key| blobs.put(&server, Fid::new(1, key), noise(key + 100, 4096)));
    server.stop();
    let last = *entries(&server, 1).last().unwrap();
    flip_byte(&server.file("1.dat"), last.offset + 500);
    mark_power_cut(&server);

    server.swap(Ours);
    server.get(Fid::new(1, 30)).send().expect(500);
    blobs.put(&server, Fid::new(1, 30), "written again");
    blobs.verify(&server);
}
