//! HTTP/2, for the clients that ask for it on the HTTPS port.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;

use http::header::CONTENT_LENGTH;
use http::{Method, Request};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::body::{Body, Response};
use super::idle::IdleTimeout;
use super::{Api, Port, limits, refusal, route};
use crate::admission::TooManyConnections;

/// `drain` is this connection's own.
pub(super) async fn converse(
    mut stream: IdleTimeout,
    client: IpAddr,
    api: Arc<Api>,
    refused: Option<TooManyConnections>,
    drain: CancellationToken,
) {
    let work = stream.excuse_work();
    let turns = Arc::new(Semaphore::new(limits::STREAMS as usize));
    let service = service_fn(|request: Request<Incoming>| {
        let (api, working, drain, turns) = (api.clone(), work.clone(), drain.clone(), turns.clone());
        async move {
            let method = request.method().clone();
            let turn = turns.acquire_owned().await;
            let answer = async move {
                let _held = (working, turn);
                let Some(refused) = refused else {
                    return route::answer(&api, Port::Admin, client, request, || ()).await;
                };
                drain.cancel();
                refusal::answer(&api, Port::Admin, client, request, refused).await
            };
            match method {
                Method::HEAD => Ok(without_body(answer.await)),
                Method::GET => Ok(answer.await),
                // hyper drops the handler of a request that is cancelled, and a change must reach every replica.
                _ => tokio::spawn(answer).await,
            }
        }
    });
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.max_concurrent_streams(limits::STREAMS).max_header_list_size(limits::HEADER_BYTES as u32);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let ended = match drain.run_until_cancelled(connection.as_mut()).await {
        Some(ended) => ended,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!("the connection from {client} ended: {error}");
    }
}

/// hyper leaves out the body of an answer to HEAD only in HTTP/1.
fn without_body(mut response: Response) -> Response {
    if let Some(len @ 1..) = response.body().size_hint().exact() {
        response.headers_mut().insert(CONTENT_LENGTH, len.into());
    }
    response.map(|_| Body::default())
}
