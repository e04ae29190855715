//! Go and we write the same files, and can take turns on them.

use std::{collections::BTreeMap, fs, io::Write};

use flate2::{Compression, write::GzEncoder};

use crate::harness::*;

#[test]
fn the_same_uploads_give_the_same_files() {
    let mut pair = Pair::start();
    let volumes = [("1", 1), ("2", 2), ("3", 3), ("photos_2024_4", 3)];
    pair.each(|server| {
        for version in 1..=3 {
            server.allocate_with(version, |request| request.version = version);
        }
        server.allocate_with(4, |request| {
            (request.collection, request.ttl) = ("photos_2024".into(), "14d".into())
        });
        // Go writes version 3 needles to any volume until it has loaded it once.
        server.restart();
        for volume in 1..=4 {
            let fids = upload_assortment(server, volume, 0);
            overwrite_and_delete(server, &fids, 1);
        }
        server.stop();
    });

    for (stem, version) in volumes {
        let file = |server: &VolumeServer, extension| server.file(&format!("{stem}.{extension}"));
        let rows = pair.same(stem, |server| IndexRow::read_all(&file(server, "idx"), 5));
        pair.same(stem, |server| fs::read(file(server, "idx")).unwrap());
        pair.same(stem, |server| file_len(&file(server, "dat")));

        let [go, ours] = [&pair.go, &pair.ours].map(|server| {
            let mut dat = fs::read(file(server, "dat")).unwrap();
            for row in rows.iter().filter(|_| version == 3) {
                dat[row.checksum_offset() as usize + 4..][..8].fill(0);
            }
            dat
        });
        assert_eq!(go[..8], ours[..8], "the superblock of {stem}");
        let ends = rows.iter().skip(1).map(|row| row.offset as usize).chain([go.len()]);
        for (row, end) in rows.iter().zip(ends) {
            let record = row.offset as usize..end;
            assert_eq!(go[record.clone()], ours[record], "{row:?} of {stem}");
        }

        pair.same(stem, |server| {
            let mut info = read_json(&file(server, "vif"));
            // This is the time of creation plus the TTL.
            info["expireAtSec"] = info["expireAtSec"].is_string().into();
            // Go notes version 3 for every new volume, and corrects that from the superblock when it loads one.
            assert!(info["version"].take() == version || server.kind == Go);
            info
        });
    }
    pair.same("the length of the folder's id", |server| file_len(&server.file("vol_dir.uuid")));
}

#[test]
fn go_and_we_take_turns_on_one_folder() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    server.allocate(1);
    let folder_id = fs::read(server.file("vol_dir.uuid")).unwrap();
    let mut fids = Vec::new();

    for (turn, next) in (1..).zip([Ours, Go, Ours, Go]) {
        server.allocate_with(1 + turn, |request| request.collection = format!("turn{turn}"));
        for volume in [1, 1 + turn] {
            fids.extend(upload_assortment(&server, volume, 100 * u64::from(turn)));
        }
        overwrite_and_delete(&server, &fids, turn as usize);
        let before: Vec<_> = fids.iter().map(|&fid| all_about(&server, fid)).collect();
        assert!(
            before.iter().any(|about| about.status == 200) && before.iter().any(|about| about.status == 404)
        );

        server.swap(next);
        for (&fid, before) in fids.iter().zip(before) {
            assert_eq!(all_about(&server, fid), before, "{fid}, once {next:?} has taken over");
        }
    }

    assert_eq!(fs::read(server.file("vol_dir.uuid")).unwrap(), folder_id);
    assert!((1..=5).all(|volume| !server.volume_status(volume).is_read_only));
    server.assert_scrubs_clean();
    assert!(cluster.shell("volume.scrub -mode full").contains("5 volumes"));
}

#[test]
fn a_loaded_volume_is_counted_as_go_counts_it() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    server.allocate(1);
    let mut blobs = Blobs::default();
    blobs.fill(&server, 1, 40);
    blobs.churn(&server);
    blobs.churn(&server);
    blobs.put(&server, Fid::new(1, 4), "back from the dead");

    let [go, ours] = [Go, Ours].map(|kind| {
        server.swap(kind);
        let at_master = wait_for("the master lists the volume", || cluster.volumes(&server).pop());
        (server.volume_status(1), at_master)
    });
    assert_eq!(go, ours);
}

/// Uploads one blob with each kind of metadata, under the keys after `last_key`.
fn upload_assortment(server: &VolumeServer, volume: u32, last_key: u64) -> Vec<Fid> {
    let mut fids = Vec::new();
    let mut upload = |query: &str, dress: &dyn Fn(Request) -> Request| {
        let fid = Fid::new(volume, last_key + fids.len() as u64 + 1);
        dress(server.post(format!("{fid}?ts=1700000000&{query}"))).send().expect(201);
        fids.push(fid);
    };
    let file = |name: &str| Part::file(name, noise(7, 100));

    // Every amount of padding.
    for length in 1..=8 {
        upload("", &|request| request.multipart([Part::file("", noise(1, length))]));
    }
    upload("", &|request| request.multipart([Part::file("empty.bin", [])]));
    upload("", &|request| request.multipart([file("plain.bin")]));
    upload("", &|request| request.multipart([file("größe 1.jpg").header("Content-Type", "image/jpeg")]));
    upload("", &|request| {
        request.multipart([file("typed.bin").header("Content-Type", "application/x-custom")])
    });
    upload("", &|request| request.multipart([file(&"n".repeat(255))]));
    upload("", &|request| {
        request.header("Seaweed-Colour", "blue").header("seaweed-a", "<1>").multipart([file("p")])
    });
    upload("ttl=3d", &|request| request.multipart([file("mortal.bin")]));
    upload("fsync=true", &|request| request.multipart([Part::file("large.bin", noise(2, 1_200_000))]));
    upload("", &|request| {
        let part =
            Part::file("notes.txt", gzip("Some text. ".repeat(100))).header("Content-Encoding", "gzip");
        request.multipart([part])
    });

    let raw = Fid::new(volume, last_key + 50);
    let put = server.put(format!("{raw}?ts=1700000001")).header("Content-Type", "application/x-raw");
    put.body(noise(3, 300)).send().expect(201);
    fids.push(raw);
    fids
}

/// Overwrites a fifth of the blobs and deletes another fifth; which ones depends on `turn`.
fn overwrite_and_delete(server: &VolumeServer, fids: &[Fid], turn: usize) {
    for (position, fid) in fids.iter().enumerate() {
        match (position + turn) % 5 {
            0 => drop(
                server
                    .upload(format!("{fid}?ts=170000010{turn}"), noise(turn as u64, 50 + position))
                    .expect(201),
            ),
            2 => assert!(matches!(server.delete(fid).send().status, 202 | 404)),
            _ => {}
        }
    }
}

#[derive(Debug, PartialEq)]
struct About {
    status: u16,
    headers: BTreeMap<String, String>,
    body_hash: u64,
    needle: Option<pb::VolumeNeedleStatusResponse>,
}

fn all_about(server: &VolumeServer, fid: Fid) -> About {
    let answer = server.get(fid).header("Accept-Encoding", "gzip").send();
    let headers = answer.headers.into_iter().map(|(name, value)| (name.to_lowercase(), value));
    let request = pb::VolumeNeedleStatusRequest { volume_id: fid.volume, needle_id: fid.key };
    let needle = server.rpc().call(Client::volume_needle_status, request).ok();
    About {
        status: answer.status,
        headers: headers
            .filter(|(name, _)| !["date", "server", "x-amz-request-id"].contains(&&**name))
            .collect(),
        body_hash: xxhash_rust::xxh64::xxh64(&answer.body, 0),
        // Go reports no cookie for an empty file, since it checks none.
        needle: needle.map(|needle| {
            if needle.size == 0 { pb::VolumeNeedleStatusResponse { cookie: 0, ..needle } } else { needle }
        }),
    }
}

fn gzip(text: String) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}
