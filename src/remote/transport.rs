//! HTTP beneath `object_store`: kept-alive connections, time limits, redirects, and errors that leak nothing.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use http::{
    HeaderMap, HeaderValue, Method, Request, StatusCode,
    header::{AUTHORIZATION, CONTENT_LENGTH, HOST, LOCATION, USER_AGENT},
};
use http_body_util::{BodyExt, Limited, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::{Frame, Incoming};
use hyper_util::{
    client::legacy::{self, Client},
    rt::{TokioExecutor, TokioTimer},
};
use object_store::{
    BackoffConfig, ClientOptions, RetryConfig,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
        HttpService,
    },
};
use tokio::{sync::Notify, time::timeout};
use url::Url;

use super::{causes, dial::Dial, variable};
use crate::{config::Environment, disk, metrics, security::Sources};

/// How long a store may take to answer, or to send the next piece of its answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// A request with a body is given the time to send it at this rate too.
const SLOWEST_BYTES_PER_SECOND: u64 = 64 << 10;
/// No more of a body waits in buffers on its way.
const MAX_BUFFERED_LEN: u64 = 8 << 20;
/// Stores join an upload's parts before they answer.
const COMPLETION_PATIENCE: Duration = Duration::from_secs(600);
const IDLE_LIFETIME: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 5;
const MAX_HEADERS: usize = 1024;
const MAX_ERROR_LEN: usize = 64 << 10;
const AGENT: &str = concat!("seaweed-volume/", env!("CARGO_PKG_VERSION"));

/// For requests that a client is waiting for.
pub(super) fn brief_retries() -> RetryConfig {
    retries(5, Duration::from_secs(15))
}

/// For requests whose failure would waste a long transfer.
pub(super) fn long_retries() -> RetryConfig {
    retries(12, Duration::from_secs(300))
}

fn retries(max_retries: usize, retry_timeout: Duration) -> RetryConfig {
    let (init_backoff, max_backoff) = (Duration::from_millis(100), Duration::from_secs(3));
    RetryConfig {
        backoff: BackoffConfig { init_backoff, max_backoff, base: 3.0 },
        max_retries,
        retry_timeout,
    }
}

/// Clones share their connections.
#[derive(Clone, Debug)]
pub(super) struct Transport {
    client: Client<Dial, Body>,
    /// For every request.
    headers: HeaderMap,
}

type Body = UnsyncBoxBody<Bytes, HttpError>;

impl Transport {
    pub(super) fn new(allowed: Sources) -> Self {
        Self::over(Dial::new(allowed, None))
    }

    /// As for AWS's own tools, the authorities in `AWS_CA_BUNDLE` take the place of the system's.
    pub(super) fn for_s3(allowed: Sources, env: &Environment) -> Self {
        Self::over(Dial::new(allowed, variable(env, "AWS_CA_BUNDLE").map(Into::into)))
    }

    fn over(dial: Dial) -> Self {
        let mut client = Client::builder(TokioExecutor::new());
        client.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_LIFETIME);
        // An object's metadata comes as headers, in whatever number and form its owner gave it.
        client.http1_max_headers(MAX_HEADERS).http1_ignore_invalid_headers_in_responses(true);
        let headers = HeaderMap::from_iter([(USER_AGENT, HeaderValue::from_static(AGENT))]);
        Self { client: client.build(dial), headers }
    }

    /// Sends `len` bytes as they come, once. It may take any time, as long as the store goes on taking them.
    pub(super) async fn send_stream(
        &self,
        mut request: HttpRequest,
        len: u64,
        pieces: BoxStream<'static, disk::Result<Bytes>>,
    ) -> Result<HttpResponse, HttpError> {
        request.headers_mut().extend(self.headers.clone());
        request.headers_mut().insert(CONTENT_LENGTH, len.into());
        let taken = Arc::new(Notify::new());
        let on_taken = taken.clone();
        let frames = pieces.map(move |piece| {
            on_taken.notify_one();
            piece.map(Frame::data).map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))
        });
        self.exchange(request.map(|_| StreamBody::new(frames).boxed_unsync()), len, &taken).await
    }

    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let len = request.body().content_length() as u64;
        self.exchange(request.map(BodyExt::boxed_unsync), len, &Notify::new()).await
    }

    /// The time limit starts afresh whenever a piece of the body is `taken`.
    async fn exchange(
        &self,
        request: Request<Body>,
        len: u64,
        taken: &Notify,
    ) -> Result<HttpResponse, HttpError> {
        let method = request.method().clone();
        let patience = match request.uri().query() {
            Some(query) if method == Method::POST && query.contains("uploadId") => COMPLETION_PATIENCE,
            _ => PATIENCE + Duration::from_secs(len.min(MAX_BUFFERED_LEN) / SLOWEST_BYTES_PER_SECOND),
        };
        let mut sent = self.client.request(request);
        let answer = loop {
            tokio::select! {
                answer = in_time(patience, &mut sent) => break answer.and_then(|sent| sent.map_err(classify)),
                () = taken.notified() => {}
            }
        };
        metrics::remote::count_request(&method, answer.as_ref().ok().map(http::Response::status));
        let (mut head, body) = answer?.into_parts();
        // `object_store` refuses an object whose name or metadata is not ASCII, and we need neither.
        let unreadable = head.headers.iter().filter(|(_, value)| value.to_str().is_err());
        for name in unreadable.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            head.headers.remove(name);
        }
        let body = if head.status.is_success() {
            metrics::remote::count_sent(len);
            watched(body, patience)
        } else {
            let body = in_time(PATIENCE, Limited::new(body, MAX_ERROR_LEN).collect()).await?;
            let body = body.map(|body| body.to_bytes()).unwrap_or_default();
            error_code(&String::from_utf8_lossy(&body)).unwrap_or("no error code").to_owned().into()
        };
        Ok(HttpResponse::from_parts(head, body))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let mut transport = self.clone();
        transport.headers.extend(options.get_default_headers().cloned().unwrap_or_default());
        Ok(HttpClient::new(transport))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        request.headers_mut().extend(self.headers.clone());
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send(request.clone()).await?;
            match redirected(request, response.status(), response.headers()) {
                Some(next) => request = next,
                None => return Ok(response),
            }
        }
        Err(HttpError::new_boxed(HttpErrorKind::Unknown, "too many redirects".into()))
    }
}

/// The request to make next, if the answer sends a read elsewhere. Credentials stay with their own server.
fn redirected(mut request: HttpRequest, status: StatusCode, answer: &HeaderMap) -> Option<HttpRequest> {
    let location = answer.get(LOCATION).filter(|_| status.is_redirection() && request.method().is_safe())?;
    let from = Url::parse(&request.uri().to_string()).ok()?;
    let to = from.join(location.to_str().ok()?).ok()?;
    if to.scheme() != "https" && to.scheme() != from.scheme() {
        return None;
    }
    *request.uri_mut() = to.as_str().parse().ok()?;
    if to.origin() != from.origin() {
        for name in [HOST.as_str(), AUTHORIZATION.as_str(), "x-amz-security-token"] {
            request.headers_mut().remove(name);
        }
    }
    Some(request)
}

/// All that is kept of a failure's body: S3 echoes the key id and the session token in the rest.
fn error_code(body: &str) -> Option<&str> {
    let (_, rest) = body.split_once("<Code>").or_else(|| body.split_once("\"error\":"))?;
    let rest = rest.trim_start_matches([' ', '"']);
    let code = rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()?;
    (1..=64).contains(&code.len()).then_some(code)
}

/// A body that fails when the store falls silent.
fn watched(body: Incoming, patience: Duration) -> HttpResponseBody {
    HttpResponseBody::new(StreamBody::new(stream::try_unfold(body, move |mut body| async move {
        let Some(frame) = in_time(patience, body.frame()).await? else { return Ok(None) };
        let frame = frame.map_err(|error| HttpError::new(HttpErrorKind::Interrupted, error))?;
        metrics::remote::count_received(frame.data_ref().map_or(0, |data| data.len() as u64));
        Ok(Some((frame, body)))
    })))
}

async fn in_time<T>(patience: Duration, step: impl Future<Output = T>) -> Result<T, HttpError> {
    let late = |_| HttpError::new_boxed(HttpErrorKind::Timeout, format!("no answer in {patience:?}").into());
    timeout(patience, step).await.map_err(late)
}

/// The kind decides whether to try again, which helps with neither a refused address nor a bad certificate.
fn classify(error: legacy::Error) -> HttpError {
    let is_final = causes(&error)
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .any(|cause| matches!(cause.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::InvalidData));
    let kind = match (is_final, error.is_connect()) {
        (true, _) => HttpErrorKind::Unknown,
        (false, true) => HttpErrorKind::Connect,
        (false, false) => HttpErrorKind::Interrupted,
    };
    HttpError::new(kind, error)
}

#[cfg(test)]
mod tests {
    use object_store::client::HttpRequestBody;

    use super::*;

    /// Where the request goes next, and whether it is still signed.
    fn follow(method: Method, status: u16, location: &'static str) -> Option<(String, bool)> {
        let request = http::Request::builder().method(method).uri("https://s3.example/bucket/key");
        let request = request.header(AUTHORIZATION, "signature").body(HttpRequestBody::empty()).unwrap();
        let answer = HeaderMap::from_iter([(LOCATION, HeaderValue::from_static(location))]);
        let next = redirected(request, status.try_into().unwrap(), &answer)?;
        Some((next.uri().to_string(), next.headers().contains_key(AUTHORIZATION)))
    }

    #[test]
    fn only_reads_follow_redirects_and_never_take_credentials_or_drop_tls() {
        assert_eq!(follow(Method::GET, 307, "other"), Some(("https://s3.example/bucket/other".into(), true)));
        assert_eq!(
            follow(Method::GET, 302, "https://cdn.example/k"),
            Some(("https://cdn.example/k".into(), false))
        );
        assert_eq!(follow(Method::GET, 302, "http://s3.example/k"), None);
        assert_eq!(follow(Method::GET, 302, "file:///k"), None);
        assert_eq!(follow(Method::PUT, 307, "other"), None);
        assert_eq!(follow(Method::GET, 200, "other"), None);
    }

    #[test]
    fn only_the_code_of_an_error_is_kept() {
        let s3 = "<Error><Code>SignatureDoesNotMatch</Code><AWSAccessKeyId>AKID</AWSAccessKeyId></Error>";
        assert_eq!(error_code(s3), Some("SignatureDoesNotMatch"));
        assert_eq!(error_code(r#"{"error": "invalid_grant", "token": "t"}"#), Some("invalid_grant"));
        assert_eq!(error_code(r#"{"error": {"code": 404}}"#), None);
        assert_eq!(error_code("<html>an intranet page</html>"), None);
    }
}
