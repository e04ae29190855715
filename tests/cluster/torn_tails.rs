//! Volumes whose files were cut off come back whole and writable.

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
    server.stop();
    for (volume, tear, _) in &volumes {
        (tear.apply)(&server.file(&format!("{volume}.dat")), &server.file(&format!("{volume}.idx")));
    }

    for kind in [Ours, Ours, Go] {
        server.swap(kind);
        for (volume, tear, blobs) in &mut volumes {
            println!("{kind:?} on volume {volume}: {}", tear.name);
            assert!(!server.volume_status(*volume).is_read_only);
            blobs.verify(&server);
            blobs.fill(&server, *volume, 2);
        }
    }
    server.assert_scrubs_clean();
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
