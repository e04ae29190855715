//! Accepting gRPC connections.

use std::{
    future::{pending, ready},
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::FutureExt;
use hyper::{body::Incoming, server::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::{Status, service::Routes};
use tower::ServiceExt;

use super::{
    messages,
    service::{Caller, Service},
};
use crate::{
    admission::{self, Gate, Listener, TooManyConnections},
    cluster::{MAX_MESSAGE_LEN, flow},
    node::Node,
    proto::{SERVED_DESCRIPTORS, volume_server_pb::volume_server_server::VolumeServerServer},
    security::{Acceptor, Security},
};

const PING_INTERVAL: Duration = Duration::from_secs(60);
const PING_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_CALLS_PER_CONNECTION: u32 = 1000;
/// Pings start only after the handshake, so a client that never speaks would keep its place for good.
const FIRST_CALL_TIMEOUT: Duration = Duration::from_secs(120);

/// Serves until `stop`, and then until the calls under way have ended.
pub(crate) async fn serve(
    listener: TcpListener,
    node: Arc<Node>,
    security: Arc<Security>,
    stop: CancellationToken,
) {
    let tls = security.grpc_acceptor();
    let routes = routes(Service { node, security });
    let (gate, connections) = (Gate::new(Listener::Grpc), TaskTracker::new());
    while let Some((socket, peer)) = stop.run_until_cancelled(admission::accept(&listener)).await {
        let pass = gate.admit().await;
        let routes = pass.refusal().map_or_else(|| Ok(routes.clone()), Err);
        connections.spawn(pass.hold(serve_connection(socket, peer, tls.clone(), routes, stop.child_token())));
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

fn routes(service: Service) -> Routes {
    const BUILT_IN: &str = "the build script wrote these descriptors";
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(SERVED_DESCRIPTORS)
    };
    Routes::new(VolumeServerServer::new(service).max_decoding_message_size(MAX_MESSAGE_LEN))
        .add_service(reflection().build_v1().expect(BUILT_IN))
        .add_service(reflection().build_v1alpha().expect(BUILT_IN))
        .prepare()
}

async fn serve_connection(
    socket: TcpStream,
    peer: SocketAddr,
    tls: Acceptor,
    routes: Result<Routes, TooManyConnections>,
    stop: CancellationToken,
) {
    let stream = match stop.run_until_cancelled(tls.accept(socket)).await {
        Some(Ok(stream)) => stream,
        Some(Err(error)) => return tracing::info!("refused a gRPC connection from {peer}: {error}"),
        None => return,
    };
    let has_called = AtomicBool::new(false);
    let service = hyper::service::service_fn(|mut request: http::Request<Incoming>| {
        has_called.store(true, Relaxed);
        request.extensions_mut().insert(Caller(peer.ip().to_canonical()));
        match &routes {
            Ok(routes) => routes.clone().oneshot(request.map(messages::whole)).left_future(),
            Err(refusal) => {
                // Closing the connection makes the client's next try a new one.
                stop.cancel();
                ready(Ok(Status::unavailable(refusal.to_string()).into_http())).right_future()
            }
        }
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(flow::STREAM_WINDOW)
        .initial_connection_window_size(flow::CONNECTION_WINDOW)
        .max_frame_size(flow::MAX_FRAME_LEN)
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    let silence = async {
        tokio::time::sleep(FIRST_CALL_TIMEOUT).await;
        if has_called.load(Relaxed) {
            pending().await
        }
    };
    tokio::select! {
        _ = connection.as_mut() => {}
        () = silence => {}
        () = stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
