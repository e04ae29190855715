//! Indexes with 4-byte and 5-byte offsets, in one binary and one folder.

use std::fs;

use crate::harness::*;

#[test]
fn each_volume_of_a_mixed_folder_keeps_its_width() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    let mut blobs = Blobs::default();
    // Volume, width, rows, and whether the `.vif` tells the width. 17 rows of 16 bytes are as long as 16 of 17.
    let volumes =
        [(1, 5, 10, true), (2, 4, 10, true), (3, 4, 10, false), (4, 4, 17, false), (5, 5, 16, false)];
    for (volume, _, rows, _) in volumes {
        server.allocate(volume);
        blobs.fill(&server, volume, rows);
    }
    server.stop();
    for (volume, width, _, told) in volumes {
        convert(&server, volume, 5, width);
        if !told {
            fs::remove_file(server.file(&format!("{volume}.vif"))).unwrap();
        }
    }

    server.swap(Ours);
    assert!(server.log().contains("3 volumes have 4-byte offsets and 2 have 5-byte offsets"));
    blobs.verify(&server);
    volumes.iter().for_each(|&(volume, ..)| blobs.fill(&server, volume, 3));
    blobs.churn(&server);
    server.restart();
    blobs.verify(&server);
    server.stop();

    // Go's scrub vouches for the rows that we added, once they are in the width of its build.
    for (volume, width, ..) in volumes {
        assert_eq!(recorded_width(&server, volume), width, "volume {volume}");
        convert(&server, volume, width, 5);
    }
    server.swap(Go);
    blobs.verify(&server);
    server.assert_scrubs_clean();
}

#[test]
fn new_volumes_follow_the_flag_then_their_neighbours_then_the_master() {
    let cluster = Cluster::start();
    let width_of_new = |server: &VolumeServer, volume| {
        server.allocate(volume);
        server.upload(Fid::new(volume, 1), "one row").expect(201);
        let width = recorded_width(server, volume);
        assert_eq!(file_len(&server.file(&format!("{volume}.idx"))), 12 + width as u64);
        width
    };

    let mut server = cluster.volume_server(Ours).flags(["-offsetBytes=4"]).start();
    assert_eq!(width_of_new(&server, 1), 4);
    server.flags.clear();
    server.restart();
    assert_eq!(width_of_new(&server, 2), 4);
    server.flags.push("-offsetBytes=5".into());
    server.restart();
    assert_eq!(width_of_new(&server, 3), 5);

    let version = cluster.leader().get("/dir/status").send().json()["Version"].clone();
    assert!(version.as_str().unwrap().starts_with("8000GB"), "the tests need a weed with 5-byte offsets");
    assert_eq!(width_of_new(&cluster.volume_server(Ours).start(), 4), 5);
}

#[test]
fn the_cluster_outranks_volumes_that_hold_nothing() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).flags(["-offsetBytes=4"]).start();
    server.allocate(1);
    server.flags.clear();
    server.restart();
    server.allocate(2);
    assert_eq!([1, 2].map(|volume| recorded_width(&server, volume)), [4, 5]);
}

#[test]
fn a_volume_reaches_past_32_gib_only_with_five_bytes() {
    const LIMIT: u64 = 32 << 30;
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    for volume in [4, 5] {
        server.allocate(volume);
        server.upload(Fid::new(volume, 1), noise(1, 100)).expect(201);
    }
    server.stop();

    // Moves the one needle to just below the limit, leaving a hole that takes no space.
    let mut blobs = Blobs::default();
    for volume in [4, 5] {
        let (dat, idx) = (server.file(&format!("{volume}.dat")), server.file(&format!("{volume}.idx")));
        let row = IndexRow::read_all(&idx, 5)[0];
        overwrite(&dat, LIMIT - 4096, &fs::read(&dat).unwrap()[8..]);
        IndexRow::write_all(&idx, 5, &[IndexRow { offset: LIMIT - 4096, ..row }]);
        convert(&server, volume, 5, volume as usize);
        blobs.record(Fid::new(volume, 1), Some(noise(1, 100)));
    }

    server.swap(Ours);
    let write = |key| (key, server.upload(Fid::new(4, key), noise(key, 100)).status);
    let answers = std::thread::scope(|scope| {
        let writers: Vec<_> = (2..202).map(|key| scope.spawn(move || write(key))).collect();
        writers.into_iter().map(|writer| writer.join().unwrap()).collect::<Vec<_>>()
    });
    for &(key, status) in &answers {
        assert!(matches!(status, 201 | 500), "{status}");
        blobs.record(Fid::new(4, key), (status == 201).then(|| noise(key, 100)));
    }
    let stored = answers.iter().filter(|&&(_, status)| status == 201).count();
    assert!((20..30).contains(&stored), "{stored} of 200 uploads were stored");
    assert!(file_len(&server.file("4.dat")) <= LIMIT);
    (2..10).for_each(|key| blobs.put(&server, Fid::new(5, key), noise(key, 1000)));
    assert!(IndexRow::read_all(&server.file("5.idx"), 5).last().unwrap().offset > LIMIT);
    server.restart();
    blobs.verify(&server);
}

fn recorded_width(server: &VolumeServer, volume: u32) -> usize {
    read_json(&server.file(&format!("{volume}.vif")))["bytesOffset"].as_u64().unwrap() as usize
}

fn convert(server: &VolumeServer, volume: u32, from: usize, to: usize) {
    let (idx, vif) = (server.file(&format!("{volume}.idx")), server.file(&format!("{volume}.vif")));
    IndexRow::write_all(&idx, to, &IndexRow::read_all(&idx, from));
    let mut info = read_json(&vif);
    info["bytesOffset"] = to.into();
    fs::write(vif, info.to_string()).unwrap();
}
