//! Connections that are over a limit before any request reaches a handler.

use std::convert::Infallible;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::FutureExt;
use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncWriteExt, copy, sink};

use super::body::Response;
use super::idle::IdleTimeout;
use super::query::Query;
use super::request_body::RequestBody;
use super::{Api, Error, Port, limits, route};
use crate::admission::TooManyConnections;

/// Closing on a client that is still sending resets the connection, and it may never read its answer.
const LINGER: Duration = Duration::from_secs(1);

/// Answers one request.
pub(super) async fn turn_away(
    stream: IdleTimeout,
    client: IpAddr,
    api: &Api,
    port: Port,
    refusal: TooManyConnections,
) {
    let service = service_fn(|request| answer(api, port, client, request, refusal).map(Ok::<_, Infallible>));
    let mut builder = http1::Builder::new();
    builder.keep_alive(false).half_close(true).title_case_headers(true);
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}

/// A probe passes, since restarting a server for being busy would not help it.
pub(super) async fn answer(
    api: &Api,
    port: Port,
    client: IpAddr,
    request: Request<Incoming>,
    refusal: TooManyConnections,
) -> Response {
    if port == Port::Admin && matches!(request.uri().path(), "/healthz" | "/readyz") {
        return route::answer(api, port, client, request, || ()).await;
    }
    let (head, body) = request.into_parts();
    RequestBody::new(&head, body, api.idle_timeout).discard();
    Error::from(refusal).respond(Query::new(None))
}

/// hyper has sent a 431 that we cannot give a body, so the log names the limit.
pub(super) async fn close_after_large_head(mut stream: IdleTimeout, client: IpAddr) {
    tracing::info!(
        "a request from {client} is over the limit of {} headers, of {} bytes in all, or of 65534 bytes of URL",
        limits::HEADER_COUNT,
        limits::HEADER_BYTES
    );
    let linger = async {
        stream.shutdown().await?;
        copy(&mut stream, &mut sink()).await
    };
    let _ = tokio::time::timeout(LINGER, linger).await;
}
