//! The shapes of responses that handlers share.

use http::header::{CONTENT_TYPE, LOCATION, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde::Serialize;

use super::body::{Body, Response};
use super::content::pairs::header_text;
use super::query::Query;
use crate::format::Crc;

/// Room for the headers of a read, so that the map never has to grow.
const USUAL_HEADERS: usize = 12;

pub(super) fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    *response.headers_mut() = HeaderMap::with_capacity(USUAL_HEADERS);
    response
}

/// Gives `response` a body that no browser will take for anything but `content_type`.
pub(super) fn fill(mut response: Response, content_type: &'static str, body: impl Into<Body>) -> Response {
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    *response.body_mut() = body.into();
    response
}

pub(super) fn json(status: StatusCode, value: &impl Serialize, query: Query) -> Response {
    fill(empty(status), "application/json", super::json::encode(value, query.get("pretty").is_some()))
}

pub(super) fn text(response: Response, message: impl std::fmt::Display) -> Response {
    fill(response, "text/plain; charset=utf-8", format!("{message}\n"))
}

pub(super) fn redirect(status: StatusCode, location: &str, method: &Method) -> Response {
    let mut response = empty(status);
    response.headers_mut().insert(LOCATION, header_text(location));
    if matches!(*method, Method::GET | Method::HEAD) {
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    }
    if method == Method::GET {
        let link =
            maud::html! { a href=(location) { (status.canonical_reason().unwrap_or_default()) } ".\n\n" };
        *response.body_mut() = link.into_string().into();
    }
    response
}

pub(super) fn etag(checksum: Crc) -> HeaderValue {
    let mut quoted = [b'"'; 10];
    write_hex(&mut quoted[1..9], checksum.0.into(), b"0123456789abcdef");
    HeaderValue::from_bytes(&quoted).expect("hex digits and quotes")
}

/// The time in nanoseconds and 32 random bits, in hex.
pub(super) fn request_id() -> HeaderValue {
    let nanoseconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    let mut id = [0; 24];
    write_hex(&mut id, nanoseconds << 32 | u128::from(fastrand::u32(..)), b"0123456789ABCDEF");
    HeaderValue::from_bytes(&id).expect("hex digits")
}

fn write_hex(digits: &mut [u8], mut number: u128, alphabet: &[u8; 16]) {
    for digit in digits.iter_mut().rev() {
        *digit = alphabet[number as usize & 0xf];
        number >>= 4;
    }
}
