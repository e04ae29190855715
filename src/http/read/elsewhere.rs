//! `-readMode`: reads that another server must answer.

use bytes::Bytes;
use futures_util::StreamExt;
use http::header::{self, HeaderMap, HeaderName};
use http::{Method, StatusCode, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::cluster::PeerRequest;
use crate::config::ReadMode;
use crate::format::FileId;
use crate::http::body::{Body, Response};
use crate::http::call::Call;
use crate::http::{Error, reply};
use crate::metrics::requests::Event;
use crate::node::{ProxyError, Reach};

/// Headers that describe one connection or its request's body, and so are not passed on.
const HOP_BY_HOP: [HeaderName; 8] = [
    header::CONNECTION,
    HeaderName::from_static("keep-alive"),
    header::TE,
    header::TRAILER,
    header::TRANSFER_ENCODING,
    header::UPGRADE,
    header::EXPECT,
    header::PROXY_AUTHORIZATION,
];

/// For a volume that is not here.
pub(super) async fn from_holder(call: &Call<'_>, id: FileId) -> Result<Response, Error> {
    // Two servers with stale locations would otherwise pass the request back and forth.
    if call.query.is("proxied", "true") {
        return Err(ProxyError::Nowhere.into());
    }
    match call.api.settings.read_mode {
        ReadMode::Local => Err(ProxyError::Nowhere.into()),
        ReadMode::Proxy => proxy(call, id).await,
        ReadMode::Redirect => redirect(call, id).await,
    }
}

/// For a volume that is here, while too many downloads are in flight. `None` if no replica can help.
pub(super) async fn from_replica(call: &Call<'_>, id: FileId) -> Option<Response> {
    if call.api.node.reach(id.volume, false) == Reach::Here {
        return None;
    }
    from_holder(call, id).await.ok()
}

async fn proxy(call: &Call<'_>, id: FileId) -> Result<Response, Error> {
    let uri = match call.head.uri.query() {
        Some(query) => format!("{}?proxied=true&{query}", call.head.uri.path()),
        None => format!("{}?proxied=true", call.head.uri.path()),
    };
    let mut headers = end_to_end(call.headers().clone());
    headers.remove(header::CONTENT_LENGTH);
    let uri = Uri::try_from(uri).map_err(std::io::Error::other)?;
    let request = PeerRequest { method: call.head.method.clone(), uri, headers, body: Vec::new() };
    let answer = call.api.node.ask_other_holder(id.volume, &request).await?;
    Event::ReadProxied.count();

    let mut response = reply::empty(answer.status);
    *response.headers_mut() = end_to_end(answer.headers);
    if call.head.method == Method::GET && !answer.body.is_finished() {
        *response.body_mut() = Body::streamed(Bytes::new(), answer.body.into_stream().boxed());
    }
    Ok(response)
}

async fn redirect(call: &Call<'_>, id: FileId) -> Result<Response, Error> {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b' ');
    let holder = call.api.node.other_holders(id.volume).await.pop().ok_or(ProxyError::Nowhere)?;
    Event::ReadRedirected.count();
    let scheme = if call.api.security.http_connector().is_encrypted() { "https" } else { "http" };
    let collection = call.query.get("collection").map_or_else(String::new, |name| {
        format!("collection={}&", utf8_percent_encode(&name, ESCAPED)).replace(' ', "+")
    });
    let location = format!("{scheme}://{}/{}?{collection}proxied=true", holder.http(), call.forwarded().file);
    Ok(reply::redirect(StatusCode::MOVED_PERMANENTLY, &location, &call.head.method))
}

fn end_to_end(mut headers: HeaderMap) -> HeaderMap {
    for name in HOP_BY_HOP {
        headers.remove(name);
    }
    headers
}
