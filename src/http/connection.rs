//! Accepts connections and speaks HTTP/1 on them, until told to drain.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::idle::IdleTimeout;
use super::{Api, Port, limits, route};
use crate::security::Acceptor;

/// Gives other connections time to end when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Serves until `drain` is cancelled and the requests in progress are answered. Dropping the future
/// cuts them off.
pub(crate) async fn serve(listener: TcpListener, api: Arc<Api>, port: Port, drain: CancellationToken) {
    let mut connections = JoinSet::new();
    let mut naming = pin!(api.server_name.keep_current(&api.node));
    loop {
        let accepted = tokio::select! {
            biased;
            never = &mut naming => never,
            () = drain.cancelled() => break,
            Some(_) = connections.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, client)) => {
                let _ = stream.set_nodelay(true);
                // A token of its own, because every poll locks it.
                connections.spawn(converse(stream, client.ip(), api.clone(), port, drain.child_token()));
            }
            Err(error) => {
                tracing::warn!("cannot accept an HTTP connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

async fn converse(socket: TcpStream, client: IpAddr, api: Arc<Api>, port: Port, drain: CancellationToken) {
    let acceptor = match port {
        Port::Admin => api.security.http_acceptor().clone(),
        // `[https.volume]` secures the cluster's own traffic. Anonymous readers have no client certificate.
        Port::Public => Acceptor::default(),
    };
    let stream = match drain.run_until_cancelled(acceptor.accept(socket)).await {
        Some(Ok(stream)) => IdleTimeout::new(stream, api.idle_timeout.unwrap_or_default()),
        Some(Err(error)) => return tracing::debug!("the TLS handshake with {client} failed: {error}"),
        None => return,
    };
    let service = service_fn(|request| route::answer(&api, port, client, request).map(Ok::<_, Infallible>));
    let connection = http1::Builder::new()
        // Scripts that pipe a request into `nc` close their side before they read the answer.
        .half_close(true)
        // Clients that keep the letter case expect a pair back as `Foo-Bar`.
        .title_case_headers(true)
        .max_headers(limits::HEADER_COUNT)
        .max_header_size(limits::HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    let ended = tokio::select! {
        biased;
        ended = &mut connection => ended,
        () = drain.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!("the connection from {client} ended: {error}");
    }
}
