//! Accepts connections and speaks HTTP/1 on them unless they ask for HTTP/2, until told to drain.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::idle::IdleTimeout;
use super::raw_target::{BetweenRequests, EscapedTargets};
use super::{Api, Port, http2, limits, refusal, route};
use crate::admission::{self, TooManyConnections};
use crate::security::Acceptor;

/// Serves until `drain` is cancelled and the requests in progress are answered. Dropping the future
/// cuts them off.
pub(crate) async fn serve(listener: TcpListener, api: Arc<Api>, port: Port, drain: CancellationToken) {
    let mut connections = JoinSet::new();
    let mut naming = pin!(api.server_name.keep_current(&api.node));
    loop {
        let (socket, client) = tokio::select! {
            biased;
            never = &mut naming => never,
            () = drain.cancelled() => break,
            Some(_) = connections.join_next() => continue,
            accepted = admission::accept(&listener) => accepted,
        };
        let pass = api.gate.admit().await;
        // A token of its own, because every poll locks it.
        let connection =
            converse(socket, client.ip(), api.clone(), port, pass.refusal(), drain.child_token());
        connections.spawn(pass.hold(Box::pin(connection)));
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

async fn converse(
    socket: TcpStream,
    client: IpAddr,
    api: Arc<Api>,
    port: Port,
    refused: Option<TooManyConnections>,
    drain: CancellationToken,
) {
    let acceptor = match port {
        Port::Admin => api.security.http_acceptor().clone(),
        // `[https.volume]` secures the cluster's own traffic. Anonymous readers have no client certificate.
        Port::Public => Acceptor::default(),
    };
    let (is_http2, stream) = match drain.run_until_cancelled(acceptor.accept(socket)).await {
        Some(Ok(stream)) => {
            (stream.is_http2(), IdleTimeout::new(stream, api.idle_timeout.unwrap_or_default()))
        }
        Some(Err(error)) => return tracing::debug!("the TLS handshake with {client} failed: {error}"),
        None => return,
    };
    if is_http2 {
        return Box::pin(http2::converse(stream, client, api, refused, drain)).await;
    }
    if let Some(refused) = refused {
        drain.run_until_cancelled(Box::pin(refusal::turn_away(stream, client, &api, port, refused))).await;
        return;
    }
    let between = BetweenRequests::new();
    let service = service_fn(|request| {
        between.set(false);
        route::answer(&api, port, client, request, || between.set(true)).map(Ok::<_, Infallible>)
    });
    let mut connection = http1::Builder::new()
        // Scripts that pipe a request into `nc` close their side before they read the answer.
        .half_close(true)
        // Clients that keep the letter case expect a pair back as `Foo-Bar`.
        .title_case_headers(true)
        .max_headers(limits::HEADER_COUNT)
        .max_header_size(limits::HEADER_BYTES)
        .serve_connection(TokioIo::new(EscapedTargets::new(stream, &between)), service);
    let ended = tokio::select! {
        biased;
        ended = &mut connection => ended,
        () = drain.cancelled() => {
            std::pin::Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    match ended {
        Err(error) if error.is_parse_too_large() => {
            Box::pin(refusal::close_after_large_head(connection.into_parts().io.into_inner().stream, client))
                .await;
        }
        Err(error) => tracing::debug!("the connection from {client} ended: {error}"),
        Ok(()) => {}
    }
}
