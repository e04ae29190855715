//! The ports that serve one thing each, in plain HTTP: `-metricsPort` and `-debug.port`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;

use super::body::Response;
use super::{pprof, reply};
use crate::admission::{self, Gate, Listener};
use crate::node::Node;
use crate::{disk, metrics};

/// Longer than the usual scrape intervals, so that Prometheus keeps its connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(crate) enum SidePort {
    Metrics(Arc<Node>),
    Debug,
}

impl SidePort {
    /// Serves for as long as it is polled, so that a draining server can still be watched.
    pub(crate) async fn serve(self, listener: TcpListener) {
        let gate = Gate::new(Listener::Side);
        loop {
            let (socket, _) = admission::accept(&listener).await;
            // A scrape is short, so one that comes past the limit is answered too.
            let pass = gate.admit().await;
            let port = self.clone();
            let service = service_fn(move |request| port.clone().answer(request));
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
            builder.keep_alive(pass.refusal().is_none());
            tokio::spawn(pass.hold(builder.serve_connection(TokioIo::new(socket), service)));
        }
    }

    async fn answer(self, request: Request<Incoming>) -> Result<Response, Infallible> {
        let not_found =
            |path| reply::text(reply::empty(StatusCode::NOT_FOUND), format!("this port serves {path}"));
        Ok(match (self, request.uri().path()) {
            (Self::Metrics(node), "/metrics") => {
                // With thousands of volumes this takes milliseconds, which requests should not wait for.
                let text = disk::background(move || node.metrics()).await;
                reply::fill(reply::empty(StatusCode::OK), metrics::CONTENT_TYPE, text)
            }
            (Self::Metrics(_), _) => not_found("/metrics"),
            (Self::Debug, path) if path.starts_with(pprof::PREFIX) => pprof::answer(request.uri()).await,
            (Self::Debug, _) => not_found(pprof::PREFIX),
        })
    }
}
