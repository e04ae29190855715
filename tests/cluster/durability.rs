//! Nothing that was acknowledged is lost.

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
