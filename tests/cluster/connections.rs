//! What connections may cost, on every port.

use std::{convert::Infallible, net::TcpStream};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tonic::{Code, Status, body::Body};
use tower::ServiceExt;

use crate::harness::*;

const FILE: Fid = Fid::new(1, 1);

#[test]
fn two_thousand_idle_connections_take_little_memory() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).flags(["-idleTimeout=0"]).start();
    server.allocate(1);
    server.upload(FILE, noise(1, 1000)).expect(201);
    let use_once = |_| {
        let mut connection = server.connect();
        // On a machine that allows under 6,000 descriptors, only this is answered past the limit.
        connection.send(&server.get("/healthz")).unwrap().expect(200);
        connection
    };
    let _idle: Vec<_> = (0..2000).map(use_once).collect();
    server.get("/healthz").send().expect(200);
    server.assert_little_memory();
}

#[test]
fn past_the_limit_clients_are_told_and_probes_and_volumes_carry_on() {
    let cluster = Cluster::start();
    let mut server =
        cluster.volume_server(Ours).flags(["-idleTimeout=0"]).under(["prlimit", "--nofile=150"]).start();
    server.allocate(1);
    let mut early = server.connect();
    early.send(&server.put(FILE).body("early")).unwrap().expect(201);

    // More than the server has descriptors.
    let silent: Vec<_> = (0..160).map(|_| server.connect()).collect();
    // A visit is short while there is a queue, so a client that the machine holds up may have to try again.
    let answer = |request: Request| wait_for("the server answers", || request.try_send().ok());
    answer(server.get("/healthz")).expect(200);
    let refusal = answer(server.put(FILE).body(noise(1, 1 << 20))).expect(503);
    assert!(refusal.text().contains("limit of 50 connections"), "{refusal:?}");
    server.allocate(2);
    early.send(&server.put(Fid::new(2, 1)).body("late")).unwrap().expect(201);
    drop(silent);
    wait_until("there is room again", || answer(server.get(FILE)).body == b"early");

    let status = || server.rpc().call(Client::volume_status, pb::VolumeStatusRequest { volume_id: 1 });
    let connect = |_| TcpStream::connect(server.port.grpc_address()).unwrap();
    let silent: Vec<_> = (0..40).map(connect).collect();
    let is_refusal = |status: Status| {
        status.code() == Code::Unavailable && status.message().contains("limit of 16 connections")
    };
    wait_until("a call is refused", || status().is_err_and(is_refusal));
    assert_eq!(server.read(FILE), b"early");
    drop(silent);
    wait_until("there is room again", || status().is_ok());
    assert!(!server.log().contains("Too many open files"));
    server.stop();
}

#[test]
fn the_length_that_a_grpc_message_claims_is_not_allocated() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let (rpc, before) = (server.rpc(), server.memory_kib("VmPeak"));
    let refusal = block_on(async {
        let channel = rpc.channel();
        let claim = |len: u32| {
            let prefix = Frame::data(Bytes::from([&[0][..], &len.to_be_bytes()].concat()));
            let body = StreamBody::new(stream::iter([Ok::<_, Infallible>(prefix)]).chain(stream::pending()));
            let request = http::Request::post("/volume_server_pb.VolumeServer/WriteNeedleBlob");
            channel
                .clone()
                .oneshot(request.header("content-type", "application/grpc").body(Body::new(body)).unwrap())
        };
        // The calls share a connection, so the last is answered after the others have made their claims.
        let stalled = futures_util::future::join_all((0..100).map(|_| claim(1 << 30)));
        tokio::select! {
            biased;
            answers = stalled => panic!("{answers:?}"),
            answer = claim((1 << 30) + 1) => Status::from_header_map(answer.unwrap().headers()).unwrap(),
        }
    });
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    assert!(refusal.message().contains("limit of 1073741824"), "{refusal}");
    // Address space, of which each new thread may take 64 MB.
    let grown = (server.memory_kib("VmPeak") - before) / 1024;
    assert!(grown < 20_000, "{grown} MB");
    server.assert_little_memory();
}
