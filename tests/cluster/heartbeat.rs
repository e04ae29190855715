//! What the master hears from us, and how we find it.

use std::{
    fs,
    time::{Duration, Instant},
};

use serde_json::json;

use crate::harness::*;

/// A cluster whose master counts the kinds of heartbeat that it gets.
struct Counted {
    cluster: Cluster,
    metrics: Port,
}

impl Counted {
    fn start() -> Self {
        let metrics = Port::reserve();
        Self {
            cluster: Cluster::builder().master_flags([format!("-metricsPort={metrics}")]).start(),
            metrics,
        }
    }

    fn count(&self, kind: &str) -> u64 {
        let prefix = format!(r#"SeaweedFS_master_received_heartbeats{{type="{kind}"}} "#);
        let page = self.metrics.get("/metrics").send().expect(200).text();
        page.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok()).unwrap_or(0)
    }
}

#[test]
fn the_master_gets_the_same_picture_from_us_as_from_go() {
    let flags = [
        "-dataCenter=north",
        "-rack=r7",
        "-publicUrl=files.example:80",
        "-id=node-1",
        "-max=2,3",
        "-disk=hdd,ssd",
    ];
    let mut pair = Pair::start_with(|server| server.disks(2).flags(flags));
    pair.each(|server| {
        server.allocate(1);
        server.allocate_with(2, |request| {
            (request.collection, request.ttl, request.disk_type) = ("logs".into(), "3d".into(), "ssd".into());
        });
        server.allocate_with(3, |request| request.replication = "012".into());
        let mut blobs = Blobs::default();
        blobs.fill(server, 1, 12);
        blobs.fill(server, 2, 5);
        blobs.churn(server);
        let request = pb::VolumeMarkReadonlyRequest { volume_id: 2, persist: false, can_delete: true };
        server.rpc().call(Client::volume_mark_readonly, request).unwrap();
    });

    let [go, ours] =
        [(&pair.go_cluster, &pair.go), (&pair.our_cluster, &pair.ours)].map(|(cluster, server)| {
            let mut volumes = wait_for("a heartbeat has carried the changes", || {
                let status = cluster.leader().get("/vol/status").send().json();
                let mut volumes =
                    status["Volumes"]["DataCenters"]["north"]["r7"]["node-1"].as_array()?.clone();
                volumes.sort_by_key(|volume| volume["Id"].as_u64());
                (volumes.len() == 3
                    && volumes[1]["ReadOnlyCanDelete"] == true
                    && volumes.iter().all(|volume| volume["Size"] != 0))
                .then_some(volumes)
            });
            for volume in &mut volumes {
                assert!(volume["ModifiedAtSecond"].take().as_u64() > Some(1_700_000_000));
            }
            let mut node = cluster.node(server).unwrap();
            node["Url"].take();
            node["VolumeIds"].take();
            (node, volumes)
        });
    assert_eq!(go, ours);
}

#[test]
fn changes_travel_as_deltas_and_the_digest_always_agrees() {
    let master = Counted::start();
    let cluster = &master.cluster;
    let server = cluster.volume_server(Ours).disks(2).flags(["-disk=hdd,ssd"]).start();
    let next_beat = || {
        let digests = || master.count("volumeDigestMatch") + master.count("volumeDigestMismatch");
        let before = digests();
        wait_until("the next digest arrives", || digests() > before);
    };
    next_beat();
    let full_lists = master.count("Volumes");

    let mut blobs = Blobs::default();
    (1..=4).for_each(|volume| server.allocate(volume));
    server.allocate_with(5, |request| {
        (request.collection, request.ttl, request.disk_type) = ("logs".into(), "3d".into(), "ssd".into());
    });
    [1, 2, 5].into_iter().for_each(|volume| blobs.fill(&server, volume, 4));
    blobs.churn(&server);
    let read_only = pb::VolumeMarkReadonlyRequest { volume_id: 2, persist: true, can_delete: true };
    server.rpc().call(Client::volume_mark_readonly, read_only).unwrap();
    next_beat();
    assert!(master.count("newVolumes") > 0);

    blobs.fill(&server, 1, 1);
    server.rpc().call(Client::volume_unmount, pb::VolumeUnmountRequest { volume_id: 3 }).unwrap();
    server
        .rpc()
        .call(Client::volume_delete, pb::VolumeDeleteRequest { volume_id: 4, ..Default::default() })
        .unwrap();
    server.rpc().call(Client::volume_unmount, pb::VolumeUnmountRequest { volume_id: 5 }).unwrap();
    server
        .rpc()
        .call(Client::volume_mount, pb::VolumeMountRequest { volume_id: 5, collection: None })
        .unwrap();
    next_beat();
    next_beat();

    let summary: Vec<_> =
        cluster.volumes(&server).iter().map(|v| json!([v["Id"], v["Size"], v["ReadOnly"]])).collect();
    let size = |name| file_len(&server.file(name));
    let on_ssd = file_len(&server.dirs[1].join("logs_5.dat"));
    assert_eq!(
        summary,
        [json!([1, size("1.dat"), false]), json!([2, size("2.dat"), true]), json!([5, on_ssd, false])]
    );
    assert!(master.count("deletedVolumes") > 0 && master.count("changedVolumes") > 0);
    assert_eq!(master.count("volumeDigestMismatch") + master.count("volumeIndexInconsistent"), 0);
    assert_eq!(master.count("Volumes"), full_lists, "a full list was sent again");
}

#[test]
fn a_read_only_mark_reaches_the_master_before_the_call_returns() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let volume_id = cluster.assign("").fid.volume;
    let is_writable = || {
        let status = cluster.leader().get("/dir/status").send().json();
        status["Topology"]["Layouts"][0]["writables"]
            .as_array()
            .is_some_and(|ids| ids.contains(&volume_id.into()))
    };

    let request = pb::VolumeMarkReadonlyRequest { volume_id, ..Default::default() };
    server.rpc().call(Client::volume_mark_readonly, request).unwrap();
    assert!(!is_writable());
    server.rpc().call(Client::volume_mark_writable, pb::VolumeMarkWritableRequest { volume_id }).unwrap();
    wait_until("the master writes to the volume again", is_writable);
}

#[test]
fn we_follow_the_leader_of_three_masters() {
    let mut cluster = Cluster::builder().masters(3).start();
    let first_leader = cluster.masters.iter().position(Master::is_leader).unwrap();
    // This one has to learn of the others from the one master that it is told of.
    let follower = cluster.masters[(first_leader + 1) % 3].address();
    let referred =
        cluster.volume_server(Ours).flags([format!("-master={follower}"), "-disk=spare".into()]).start();
    let server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 10);

    cluster.masters[first_leader].kill();
    blobs.verify(&server);
    wait_until("the new leader lists both servers", || server.is_registered() && referred.is_registered());
    blobs.verify_everywhere(&cluster);

    // This fails unless the notice goes to the new leader.
    let request = pb::VolumeMarkReadonlyRequest { volume_id: blobs.live()[0].volume, ..Default::default() };
    server.rpc().call(Client::volume_mark_readonly, request).unwrap();
    server.allocate(100);
    blobs.fill(&server, 100, 3);
    blobs.verify_everywhere(&cluster);
}

#[test]
fn a_master_named_with_its_grpc_port_is_one_master() {
    let master = Counted::start();
    let port = &master.cluster.masters[0].port;
    let flag = format!("-master={}.{}", port.address(), port.number() + 10_000);
    let _server = master.cluster.volume_server(Ours).flags([flag]).start();
    wait_until("the second heartbeat arrives", || master.count("volumeDigestMatch") >= 2);
    assert_eq!(master.count("dataNode"), 1, "the server connected more than once");
}

#[test]
fn we_serve_before_any_master_answers() {
    let mut cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 5);
    server.stop();
    cluster.masters[0].kill();

    server.spawn();
    server.wait_until_listening();
    server.get("/healthz").send().expect(200);
    blobs.verify(&server);

    cluster.masters[0].start();
    blobs.verify_everywhere(&cluster);
}

#[test]
fn a_copied_folder_id_ends_the_second_server() {
    let cluster = Cluster::start();
    let first = cluster.volume_server(Ours).start();
    let mut second = cluster.volume_server(Ours).stopped();
    copy_files(first.dir(), second.dir(), "vol_dir.uuid");

    let start = Instant::now();
    second.spawn();
    assert_eq!(second.wait_for_exit().code(), Some(1));
    // After a quick restart the master may still hold the id, so the server must have tried for a while.
    assert!(start.elapsed() >= Duration::from_secs(2 + 4 + 8));
    let id = fs::read_to_string(first.file("vol_dir.uuid")).unwrap();
    assert!(
        second.log().contains(&id) || second.log().contains(second.dir().to_str().unwrap()),
        "{}",
        second.log()
    );
    assert!(first.is_registered());
}

#[test]
fn a_server_that_leaves_still_serves_reads() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 5);
    server.get("/healthz").send().expect(200);

    cluster.shell(&format!("volumeServer.leave -node {} -apply", server.address()));
    wait_until("the master has dropped the server", || !server.is_registered());
    assert!(cluster.lookup(1).is_empty());
    server.get("/healthz").send().expect(503);
    blobs.verify(&server);

    server.rpc().call(Client::volume_server_leave, pb::VolumeServerLeaveRequest {}).unwrap();
    server.restart();
    blobs.verify_everywhere(&cluster);
}
