//! Volumes whose files were cut off, zeroed or garbled come back whole and writable.

use std::{fs, path::Path};

use crate::harness::*;

const ROW: u64 = 17;

struct Tear {
    name: &'static str,
    /// Gets the `.dat` and the `.idx`.
    apply: fn(&Path, &Path),
    /// Whether the last upload is among what is torn off.
    loses_last: bool,
}

const TEARS: &[Tear] = &[
    Tear {
        name: "half a record, with no row",
        apply: |dat, idx| {
            cut(dat, 301);
            cut(idx, ROW)
        },
        loses_last: true,
    },
    Tear { name: "half a record, with its row", apply: |dat, _| cut(dat, 301), loses_last: true },
    Tear {
        name: "a row with no record",
        apply: |dat, idx| set_file_len(dat, last_offset(idx)),
        loses_last: true,
    },
    Tear {
        name: "half a header",
        apply: |dat, idx| set_file_len(dat, last_offset(idx) + 9),
        loses_last: true,
    },
    Tear { name: "zeros after the last record", apply: |dat, _| pad(dat, 5000), loses_last: false },
    Tear { name: "a record with no row", apply: |_, idx| cut(idx, ROW), loses_last: false },
    Tear { name: "a delete with no row", apply: |_, idx| cut(idx, 3 * ROW), loses_last: false },
    Tear { name: "half a row", apply: |_, idx| cut(idx, 5), loses_last: false },
    Tear { name: "zeros after the last row", apply: |_, idx| pad(idx, 3 * ROW), loses_last: false },
    Tear { name: "an empty index", apply: |_, idx| set_file_len(idx, 0), loses_last: false },
    Tear { name: "no index", apply: |_, idx| fs::remove_file(idx).unwrap(), loses_last: false },
    Tear {
        name: "a garbled offset in mid-index",
        apply: |_, idx| edit_row(idx, |row| row.offset -= 8),
        loses_last: false,
    },
    Tear {
        name: "a garbled size in mid-index",
        apply: |_, idx| edit_row(idx, |row| row.size += 64),
        loses_last: false,
    },
    Tear {
        name: "zeros in mid-index",
        apply: |_, idx| overwrite(idx, 2 * ROW + 3, &[0; 40]),
        loses_last: false,
    },
    Tear { name: "a zeroed superblock", apply: |dat, _| overwrite(dat, 0, &[0; 8]), loses_last: false },
    Tear { name: "a garbled superblock", apply: |dat, _| overwrite(dat, 0, &[0xa5; 8]), loses_last: false },
    Tear { name: "the wrong version", apply: |dat, _| overwrite(dat, 0, &[2]), loses_last: false },
    Tear {
        name: "nothing but the records",
        apply: |dat, idx| {
            overwrite(dat, 0, &[0; 8]);
            fs::remove_file(idx).unwrap();
            fs::remove_file(dat.with_extension("vif")).unwrap();
        },
        loses_last: false,
    },
    Tear { name: "a torn .vif", apply: |dat, _| cut(&dat.with_extension("vif"), 20), loses_last: false },
    Tear {
        name: "an empty .vif",
        apply: |dat, _| set_file_len(&dat.with_extension("vif"), 0),
        loses_last: false,
    },
    Tear {
        name: "a zeroed .vif",
        apply: |dat, _| overwrite(&dat.with_extension("vif"), 0, &[0; 200]),
        loses_last: false,
    },
];

#[test]
fn every_torn_tail_is_mended_so_that_go_takes_it_back() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    let mut volumes = Vec::new();
    for (volume, tear) in (1..).zip(TEARS) {
        let (mut blobs, last) = (Blobs::default(), Fid::new(volume, 100));
        server.allocate(volume);
        blobs.fill(&server, volume, 8);
        blobs.churn(&server);
        blobs.put(&server, last, noise(1, 1000));
        if tear.loses_last {
            blobs.record(last, None);
        }
        volumes.push((volume, tear, blobs));
    }
    // What a crash may leave of a volume that has only just been made.
    let new_volumes = [(101, vec![]), (102, vec![3, 0, 0]), (103, vec![0; 100_000])];
    new_volumes.iter().for_each(|(volume, _)| server.allocate(*volume));
    server.stop();
    for (volume, dat) in &new_volumes {
        fs::write(server.file(&format!("{volume}.dat")), dat).unwrap();
    }
    for file in ["state.pb", "vol_dir.uuid", "scrub.progress"] {
        fs::write(server.file(file), [0xff, 0, 0xa5, 0]).unwrap();
    }
    for (volume, tear, _) in &volumes {
        (tear.apply)(&server.file(&format!("{volume}.dat")), &server.file(&format!("{volume}.idx")));
    }

    let mut new_blobs = Blobs::default();
    for kind in [Ours, Ours, Go] {
        server.swap(kind);
        new_volumes.iter().for_each(|(volume, _)| new_blobs.fill(&server, *volume, 2));
        new_blobs.verify(&server);
        for (volume, tear, blobs) in &mut volumes {
            println!("{kind:?} on volume {volume}: {}", tear.name);
            assert!(!server.volume_status(*volume).is_read_only);
            blobs.verify(&server);
            blobs.fill(&server, *volume, 2);
        }
    }
    server.assert_scrubs_clean();
}

#[test]
fn a_lost_superblock_gets_its_replication_and_ttl_back_from_a_replica() {
    let cluster = Cluster::start();
    let [go, mut ours] = [Go, Ours].map(|kind| cluster.volume_server(kind).start());
    for server in [&go, &ours] {
        server.allocate_with(1, |volume| (volume.replication, volume.ttl) = ("001".into(), "3d".into()));
    }
    ours.allocate(2);
    wait_until("the master knows both replicas", || cluster.lookup(1).len() == 2);
    let mut blobs = Blobs::default();
    (1..=2).for_each(|volume| blobs.fill(&ours, volume, 3));
    ours.stop();
    ["1.dat", "2.dat"].into_iter().for_each(|file| overwrite(&ours.file(file), 0, &[0; 8]));

    // The first run ends before it has asked.
    ours.start();
    ours.restart();
    wait_until("the master knows both volumes", || {
        cluster.lookup(1).len() == 2 && cluster.lookup(2).len() == 1
    });
    assert_eq!(fs::read(ours.file("1.dat")).unwrap()[..8], fs::read(go.file("1.dat")).unwrap()[..8]);
    blobs.fill(&ours, 1, 1);
    blobs.verify_everywhere(&cluster);
}

fn edit_row(idx: &Path, edit: impl FnOnce(&mut IndexRow)) {
    let mut rows = IndexRow::read_all(idx, 5);
    edit(&mut rows[4]);
    IndexRow::write_all(idx, 5, &rows);
}

fn cut(path: &Path, bytes: u64) {
    set_file_len(path, file_len(path) - bytes);
}

fn pad(path: &Path, bytes: u64) {
    set_file_len(path, file_len(path) + bytes);
}

fn last_offset(idx: &Path) -> u64 {
    IndexRow::read_all(idx, 5).last().unwrap().offset
}
