//! Finding out the cluster's releases and its offset width.

use std::fs;

use serde_json::json;

use super::*;

#[test]
fn the_oldest_go_server_decides_from_when_it_joins_until_it_is_upgraded() {
    let cluster = Cluster::start();
    let (server, _also_ours) = (cluster.volume_server(Ours).start(), cluster.volume_server(Ours).start());
    let chosen = compatibility(&server);
    assert_eq!((&chosen["Release"], &chosen["EcLayout"]), (&json!("4.48"), &json!("contiguous")));
    assert!(server.log().contains("writing for Go 4.48"));
    server.allocate(1);
    server.upload(Fid::new(1, 1), noise(1, 11 << 20)).expect(201);
    encode(&server, 1);

    // An encode does not wait for the next survey.
    filled(&server, 2, &mut Blobs::default());
    let mut old = cluster.volume_server(Go).release(Release::V4_44).start();
    encode(&server, 2);
    let reason = format!("volume server {} runs Go 4.44 with 5-byte offsets", old.address());
    let chosen = compatibility(&server);
    assert_eq!((&chosen["Reason"], &chosen["EcLayout"]), (&json!(reason), &json!("rows")));
    let page = server.get("/ui/index.html").send().text();
    for text in [server.log(), page, chosen.to_string()] {
        assert!(text.contains(&reason) && text.contains("EC volumes 1 have the contiguous layout"), "{text}");
    }

    old.release = Release::V4_48;
    old.restart();
    wait_until("the upgrade is noticed", || compatibility(&server)["Release"] == "4.48");
    assert_eq!(compatibility(&server)["Warnings"], json!([]));
}

#[test]
fn the_flag_overrides_the_cluster_and_is_told_when_it_is_too_new() {
    let cluster = Cluster::of(Release::V4_44);
    let older = compatibility(&cluster.volume_server(Ours).flags(["-compatVersion=4.09"]).start());
    assert_eq!((&older["Release"], &older["Warnings"]), (&json!("4.09"), &json!([])));
    let newer = cluster.volume_server(Ours).flags(["-compatVersion=4.48"]).start();
    assert_eq!(compatibility(&newer)["EcLayout"], "contiguous");
    assert!(newer.log().contains("-compatVersion is too new: master"));
}

#[test]
fn a_master_with_no_http_port_is_dated_by_reflection() {
    let cluster = Cluster::of(Release::V4_44);
    let closed = Port::reserve();
    let grpc_port = cluster.leader().port.grpc_address().rsplit_once(':').unwrap().1.to_owned();
    let master = format!("-master={}.{grpc_port}", closed.address());
    let server = cluster.volume_server(Ours).flags([master]).start();
    assert_eq!(
        compatibility(&server)["Reason"],
        format!("master {}.{grpc_port} knows the fields of Go 4.42", closed.address())
    );
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn an_empty_server_takes_the_width_of_a_master_whose_api_is_closed() {
    for builder in [
        Cluster::builder().master_flags(["-whiteList=192.0.2.1"]),
        Cluster::builder().file("security.toml", "[https.client]\nenabled = true\n"),
    ] {
        let cluster = builder.release(Release::V4_18).start();
        let mut server = cluster.volume_server(Ours).spawn();
        wait_until("the server has registered", || server.log().contains("registered with master"));
        let reason = format!("master {} runs Go 4.18 with 4-byte offsets", cluster.leader().address());
        assert_eq!(compatibility(&server)["OffsetReason"], reason);
        let mut blobs = Blobs::default();
        filled(&server, 1, &mut blobs);
        server.stop();

        let mut go = cluster.volume_server(Go).dirs([server.dir()]).spawn();
        go.wait_until_listening();
        blobs.verify(&go);
    }
}

#[test]
fn a_volume_that_tells_no_width_takes_that_of_its_neighbours_or_else_of_the_cluster() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).flags(["-offsetBytes=4"]).start();
    server.allocate(1);
    filled(&server, 2, &mut Blobs::default());
    server.flags.clear();
    for (lost, width) in [(&["1.vif", "2.vif"][..], 4), (&["1.vif", "2.vif", "2.idx"], 5)] {
        server.stop();
        lost.iter().for_each(|name| fs::remove_file(server.file(name)).unwrap());
        server.start();
        assert_eq!([1, 2].map(|volume| vif(&server, volume)["bytesOffset"].take()), [width; 2]);
    }
}

#[test]
fn with_no_evidence_the_width_is_4_with_a_warning() {
    let cluster = Cluster::builder().stopped();
    let mut server = cluster.volume_server(Ours).spawn();
    server.wait_until_listening();
    server.allocate(1);
    assert_eq!(vif(&server, 1), json!({"version": 3, "bytesOffset": 4}));
    assert!(server.log().contains("4-byte offsets are a guess"));
    assert_eq!(compatibility(&server)["Release"], Value::Null);
}
