//! A plain volume and shards of the same name, as an encode or a decode leaves them when it is given up.

use std::time::{Duration, SystemTime};

use super::*;

/// Chunks of one size, so that lengths and offsets come out the same by chance.
pub(super) fn chunks(server: &VolumeServer, blobs: &mut Blobs, volume: u32, keys: Range<u64>, version: u64) {
    keys.for_each(|key| blobs.put(server, Fid::new(volume, key), noise(100 * version + key, 500)));
}

pub(super) fn encoded_beside_its_dat(kind: Kind) -> (Cluster, VolumeServer, Blobs) {
    let cluster = Cluster::start();
    let (server, mut blobs) = (cluster.volume_server(kind).start(), Blobs::default());
    server.allocate(1);
    chunks(&server, &mut blobs, 1, 1..9, 0);
    generate(&server, 1);
    (cluster, server, blobs)
}

fn mount_volume(server: &VolumeServer, volume_id: u32) {
    server.rpc().call(Client::volume_mount, VolumeMountRequest { volume_id, collection: None }).unwrap();
}

#[test]
fn shards_never_answer_for_a_volume_that_has_lived_on() {
    for maker in [Go, Ours] {
        let cluster = Cluster::start();
        let (mut server, mut blobs) = (cluster.volume_server(maker).disks(2).start(), Blobs::default());
        // The keys that are deleted and written afterwards, and whether a vacuum follows.
        let changes = [
            (1..5, 0..0, true),
            (1..5, 9..13, true),
            (0..0, 1..9, true),
            (1..9, 0..0, true),
            (1..3, 3..5, false),
        ];
        for (volume, (deleted, written, is_vacuumed)) in (1..).zip(changes) {
            server.allocate(volume);
            chunks(&server, &mut blobs, volume, 1..9, 0);
            generate(&server, volume);
            deleted.for_each(|key| blobs.delete(&server, Fid::new(volume, key)));
            chunks(&server, &mut blobs, volume, written, 1);
            if is_vacuumed {
                vacuum(&server, volume);
            }
        }
        server.stop();
        for (dir, other) in [(&server.dirs[0], &server.dirs[1]), (&server.dirs[1], &server.dirs[0])] {
            for name in file_names(dir).iter().filter(|name| name.contains(".ec")) {
                let later = SystemTime::now() + Duration::from_hours(1);
                fs::File::open(dir.join(name)).unwrap().set_modified(later).unwrap();
                if name.starts_with("2.") && dir.join("2.dat").exists() {
                    fs::rename(dir.join(name), other.join(name)).unwrap();
                }
            }
        }
        // Go puts back the length of an earlier encode when it marks a volume writable.
        for vif in server.dirs.iter().map(|dir| dir.join("5.vif")).filter(|vif| vif.exists()) {
            edit_vif(&vif, |info| info["datFileSize"] = "9000".into());
        }
        server.swap(Ours);
        blobs.verify(&server);
        wait_until("the master knows the volumes", || cluster.volumes(&server).len() == 5);
        assert_eq!(cluster.node(&server).unwrap()["EcShards"], 0);

        for volume_id in 1..=5 {
            let rpc = server.rpc();
            rpc.call(
                Client::volume_ec_shards_mount,
                VolumeEcShardsMountRequest { volume_id, ..mounting(ALL) },
            )
            .unwrap();
            blobs.verify(&server);
            rpc.call(Client::volume_unmount, VolumeUnmountRequest { volume_id }).unwrap();
            count_served(&blobs, &server);
            let request = VolumeEcShardsToVolumeRequest { volume_id, ..Default::default() };
            assert!(rpc.call(Client::volume_ec_shards_to_volume, request).is_err(), "{volume_id}");
            mount_volume(&server, volume_id);
        }

        // Go would hide what we write behind the shards.
        server.restart();
        (1..=5).for_each(|volume| chunks(&server, &mut blobs, volume, 20..21, 2));
        server.swap(Go);
        blobs.verify(&server);
    }
}

#[test]
fn deletes_that_go_gave_to_the_shards_alone_reach_the_dat_before_it_answers() {
    for way in ["mount", "removal", "change"] {
        let (cluster, mut server, mut blobs) = encoded_beside_its_dat(Go);
        if way == "change" {
            chunks(&server, &mut blobs, 1, 9..10, 1);
            vacuum(&server, 1);
        }
        mount(&server, ALL);
        settle(&cluster, &[&server]);
        blobs.delete(&server, Fid::new(1, 2));
        server.swap(Ours);
        match way {
            "mount" => mount_volume(&server, 1),
            "removal" => {
                remove(&server, ALL);
                server.swap(Go);
            }
            _ => {
                blobs.verify(&server);
                chunks(&server, &mut blobs, 1, 2..3, 2);
                server.restart();
            }
        }
        blobs.verify(&server);
    }
}

#[test]
fn an_older_or_partial_dat_stays_behind_the_shards() {
    let cluster = Cluster::start();
    let (mut server, mut blobs) = (cluster.volume_server(Ours).start(), Blobs::default());
    server.allocate(1);
    let mut older = Vec::new();
    for version in 0..2 {
        chunks(&server, &mut blobs, 1, 1..9, version);
        older.push(fs::read(server.file("1.dat")).unwrap());
        if version == 0 {
            vacuum(&server, 1);
        }
    }
    chunks(&server, &mut blobs, 1, 1..3, 2);
    blobs.delete(&server, Fid::new(1, 3));
    encode(&server);
    // As Go's decode leaves it when it is killed.
    older.push(older[1][..3000].to_vec());
    for (key, dat) in (5..).zip(older) {
        server.stop();
        fs::write(server.file("1.dat"), &dat).unwrap();
        server.start();
        blobs.delete(&server, Fid::new(1, key));
        blobs.verify(&server);
        assert!(cluster.volumes(&server).is_empty() && fs::read(server.file("1.dat")).unwrap() == dat);
    }
    decode(&server).unwrap();
    blobs.verify(&server);
}

#[test]
fn shards_give_back_a_record_that_has_rotted_in_the_dat_but_not_an_earlier_version() {
    let (_cluster, mut server, mut blobs) = encoded_beside_its_dat(Ours);
    chunks(&server, &mut blobs, 1, 2..3, 1);
    vacuum(&server, 1);
    server.stop();
    for entry in IndexRow::read_all(&server.file("1.idx"), 5).iter().filter(|entry| entry.key <= 2) {
        flip_byte(&server.file("1.dat"), entry.offset + 100);
    }
    let cookie =
        IndexRow::read_all(&server.file("1.idx"), 5).into_iter().find(|entry| entry.key == 3).unwrap();
    flip_byte(&server.file("1.dat"), cookie.offset);
    server.start();
    assert_eq!(count_served(&blobs, &server), 7);
    server.get(Fid::new(1, 2)).send().expect(500);
    assert!(server.volume_status(1).is_read_only);
}

#[test]
fn the_last_step_of_an_encode_loses_nothing_that_came_too_late_for_the_shards() {
    let (_cluster, server, mut blobs) = encoded_beside_its_dat(Ours);
    chunks(&server, &mut blobs, 1, 9..10, 1);
    mount(&server, ALL);
    assert!(delete_volume(&server).unwrap_err().message().contains("needle 9, which the shards lack"));
    blobs.verify(&server);

    generate(&server, 1);
    blobs.delete(&server, Fid::new(1, 1));
    mount(&server, ALL);
    delete_volume(&server).unwrap();
    blobs.verify(&server);
}

#[test]
fn outdated_shards_do_not_bring_a_deleted_volume_back() {
    for is_mounted in [false, true] {
        let (_cluster, mut server, mut blobs) = encoded_beside_its_dat(Ours);
        if is_mounted {
            mount(&server, ALL);
        }
        chunks(&server, &mut blobs, 1, 1..9, 1);
        vacuum(&server, 1);
        if is_mounted {
            // This is how `ec.encode` would end, so the only copy of the new versions must stay.
            assert!(delete_volume(&server).unwrap_err().message().contains("which the shards lack"));
            server.restart();
            blobs.verify(&server);
        }
        delete_volume(&server).unwrap();
        server.restart();
        assert_eq!((count_served(&blobs, &server), volume_files(server.dir())), (0, String::new()));
        assert_eq!(salvaged(&server).len(), 16);
    }
}

#[test]
fn of_two_encodes_the_shards_and_not_the_clock_tell_the_later() {
    let cluster = Cluster::start();
    let (mut server, mut blobs, earlier) =
        (cluster.volume_server(Ours).start(), Blobs::default(), cluster.folder());
    server.allocate(1);
    chunks(&server, &mut blobs, 1, 1..9, 0);
    encode(&server);
    copy_files(server.dir(), &earlier, "1.");
    edit_vif(&earlier.join("1.vif"), |info| {
        info["ecShardConfig"]["encodeTsNs"] = "4000000000000000000".into()
    });
    decode(&server).unwrap();
    chunks(&server, &mut blobs, 1, 1..9, 1);
    vacuum(&server, 1);
    encode(&server);
    server.dirs.insert(0, earlier);
    server.restart();
    blobs.verify(&server);
}
