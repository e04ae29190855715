//! Accepting gRPC connections.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use hyper::{body::Incoming, server::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::service::Routes;
use tower::ServiceExt;

use super::service::{Caller, Service};
use crate::{
    cluster::{MAX_MESSAGE_LEN, flow},
    node::Node,
    proto::{SERVED_DESCRIPTORS, volume_server_pb::volume_server_server::VolumeServerServer},
    security::{Acceptor, Security},
};

const PING_INTERVAL: Duration = Duration::from_secs(60);
const PING_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_CALLS_PER_CONNECTION: u32 = 1000;
/// Accepting fails when descriptors run out; trying again at once would only spin.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves until `stop`, and then until the calls under way have ended.
pub(crate) async fn serve(
    listener: TcpListener,
    node: Arc<Node>,
    security: Arc<Security>,
    stop: CancellationToken,
) {
    let tls = security.grpc_acceptor();
    let routes = routes(Service { node, security });
    let connections = TaskTracker::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((socket, peer)) => {
                connections.spawn(serve_connection(socket, peer, tls.clone(), routes.clone(), stop.clone()));
            }
            Err(error) => {
                tracing::warn!("cannot accept a gRPC connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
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
    routes: Routes,
    stop: CancellationToken,
) {
    let _ = socket.set_nodelay(true);
    let stream = match stop.run_until_cancelled(tls.accept(socket)).await {
        Some(Ok(stream)) => stream,
        Some(Err(error)) => return tracing::info!("refused a gRPC connection from {peer}: {error}"),
        None => return,
    };
    let service = hyper::service::service_fn(move |mut request: http::Request<Incoming>| {
        request.extensions_mut().insert(Caller(peer.ip().to_canonical()));
        routes.clone().oneshot(request)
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
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
