//! Picks the handler for a request, and adds the headers that all answers share.

use std::net::IpAddr;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, Request, StatusCode, Version};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;

use super::body::Response;
use super::call::Call;
use super::query::{Query, QueryError, bad_escape};
use super::request_body::{RequestBody, expects_continue};
use super::target::{Target, cleaned};
use super::{Api, Error, Port, delete, icons, pprof, read, reply, status, ui, upload};
use crate::cluster::REQUEST_ID;
use crate::metrics::requests::Work;

const ANY: HeaderValue = HeaderValue::from_static("*");

/// Calls `on_whole` at the end, if nothing of the request is left to read.
pub(super) async fn answer(
    api: &Api,
    port: Port,
    client: IpAddr,
    request: Request<Incoming>,
    on_whole: impl FnOnce(),
) -> Response {
    let (head, body) = request.into_parts();
    let mut body = RequestBody::new(&head, body, api.idle_timeout);
    let query = Query::new(head.uri.query());
    let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();

    let response = if let Err(error) = check_protocol(&head) {
        error.respond(query)
    } else if let Some(response) = redirect_to_clean_path(&head).or_else(|| icons::answer(&path)) {
        response
    } else {
        let request_id = reply::request_id();
        let call = Call {
            api,
            head: &head,
            client,
            path: &path,
            target: Target::parse(&path),
            query,
            request_id: &request_id,
        };
        let mut response = match (port, &*path) {
            (Port::Admin, "/status") => status::report(&call),
            (Port::Admin, "/healthz" | "/readyz") => status::health(&call),
            (Port::Admin, "/ui/index.html") => Box::pin(ui::answer(&call)).await,
            (Port::Admin, path) if api.serves_profiles && path.starts_with(pprof::PREFIX) => {
                Box::pin(pprof::answer(&head.uri)).await
            }
            _ => file(&call, port, &mut body).await,
        };
        response.headers_mut().insert(header::SERVER, api.server_name.get());
        response.headers_mut().insert(REQUEST_ID, request_id);
        response
    };
    if body.is_all_in() {
        on_whole();
    }
    body.discard();
    response
}

async fn file(call: &Call<'_>, port: Port, body: &mut RequestBody) -> Response {
    let method = &call.head.method;
    let timer = Work::of(method).start();
    let result = match (port, method) {
        (_, &Method::GET | &Method::HEAD) => read::handle(call).await,
        (Port::Admin, &Method::POST | &Method::PUT) => upload::handle(call, body).await,
        (Port::Admin, &Method::DELETE) => Box::pin(delete::handle(call)).await,
        (_, &Method::OPTIONS) => Ok(preflight(port)),
        _ if call.api.settings.strict => Err(Error::MethodNotAllowed(method.clone(), port)),
        (Port::Admin, _) => Err(Error::UnknownMethod(method.clone())),
        (Port::Public, _) => Ok(reply::empty(StatusCode::OK)),
    };
    let mut response = result.unwrap_or_else(|error| {
        error.record(call);
        error.respond(call.query)
    });
    if call.headers().get(header::ORIGIN).is_some_and(|origin| !origin.is_empty()) {
        set(response.headers_mut(), header::ACCESS_CONTROL_ALLOW_CREDENTIALS, "true");
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, ANY);
    }
    timer.answer(response.status());
    response.body_mut().hold_while_streaming(timer);
    response
}

/// The rules of HTTP that hyper leaves to its user.
fn check_protocol(head: &Parts) -> Result<(), Error> {
    if head.version == Version::HTTP_11 && !head.headers.contains_key(header::HOST) {
        return Err(Error::NoHost);
    }
    if expects_continue(&head.headers).is_none() {
        return Err(Error::UnknownExpectation);
    }
    bad_escape(head.uri.path()).map_or(Ok(()), |escape| Err(QueryError::Escape(escape).into()))
}

/// Clients that join a base URL and a file id carelessly ask for `//3,01637037d6`.
fn redirect_to_clean_path(head: &Parts) -> Option<Response> {
    let mut location = cleaned(head.uri.path())?;
    location.extend(head.uri.query().into_iter().flat_map(|query| ["?", query]));
    Some(reply::redirect(StatusCode::TEMPORARY_REDIRECT, &location, &head.method))
}

fn preflight(port: Port) -> Response {
    let mut response = reply::empty(StatusCode::OK);
    let methods = match port {
        Port::Admin => "PUT, POST, GET, DELETE, OPTIONS",
        Port::Public => "GET, OPTIONS",
    };
    set(response.headers_mut(), header::ACCESS_CONTROL_ALLOW_METHODS, methods);
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_HEADERS, ANY);
    response
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: &'static str) {
    headers.insert(name, HeaderValue::from_static(value));
}
