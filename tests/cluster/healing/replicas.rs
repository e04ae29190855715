//! Plain volumes, mended from their replicas.

use std::thread;

use super::*;

/// Volume 1 on a server of ours with these `flags`, and on a `peer`.
fn replicated(peer: Kind, flags: &[&str]) -> (Cluster, VolumeServer, VolumeServer, Blobs) {
    let cluster = Cluster::start();
    let (ours, peer) =
        (cluster.volume_server(Ours).flags(flags).start(), cluster.volume_server(peer).start());
    for server in [&ours, &peer] {
        server.allocate_with(1, |volume| volume.replication = "001".into());
    }
    wait_until("the master knows both replicas", || cluster.lookup(1).len() == 2);
    let blobs = stock(&ours);
    (cluster, ours, peer, blobs)
}

fn row(server: &VolumeServer, fid: Fid) -> IndexRow {
    IndexRow::read_all(&server.file("1.idx"), 5).into_iter().rfind(|row| row.key == fid.key).unwrap()
}

#[test]
fn a_flipped_byte_is_served_right_and_mended_from_either_kind_of_replica() {
    for kind in [Go, Ours] {
        let (_cluster, mut ours, _peer, blobs) = replicated(kind, &[]);
        let (text, prose) = (Fid::new(1, 20), "all work and no play ".repeat(500));
        ours.post(text).multipart([Part::file("stored-as-gzip.txt", &prose)]).send().expect(201);
        let (dat, small, large) = (Original::of(&ours, "1.dat"), row(&ours, SMALL), row(&ours, LARGE));

        // The data, the checksum, the id, the size, and both ends of the data's length.
        for offset in [500, small.checksum_offset() - small.offset, 11, 15, 16, 19] {
            dat.flip(small.offset + offset);
            assert_eq!(ours.read(SMALL), noise(1, 1000), "byte {offset}");
            assert!(dat.is_back(), "byte {offset}");
        }
        dat.rot(small.offset, &[0; 512]);
        assert_eq!(ours.read(SMALL), noise(1, 1000));
        dat.flip(row(&ours, text).offset + 40);
        assert_eq!(ours.read(text), prose.as_bytes());
        for offset in [large.offset + 3_000_000, large.checksum_offset()] {
            dat.flip(offset);
            read_large_twice(&ours);
        }
        // More than is kept in memory.
        dat.rot(large.offset + 100, &noise(3, 4 << 20));
        read_large_twice(&ours);
        dat.wait_until_back();

        let salvage = ours.file("salvage");
        let prefix = format!("1.dat.{}.", small.offset + 500);
        let kept = file_names(&salvage).into_iter().find(|name| name.starts_with(&prefix)).unwrap();
        assert_eq!(fs::read(salvage.join(kept)).unwrap(), [!dat.content[small.offset as usize + 500]]);
        assert!(ours.get("/ui/index.html").send().text().contains("11 found, 11 mended, 0 beyond repair"));
        ours.swap(Go);
        ours.assert_scrubs_clean();
        blobs.verify(&ours);
    }
}

#[test]
fn a_verified_range_is_mended_before_it_is_sent_and_a_crowd_mends_once() {
    let (_cluster, ours, _peer, _) = replicated(Go, &["-verifyRanges"]);
    let dat = Original::of(&ours, "1.dat");
    dat.flip(row(&ours, LARGE).offset + 2_000_050);
    let read = || {
        let part = ours.get(LARGE).header("Range", "bytes=2000000-2000099").send().expect(206);
        assert_eq!(part.body, noise(2, LARGE_LEN)[2_000_000..2_000_100]);
    };
    thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(read))));
    dat.wait_until_back();
    assert_eq!(file_names(&ours.file("salvage")).len(), 1);
}

#[test]
fn the_scrubber_mends_what_nobody_reads_with_a_read_token_and_go_ignores_its_file() {
    let (_cluster, mut ours, mut peer, blobs) = replicated(Go, &[]);
    let dat = Original::of(&ours, "1.dat");
    ours.flags.push(SCRUBBING.into());
    for server in [&mut peer, &mut ours] {
        server.env.push(("WEED_JWT_SIGNING_READ_KEY".into(), "read".into()));
        server.restart();
    }
    peer.get(SMALL).send().expect(401);
    dat.flip(row(&ours, SMALL).offset + 500);
    dat.flip(row(&ours, LARGE).offset + 4_000_000);
    dat.wait_until_back();

    wait_until("the progress is noted", || ours.file("scrub.progress").exists());
    ours.env.pop();
    ours.flags.retain(|flag| flag != SCRUBBING);
    ours.swap(Go);
    ours.assert_scrubs_clean();
    blobs.verify(&ours);
}

#[test]
fn the_scrubber_resumes_where_it_was() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    server.allocate(1);
    Blobs::default().fill(&server, 1, 4);
    server.stop();
    for key in [1, 3] {
        flip_byte(&server.file("1.dat"), row(&server, Fid::new(1, key)).offset + 25);
    }
    let progress = r#"{"place":{"volume":1,"shard":null,"at":2},"credit":1e6}"#;
    fs::write(server.file("scrub.progress"), progress).unwrap();
    server.flags.push("-scrubIntervalHours=0.5".into());
    server.start();
    let log = wait_for("damage is found", || Some(server.log()).filter(|log| log.contains("found damage")));
    assert!(log.split("found damage in ").nth(1).unwrap().starts_with("needle 3 of volume 1"), "{log}");
}

#[test]
fn with_no_good_copy_nothing_changes_and_the_needle_can_be_deleted_or_overwritten() {
    for kind in [Go, Ours] {
        let (_cluster, ours, peer, mut blobs) = replicated(kind, &[]);
        let (newer, headless, misnamed) = (Fid::new(1, 3), Fid::new(1, 4), Fid::new(1, 5));
        let own_version = ours.read(misnamed);
        // The same rot on both, as a copied volume has it.
        for server in [&ours, &peer] {
            flip_byte(&server.file("1.dat"), row(server, SMALL).offset + 500);
            flip_byte(&server.file("1.dat"), row(server, LARGE).offset + 500);
        }
        for fid in [newer, headless, misnamed] {
            let len = ours.read(fid).len();
            peer.upload(format!("{fid}?type=replicate"), noise(9, len)).expect(201);
        }
        flip_byte(&ours.file("1.dat"), row(&ours, newer).offset + 25);
        flip_byte(&ours.file("1.dat"), row(&ours, headless).offset + 15);
        flip_byte(&ours.file("1.dat"), row(&ours, misnamed).offset + 11);
        let damaged = Original::of(&ours, "1.dat");

        for _ in 0..2 {
            for fid in [SMALL, newer, headless] {
                ours.get(fid).send().expect(500);
            }
            assert_eq!(ours.read(misnamed), own_version, "its size, cookie and checksum vouch for it");
            assert!(ours.get(LARGE).try_send().is_err());
        }
        assert!(damaged.is_back() && !ours.file("salvage").exists());
        assert!(ours.log().contains("cannot mend needle 2 of volume 1: no replica has a good copy"));
        assert!(!peer.log().contains("cannot mend"), "the peer went looking for a copy in its turn");

        ours.delete(Fid { cookie: 8, ..headless }).send().expect(400);
        ours.upload(Fid { cookie: 8, ..headless }, b"not its owner").expect(500);
        blobs.put(&ours, headless, b"written anew");
        blobs.delete(&ours, newer);
        blobs.put(&ours, LARGE, b"this too");
        let request = BatchDeleteRequest { file_ids: vec![SMALL.to_string()], skip_cookie_check: false };
        assert_eq!(ours.rpc().call(Client::batch_delete, request).unwrap().results[0].status, 202);
        blobs.record(SMALL, None);
        blobs.verify(&ours);
    }
}

#[test]
fn damage_that_a_vacuum_has_already_copied_is_mended_again() {
    let (_cluster, ours, _peer, _) = replicated(Ours, &[]);
    let dat = Original::of(&ours, "1.dat");
    dat.flip(row(&ours, SMALL).offset + 500);
    let compact = VacuumVolumeCompactRequest { volume_id: 1, ..Default::default() };
    ours.rpc().stream(Client::vacuum_volume_compact, compact).unwrap();
    assert_eq!(ours.read(SMALL), noise(1, 1000));
    ours.rpc().call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id: 1 }).unwrap();
    wait_until("the new file is mended", || fs::read(&dat.path).unwrap()[8..] == dat.content[8..]);
}

#[test]
fn a_needle_is_served_from_its_replica_even_if_it_cannot_be_mended() {
    let (_cluster, ours, _peer, _) = replicated(Ours, &[]);
    fs::write(ours.file("salvage"), "leaves no room for the folder").unwrap();
    flip_byte(&ours.file("1.dat"), row(&ours, SMALL).offset + 500);
    flip_byte(&ours.file("1.dat"), row(&ours, LARGE).offset + 500);
    let damaged = Original::of(&ours, "1.dat");
    assert_eq!(ours.read(SMALL), noise(1, 1000));
    read_large_twice(&ours);
    assert!(damaged.is_back());
    ours.upload(LARGE, noise(5, LARGE_LEN)).expect(201);
    assert!(ours.read(LARGE) == noise(5, LARGE_LEN));
}

#[test]
fn with_self_healing_off_the_scrubber_only_reports() {
    let (_cluster, ours, _peer, _) = replicated(Ours, &["-selfHeal=false", SCRUBBING]);
    flip_byte(&ours.file("1.dat"), row(&ours, SMALL).offset + 500);
    wait_until("it is reported", || {
        ours.log().contains("cannot mend needle 1 of volume 1: -selfHeal is off")
    });
    ours.get(SMALL).send().expect(500);
}
