//! The requests that read a file from a replica, or repeat a write or a delete on it, Go's or ours.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::LazyLock;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::PeerRequest;
use crate::format::{FileId, Meta, NewNeedle};

pub(crate) const REQUEST_ID: HeaderName = HeaderName::from_static("x-amz-request-id");

/// What a replica must hear of the client's own request.
pub(crate) struct Forwarded {
    /// A valid file id.
    pub file: String,
    pub token: Option<String>,
    pub sync: bool,
    pub request_id: HeaderValue,
}

impl PeerRequest {
    /// Asks a server for its own copy of a file. A manifest comes as it is stored: if holders assembled nested
    /// ones for us, one that lists itself would have them call each other without end.
    pub(crate) fn read(id: FileId, token: Option<String>, more_query: &str) -> http::Result<Self> {
        let mut headers = HeaderMap::new();
        if let Some(token) = token {
            headers.insert(AUTHORIZATION, format!("Bearer {token}").try_into()?);
        }
        let uri = format!("/{id}?cm=false&proxied=true{more_query}").try_into()?;
        Ok(Self { method: Method::GET, uri, headers, body: Vec::new() })
    }
}

impl Forwarded {
    /// Only a multipart upload can say that a file has no name.
    pub(crate) fn write(self, needle: &NewNeedle, md5: &str) -> http::Result<PeerRequest> {
        let meta = needle.meta();
        let mut query = String::with_capacity(48);
        if let Some(time) = meta.last_modified {
            query.extend(["&ts=", itoa::Buffer::new().format(time)]);
        }
        if let Some(ttl) = meta.ttl {
            let _ = write!(query, "&ttl={ttl}");
        }
        query.extend(meta.chunk_manifest.then_some("&cm=true"));
        let mut request = self.request(Method::POST, &query)?;

        let boundary = boundary();
        request
            .headers
            .insert(CONTENT_TYPE, ["multipart/form-data; boundary=", &boundary].concat().try_into()?);
        let pairs = meta
            .pairs
            .as_ref()
            .and_then(|json| serde_json::from_slice::<BTreeMap<String, String>>(json).ok());
        for (name, value) in pairs.into_iter().flatten() {
            request
                .headers
                .insert(HeaderName::try_from(format!("seaweed-{name}"))?, value.into_bytes().try_into()?);
        }
        request.body.reserve_exact(needle.data().len() + 2);
        request.body.push(part_head(&boundary, meta, md5));
        request.body.extend_from_slice(needle.data());
        request.body.push(["\r\n--", &boundary, "--\r\n"].concat().into());
        Ok(request)
    }

    pub(crate) fn delete(self) -> http::Result<PeerRequest> {
        self.request(Method::DELETE, "")
    }

    fn request(self, method: Method, more_query: &str) -> http::Result<PeerRequest> {
        let mut headers = HeaderMap::with_capacity(6);
        headers.insert(REQUEST_ID, self.request_id);
        // A token that no header can hold was not needed, or it would have been refused.
        if let Some(Ok(bearer)) = self.token.map(|token| HeaderValue::try_from(format!("Bearer {token}"))) {
            headers.insert(AUTHORIZATION, bearer);
        }
        let sync = if self.sync { "&fsync=true" } else { "" };
        let uri = ["/", &self.file, "?type=replicate", sync, more_query].concat().try_into()?;
        Ok(PeerRequest { method, uri, headers, body: Vec::new() })
    }
}

/// Data that held its own boundary would be cut short on the replica. No client can guess the first half,
/// and the second keeps a capture of earlier traffic from holding the whole.
fn boundary() -> String {
    static SECRET: LazyLock<String> = LazyLock::new(|| uuid::Uuid::new_v4().simple().to_string());
    [&SECRET, itoa::Buffer::new().format(fastrand::u64(..))].concat()
}

fn part_head(boundary: &str, meta: &Meta, md5: &str) -> Bytes {
    let mut head = Vec::with_capacity(256);
    let mut add = |text: &[u8]| head.extend_from_slice(text);
    add(b"--");
    add(boundary.as_bytes());
    add(b"\r\nContent-Disposition: form-data; name=file");
    match meta.name.as_deref().unwrap_or_default() {
        [] => {}
        plain if plain.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte)) => {
            add(b"; filename=");
            add(plain);
        }
        name => {
            add(b"; filename*=utf-8''");
            percent_encode(name, NON_ALPHANUMERIC).for_each(|text| add(text.as_bytes()));
        }
    }
    let mime = meta.mime.as_deref().unwrap_or_default();
    let encoding = if meta.compressed { "gzip" } else { "" };
    for (label, value) in [
        ("\r\nContent-Type: ", mime),
        ("\r\nContent-Encoding: ", encoding.as_bytes()),
        ("\r\nContent-MD5: ", md5.as_bytes()),
    ] {
        if !value.is_empty() {
            add(label.as_bytes());
            add(value);
        }
    }
    add(b"\r\n\r\n");
    head.into()
}
