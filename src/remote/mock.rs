//! A web server on the loopback interface, which stands in for stores and for the services that issue tokens.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;

pub(super) struct Mock {
    pub(super) url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
}

#[derive(Clone, Debug)]
pub(super) struct Seen(Request<Bytes>);

impl Seen {
    /// Such as `GET /path?query`.
    pub(super) fn line(&self) -> String {
        format!("{} {}", self.0.method(), self.0.uri())
    }

    pub(super) fn header(&self, name: &str) -> &str {
        self.0.headers().get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub(super) fn body(&self) -> &[u8] {
        self.0.body()
    }

    pub(super) fn field(&self, name: &str) -> String {
        let mut fields = url::form_urlencoded::parse(self.body());
        fields.find(|(key, _)| key == name).map(|(_, value)| value.into_owned()).unwrap_or_default()
    }
}

pub(super) fn answer(status: u16, body: impl Into<Bytes>) -> Option<Response<Bytes>> {
    Response::builder().status(status).header("etag", "\"tag\"").body(body.into()).ok()
}

impl Mock {
    /// Where the `rule` gives no answer, none ever comes.
    pub(super) async fn start(rule: impl FnMut(&Seen) -> Option<Response<Bytes>> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mock = Self { url: format!("http://{}", listener.local_addr().unwrap()), seen: Arc::default() };
        let (log, rule) = (mock.seen.clone(), Arc::new(Mutex::new(rule)));
        let service = service_fn(move |request: Request<Incoming>| {
            let (log, rule) = (log.clone(), rule.clone());
            async move {
                let (head, body) = request.into_parts();
                let seen = Seen(Request::from_parts(head, body.collect().await.unwrap().to_bytes()));
                log.lock().push(seen.clone());
                let Some(answer) = rule.lock()(&seen) else { return std::future::pending().await };
                Ok::<_, Infallible>(answer.map(Full::new))
            }
        });
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service.clone()));
            }
        });
        mock
    }

    /// The requests since the last call.
    pub(super) fn take(&self) -> Vec<Seen> {
        std::mem::take(&mut self.seen.lock())
    }
}
