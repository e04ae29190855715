//! Metrics, held to those of Go after the same work.

use std::{collections::BTreeMap, net::TcpListener};

use crate::harness::*;

/// A server whose one data folder has the same name whoever runs it.
pub fn measured_server(cluster: &Cluster, kind: Kind, port: &Port) -> VolumeServer {
    std::fs::create_dir_all(cluster.sandbox.path().join("data")).unwrap();
    let flags = [format!("-metricsPort={port}"), "-concurrentUploadLimitMB=8".into()];
    cluster.volume_server(kind).dirs(["data"]).flags(flags).start()
}

/// A little of everything, with a Go server as the other replica.
pub fn work(cluster: &Cluster, server: &VolumeServer) {
    let mut peer = cluster.volume_server(Go).start();
    for holder in [server, &peer] {
        holder.allocate_with(1, |volume| {
            (volume.collection, volume.replication) = ("pairs".into(), "001".into())
        });
    }
    server.allocate(2);
    server.allocate(3);
    peer.allocate(4);
    wait_until("the master knows the volumes", || {
        cluster.lookup(1).len() == 2 && cluster.lookup(4).len() == 1
    });
    let (replicated, single, elsewhere) = (Fid::new(1, 1), Fid::new(2, 1), Fid::new(4, 1));
    peer.upload(elsewhere, noise(1, 100)).expect(201);
    for fid in [replicated, single] {
        server.upload(fid, noise(2, 100)).expect(201);
        server.put(Fid { key: 2, ..fid }).body(noise(3, 300)).send().expect(201);
        server.read(fid);
        server.head(fid).send().expect(200);
        server.get(Fid { cookie: 8, ..fid }).send().expect(404);
        server.delete(fid).send().expect(202);
        server.get(fid).send().expect(404);
    }
    server.read(elsewhere);
    server.get(Fid::new(99, 1)).send().expect(404);
    server.get("/x,y").send().expect(400);
    server.upload("/2,zz", b"x").expect(400);
    server.request("OPTIONS", "/").send().expect(200);
    server.get("/status").send().expect(200);
    let request = pb::VolumeMarkReadonlyRequest { volume_id: 3, ..Default::default() };
    server.rpc().call(Client::volume_mark_readonly, request).unwrap();
    server.upload(Fid::new(3, 1), b"x").expect(500);
    peer.stop();
}

const MANUAL: &str = include_str!("../../docs/metrics.md");

/// Whether a line is about a family that the manual says Go lacks.
pub fn is_ours_alone(line: &str) -> bool {
    let rows = MANUAL.lines().filter(|row| row.contains("Not in Go"));
    rows.filter_map(|row| row.split('`').nth(1))
        .any(|family| line.contains(&format!("volumeServer_{family}")))
}

/// Every help text, type and sample of the volume server's families, with the values that do not depend on the moment.
fn comparable(text: &str) -> BTreeMap<String, String> {
    let lines = text.lines().filter(|line| line.contains("SeaweedFS_volumeServer_") && !is_ours_alone(line));
    let sample = |line: &str| {
        let (series, value) = line.rsplit_once(' ').unwrap();
        let varies = ["_seconds_bucket", "_seconds_sum", "_time_seconds", "_resource{"]
            .iter()
            .any(|part| series.contains(part));
        let value = value
            .parse::<f64>()
            .map_or(value.into(), |number| if varies { String::new() } else { number.to_string() });
        (series.to_owned(), value)
    };
    lines.map(sample).collect()
}

#[test]
fn the_same_work_gives_the_series_and_counts_of_go() {
    let scrapes = [Go, Ours].map(|kind| {
        let (cluster, port) = (Cluster::start(), Port::reserve());
        let server = measured_server(&cluster, kind, &port);
        work(&cluster, &server);
        // Go measures its volumes only when it sends a heartbeat.
        wait_for("the read-only volume is counted", || {
            let text = port.get("/metrics").send().expect(200).text();
            text.contains(r#"{collection="",type="IsReadOnly"} 1"#).then_some(text)
        })
    });
    let [go, ours] = scrapes.each_ref().map(|text| comparable(text));
    let differences: Vec<_> = (go.keys().chain(ours.keys().filter(|series| !go.contains_key(*series))))
        .filter(|series| go.get(*series) != ours.get(*series))
        .map(|series| format!("{series}: Go {:?}, ours {:?}", go.get(series), ours.get(series)))
        .collect();
    assert!(go.len() > 200 && differences.is_empty(), "{}", differences.join("\n"));

    // The absent volume counts. The malformed id, the wrong cookies and the deleted files do not.
    assert_eq!(ours["SeaweedFS_volumeServer_file_read_invalid_needles"], "1");

    let [go, ours] = &scrapes;
    for line in go.lines().filter(|line| {
        line.starts_with('#') && (line.contains(" process_") || line.contains(" SeaweedFS_build"))
    }) {
        assert!(ours.contains(line), "{line} is missing");
    }
    for family in
        ours.lines().filter_map(|line| line.strip_prefix("# TYPE SeaweedFS_volumeServer_")?.split(' ').next())
    {
        assert!(MANUAL.contains(&format!("`{family}`")), "{family} is not in the manual");
    }
}

/// A push gateway complains of a family that two senders describe differently.
#[test]
#[ignore = "needs Go from conda-forge"]
fn every_release_describes_the_shared_families_as_we_do() {
    let cluster = Cluster::start();
    let descriptions = |(volume_id, builder): (u32, VolumeServerBuilder)| -> BTreeMap<String, String> {
        let port = Port::reserve();
        let server = builder.flags([format!("-metricsPort={port}")]).start();
        server.allocate(volume_id);
        Blobs::default().fill(&server, volume_id, 1);
        let (rpc, preallocate) = (server.rpc(), 0);
        rpc.stream(Client::vacuum_volume_compact, pb::VacuumVolumeCompactRequest { volume_id, preallocate })
            .unwrap();
        rpc.call(Client::vacuum_volume_commit, pb::VacuumVolumeCommitRequest { volume_id }).unwrap();
        let describe = |line: &str| {
            let [_, what, family, text] = line.splitn(4, ' ').collect::<Vec<_>>()[..] else { return None };
            line.starts_with('#').then(|| (format!("{what} {family}"), text.to_owned()))
        };
        port.get("/metrics").send().text().lines().filter_map(describe).collect()
    };
    let ours = descriptions((9, cluster.volume_server(Ours)));
    let releases = [Release::V4_09, Release::V4_18, Release::V4_44, Release::V4_48];
    for (volume_id, release) in (1..).zip(releases) {
        let mut shared = descriptions((volume_id, cluster.volume_server(Go).release(release)));
        shared.retain(|family, _| ours.contains_key(family));
        assert!(shared.len() > 40, "{release:?} shares only {shared:?}");
        shared.iter().for_each(|(family, text)| assert_eq!(&ours[family], text, "{release:?} {family}"));
    }
}

#[test]
fn a_lost_master_is_counted_and_a_deleted_collection_leaves_no_series() {
    let (mut cluster, port) = (Cluster::start(), Port::reserve());
    let server = measured_server(&cluster, Ours, &port);
    let scrape = || port.get("/metrics").send().expect(200).text();
    server.allocate_with(1, |volume| volume.collection = "brief".into());
    assert!(scrape().contains(r#"volumes{collection="brief",type="volume"} 1"#));
    server
        .rpc()
        .call(Client::delete_collection, pb::DeleteCollectionRequest { collection: "brief".into() })
        .unwrap();
    assert!(!scrape().contains("brief"));

    cluster.masters[0].kill();
    let series = format!(r#"master_disconnections{{address="{}"}} "#, cluster.master_list());
    wait_until("the disconnection is counted", || scrape().contains(&series));
    port.get("/debug/pprof/").send().expect(404);
}

#[test]
fn a_missing_folder_shows_in_the_metrics_and_on_the_page() {
    let (cluster, port) = (Cluster::start(), Port::reserve());
    let builder = cluster.volume_server(Ours).dirs([cluster.folder(), "unmounted".into()]);
    let server = builder.flags([format!("-metricsPort={port}")]).start();
    assert!(
        port.get("/metrics").send().text().contains(r#"disk_error_status{name="unmounted",type="error"} 1"#)
    );
    assert!(server.get("/ui/index.html").send().expect(200).text().contains("failed to open"));
}

#[test]
fn a_metrics_port_that_is_taken_stops_the_start() {
    let (cluster, port) = (Cluster::builder().stopped(), Port::reserve());
    let _taken = TcpListener::bind(port.address()).unwrap();
    let mut server = cluster.volume_server(Ours).flags([format!("-metricsPort={port}")]).spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().lines().last().unwrap().contains(&port.to_string()), "{}", server.log());
}
