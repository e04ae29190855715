//! `/ui/index.html`: one self-contained page about this server.

mod listing;
mod model;
mod page;
mod survey;
mod units;

use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use http::{HeaderValue, StatusCode};

use super::body::Response;
use super::call::Call;
use super::query::Query;
use super::reply;
use crate::disk;
use listing::Listing;

/// Should a name ever slip through unescaped, it still cannot run or load anything.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src 'self'; form-action 'self'";

pub(super) async fn answer(call: &Call<'_>) -> Response {
    let (node, security) = (call.api.node.clone(), call.api.security.clone());
    if !security.guard().shows_ui() {
        let reason =
            "the status page is hidden while write tokens are on; access.ui in security.toml shows it";
        return reply::text(reply::empty(StatusCode::UNAUTHORIZED), reason);
    }
    let query = call.head.uri.query().map(str::to_owned);
    // With thousands of volumes this takes milliseconds, which other requests should not wait for.
    let page = disk::background(move || {
        let overview = survey::overview(&node, &security);
        page::render(&overview, &Listing::new(&overview.volumes, Query::new(query.as_deref()))).into_string()
    });
    let mut response = reply::fill(reply::empty(StatusCode::OK), "text/html; charset=utf-8", page.await);
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
