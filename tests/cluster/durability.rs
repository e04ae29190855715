//! Nothing that was acknowledged is lost.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    thread,
};

use crate::harness::*;

#[test]
fn a_stop_loses_nothing() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 40);
    blobs.fill_assigned(&cluster, "collection=photos", 20);
    blobs.churn(&server);

    server.restart();
    blobs.verify_everywhere(&cluster);
    blobs.fill_assigned(&cluster, "", 5);
    blobs.verify(&server);
}

#[test]
fn kills_under_load_lose_nothing() {
    const WRITERS: u64 = 6;
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    server.allocate(1);
    server.allocate(2);
    let address = server.address();
    let mut records = Vec::new();

    for round in 0..4 {
        let acknowledged = AtomicUsize::new(0);
        thread::scope(|scope| {
            let writers: Vec<_> = (round * WRITERS..(round + 1) * WRITERS)
                .map(|writer| {
                    let (address, acknowledged) = (&address, &acknowledged);
                    scope.spawn(move || write_until_cut_off(address, writer, acknowledged))
                })
                .collect();
            wait_until("the writers are well under way", || {
                acknowledged.load(Ordering::Relaxed) > 200
                    || writers.iter().any(|writer| writer.is_finished())
            });
            server.kill();
            records.extend(writers.into_iter().map(|writer| writer.join().unwrap()));
        });
        server.start();
        assert!(!server.volume_status(1).is_read_only && !server.volume_status(2).is_read_only);
    }

    records.retain(|blobs| blobs.iter().next().is_some());
    records.iter().for_each(|blobs| blobs.verify(&server));
    server.swap(Go);
    records.iter().for_each(|blobs| blobs.verify(&server));
    server.assert_scrubs_clean();
}

/// Uploads, overwrites and deletes blobs of its own. The blob under way at the end may be in either state,
/// so it is left out of the record.
fn write_until_cut_off(server: &String, writer: u64, acknowledged: &AtomicUsize) -> Blobs {
    let mut blobs = Blobs::default();
    let Ok(mut connection) = Connection::open(server) else { return blobs };
    for key in (writer << 32) + 1.. {
        let fid = Fid::new(1 + (key % 2) as u32, key);
        let target = format!("{fid}?fsync={}", key % 16 == 0);
        let first = Some(noise(key, if key % 20 == 0 { 300_000 } else { 700 }));
        let states = match key % 3 {
            0 => vec![first],
            1 => vec![first, Some(noise(!key, 900))],
            _ => vec![first, None],
        };
        for state in &states {
            let (request, status) = match state {
                Some(data) => (server.post(&target).multipart([Part::file("", data)]), 201),
                None => (server.delete(&target), 202),
            };
            let Ok(answer) = connection.send(&request) else { return blobs };
            answer.expect(status);
            acknowledged.fetch_add(1, Ordering::Relaxed);
        }
        blobs.record(fid, states.into_iter().last().flatten());
    }
    unreachable!("the keys do not run out")
}

#[test]
fn a_restart_of_the_master_loses_nothing_and_reuses_no_id() {
    let mut cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 30);
    let before = blobs.live();

    cluster.masters[0].kill();
    blobs.churn(&server);
    blobs.verify(&server);
    server.get("/healthz").send().expect(200);

    cluster.masters[0].start();
    blobs.verify_everywhere(&cluster);
    // A master keeps no count of its own: it goes on from the largest key that the heartbeat names.
    let next = cluster.assign("").fid;
    assert!(before.iter().all(|old| old.key < next.key), "{next} was dealt before");
    blobs.put(&server, next, "after the restart");
    blobs.verify(&server);
}
