//! SIGTERM, SIGINT and SIGHUP.

use std::{
    net::TcpStream,
    time::{Duration, Instant},
};

use crate::harness::*;

#[test]
fn a_stopping_server_leaves_the_master_first_and_serves_meanwhile() {
    const PRE_STOP: Duration = Duration::from_secs(5);
    let cluster = Cluster::start();
    let mut server =
        cluster.volume_server(Ours).flags([format!("-preStopSeconds={}", PRE_STOP.as_secs())]).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 3);

    let start = Instant::now();
    server.signal(Signal::TERM);
    wait_until("the master has dropped the volume", || cluster.lookup(1).is_empty());
    server.get("/healthz").send().expect(503);
    blobs.fill(&server, 1, 1);
    blobs.verify(&server);
    assert_eq!(server.wait_for_exit().code(), Some(0));
    assert!(start.elapsed() >= PRE_STOP);

    server.start();
    blobs.verify(&server);
}

#[test]
fn requests_under_way_finish_and_idle_connections_do_not_delay_the_exit() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).flags(["-idleTimeout=200"]).start();
    server.allocate(1);
    let mut blobs = Blobs::default();

    for (key, signal) in [(1, Signal::TERM), (2, Signal::INT)] {
        let mut idle = server.connect();
        idle.send(&server.get("/healthz")).unwrap().expect(200);

        let (fid, data) = (Fid::new(1, key), noise(key, 100_000));
        let request = server.put(fid).header("Expect", "100-continue").body(&data).to_bytes();
        let mut upload = server.connect();
        upload.write(&request[..request.len() - data.len()]).unwrap();
        upload.read_response().unwrap().expect(100);

        server.signal(signal);
        wait_until("the port is closed", || TcpStream::connect(server.address()).is_err());
        upload.write(&data).unwrap();
        upload.read_response().unwrap().expect(201);
        blobs.record(fid, Some(data));

        assert_eq!(server.wait_for_exit().code(), Some(0));
        server.start();
        blobs.verify(&server);
    }
}

#[test]
fn a_server_with_no_master_stops_too() {
    let cluster = Cluster::builder().stopped();
    let mut server = cluster.volume_server(Ours).spawn();
    server.wait_until_listening();
    server.get("/healthz").send().expect(200);
    server.stop();
}

#[test]
fn sighup_picks_up_volumes_copied_into_a_folder() {
    let cluster = Cluster::start();
    let mut blobs = Blobs::default();
    let mut source = cluster.volume_server(Go).start();
    source.allocate_with(7, |request| request.collection = "moved".into());
    blobs.fill(&source, 7, 5);
    source.stop();

    let mut server = cluster.volume_server(Ours).disks(2).start();
    server.allocate(1);
    blobs.fill(&server, 1, 5);
    copy_files(source.dir(), &server.dirs[1], "moved_7.");
    server.signal(Signal::HUP);

    wait_until("the master lists the new volume", || cluster.lookup(7) == [server.address()]);
    blobs.churn(&server);
    blobs.verify_everywhere(&cluster);
}
