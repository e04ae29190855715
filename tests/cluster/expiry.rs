//! Needles and volumes with a time to live. The shortest is a minute, so these tests age the files instead.

use std::{
    fs::File,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use crate::harness::*;

#[test]
fn a_needle_expires_by_its_append_time() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    server.allocate(1);
    let mut blobs = Blobs::default();
    // A date that the client sets has no say.
    let uploads = [("ttl=1h", false), ("ttl=3h", true), ("", true), ("ttl=3h&ts=1000000000", true)];
    for (key, (query, survives)) in (1..).zip(uploads) {
        let (fid, data) = (Fid::new(1, key), noise(key, 100));
        server.upload(format!("{fid}?{query}"), &data).expect(201);
        assert_eq!(server.read(fid), data);
        blobs.record(fid, survives.then_some(data));
    }

    server.stop();
    age(&server, 1, Duration::from_hours(2));
    server.start();
    blobs.verify(&server);
    blobs.put(&server, Fid::new(1, 1), "written anew");
    blobs.verify(&server);
}

#[test]
fn a_volume_is_removed_once_its_newest_write_has_expired() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut kept = Blobs::default();
    for (volume, ttl) in [(1, "1h"), (2, "3h"), (3, ""), (4, "1h")] {
        server.allocate_with(volume, |request| request.ttl = ttl.into());
    }
    Blobs::default().fill(&server, 1, 3);
    kept.fill(&server, 2, 3);
    kept.fill(&server, 3, 3);

    server.stop();
    (1..=4).for_each(|volume| age(&server, volume, Duration::from_hours(2)));
    server.start();
    wait_until("the expired volume is gone", || {
        !file_names(server.dir()).iter().any(|name| name.starts_with("1.")) && cluster.lookup(1).is_empty()
    });
    kept.verify_everywhere(&cluster);
    // A volume that was never written to has no age.
    assert_eq!(cluster.lookup(4), [server.address()]);
}

#[test]
fn needles_inherit_the_ttl_of_their_volume() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let fid = cluster.assign("ttl=120m").fid;
    server.upload(fid, "short-lived").expect(201);

    let request = pb::VolumeNeedleStatusRequest { volume_id: fid.volume, needle_id: fid.key };
    assert_eq!(server.rpc().call(Client::volume_needle_status, request).unwrap().ttl, "2h");
    assert_eq!(cluster.volume(&server, fid.volume)["Ttl"], serde_json::json!({"Count": 2, "Unit": 2}));
}

/// Makes a stopped server's volume look as if it was last written a while ago.
pub fn age(server: &VolumeServer, volume: u32, by: Duration) {
    let then = SystemTime::now() - by;
    let nanoseconds = then.duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64;
    let [dat, idx] = ["dat", "idx"].map(|extension| server.file(&format!("{volume}.{extension}")));
    for row in IndexRow::read_all(&idx, 5) {
        overwrite(&dat, row.checksum_offset() + 4, &(nanoseconds + row.offset).to_be_bytes());
    }
    for path in [dat, idx] {
        File::open(path).unwrap().set_modified(then).unwrap();
    }
}
