//! The whitelist, seen by a client that is not on it.

use std::collections::BTreeSet;

use tonic::{Code, client::Grpc};
use tonic_prost::ProstCodec;

use super::*;

/// Calls every RPC with an empty request, and returns the names of those that end with `code`.
fn rpcs_ending_with(code: Code, server: &VolumeServer) -> BTreeSet<&'static str> {
    let proto = include_str!("../../../proto/volume_server.proto");
    let names: Vec<_> =
        proto.lines().filter_map(|line| line.trim().strip_prefix("rpc ")?.split(['(', ' ']).next()).collect();
    assert_eq!(names.len(), 49);
    let call = async |name: &str| {
        let mut client = Grpc::new(server.rpc().channel());
        client.ready().await.unwrap();
        let path = format!("/volume_server_pb.VolumeServer/{name}").parse().unwrap();
        let answers =
            client.server_streaming(tonic::Request::new(()), path, ProstCodec::<(), ()>::default()).await?;
        answers.into_inner().message().await
    };
    names.into_iter().filter(|name| block_on(call(name)).is_err_and(|status| status.code() == code)).collect()
}

#[test]
fn a_stranger_is_refused_exactly_where_go_refuses() {
    let mut pair = Pair::start();
    let fid = Fid::new(1, 1);
    pair.each(|server| {
        server.allocate(1);
        server.upload(fid, b"kept").expect(201);
        server.flags.push("-whiteList=192.0.2.1,2001:db8::/32".into());
        server.restart();
    });
    for (method, status) in [("POST", 401), ("PUT", 401), ("DELETE", 401), ("GET", 200), ("OPTIONS", 200)] {
        let ask = |server: &VolumeServer| {
            server.request(method, fid).header("X-Forwarded-For", "192.0.2.1").body("").send().status
        };
        assert_eq!(pair.same(method, ask), status, "{method}");
    }
    let denied = rpcs_ending_with(Code::PermissionDenied, &pair.go);
    assert_eq!(denied.len(), 30);
    assert_eq!(rpcs_ending_with(Code::PermissionDenied, &pair.ours), denied);
    let manual = include_str!("../../../docs/security.md");
    assert!(denied.iter().all(|name| manual.contains(&format!("`{name}`"))));
    assert_eq!(pair.ours.read(fid), b"kept");
}

#[test]
fn a_listed_range_is_refused_nothing() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).flags(["-whiteList=192.0.2.1,127.0.0.0/8"]).start();
    server.allocate(1);
    server.upload(Fid::new(1, 1), b"welcome").expect(201);
    assert_eq!(rpcs_ending_with(Code::PermissionDenied, &server), BTreeSet::new());
}
