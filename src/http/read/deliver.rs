//! Sends a file, or the ranges of it that were asked for, under the headers that describe it.

use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{
    self, CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::range::{self, Framing, RangeError, Selection};
use super::source::Source;
use crate::http::body::{Body, Response};
use crate::http::content::extensions::Extensions;
use crate::http::content::pairs::header_text;
use crate::http::content::{media_type, sniff};
use crate::http::query::Query;
use crate::http::target::stem_len;
use crate::http::{Error, reply};

/// S3's way for a link to choose the headers of its answer: `?response-cache-control=…`.
const OVERRIDABLE: [HeaderName; 6] = [
    header::CACHE_CONTROL,
    CONTENT_DISPOSITION,
    CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    CONTENT_TYPE,
    header::EXPIRES,
];

/// Sets the headers that follow from a file's name and type, and from the query.
pub(super) fn describe(
    headers: &mut HeaderMap,
    name: &[u8],
    mime: &[u8],
    query: Query,
    extensions: &Extensions,
) {
    if !mime.is_empty() && !mime.starts_with(sniff::UNKNOWN.as_bytes()) {
        headers.insert(CONTENT_TYPE, header_text(mime));
    } else if let Some(guessed) = extensions.type_of(&name[stem_len(name)..]) {
        headers.insert(CONTENT_TYPE, guessed.clone());
    }
    headers.insert(header::ACCEPT_RANGES, const { HeaderValue::from_static("bytes") });

    let mut overrides = HeaderMap::new();
    for (parameter, value) in query.iter() {
        let is_named = |name: &&HeaderName| match parameter.split_once('-') {
            Some((prefix, rest)) => prefix.eq_ignore_ascii_case("response") && **name == rest,
            None => false,
        };
        if let Some(name) = OVERRIDABLE.iter().find(is_named) {
            overrides.entry(name).or_insert_with(|| header_text(value()));
        }
    }
    headers.extend(overrides);

    if !name.is_empty() && headers.get(CONTENT_DISPOSITION).is_none_or(HeaderValue::is_empty) {
        let kind = if query.flag("dl") { "attachment" } else { "inline" };
        let value = HeaderValue::try_from(media_type::disposition(kind, name));
        headers.insert(CONTENT_DISPOSITION, value.expect("controls are percent-encoded"));
    }
}

/// Answers with all of `source`.
pub(super) async fn whole(response: Response, source: Source) -> Result<Response, Error> {
    let range = 0..source.len();
    one(response, source, range).await
}

pub(super) async fn ranges(
    mut response: Response,
    source: Source,
    header: &HeaderValue,
    strict: bool,
) -> Result<Response, Error> {
    let len = source.len();
    match range::select(header.as_bytes(), len, source.range_limit()) {
        Ok(Selection::Pointless) if strict => whole(response, source).await,
        Ok(Selection::Pointless) => Ok(response),
        Ok(Selection::Ranges(ranges)) => {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            let [range] = &ranges[..] else { return Ok(several(response, source, ranges)) };
            response.headers_mut().insert(CONTENT_RANGE, header_text(range::content_range(range, len)));
            one(response, source, range.clone()).await
        }
        Err(error) => {
            *response.status_mut() = StatusCode::RANGE_NOT_SATISFIABLE;
            response.headers_mut().remove(CONTENT_ENCODING);
            if error == RangeError::PastTheEnd {
                response.headers_mut().insert(CONTENT_RANGE, header_text(format!("bytes */{len}")));
            }
            Ok(reply::text(response, error))
        }
    }
}

async fn one(mut response: Response, source: Source, range: Range<u64>) -> Result<Response, Error> {
    let body = if let Source::Memory(data) = &source {
        Body::from(data.slice(range.start as usize..range.end as usize))
    } else {
        response.headers_mut().insert(CONTENT_LENGTH, (range.end - range.start).into());
        // While the status is still ours to choose, a failure can be more than a broken connection.
        let mut pieces = source.stream(range).fuse();
        Body::streamed(pieces.try_next().await?.unwrap_or_default(), pieces.boxed())
    };
    let headers = response.headers_mut();
    if !headers.contains_key(CONTENT_TYPE)
        && !headers.contains_key(CONTENT_ENCODING)
        && !body.start().is_empty()
    {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(sniff::content_type(body.start())));
    }
    *response.body_mut() = body;
    Ok(response)
}

fn several(mut response: Response, source: Source, ranges: Vec<Range<u64>>) -> Response {
    let headers = response.headers_mut();
    let boundary =
        format!("{}{}", uuid::Uuid::new_v4().simple(), uuid::Uuid::new_v4().simple())[..60].to_owned();
    let content_type =
        headers.insert(CONTENT_TYPE, header_text(format!("multipart/byteranges; boundary={boundary}")));
    let content_type = content_type.map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    let framing = Framing { boundary, content_type: content_type.unwrap_or_default(), len: source.len() };
    headers.insert(CONTENT_LENGTH, framing.body_len(&ranges).into());

    let text = |text: String| stream::iter([Ok(Bytes::from(text))]);
    let end = text(framing.end());
    let part = move |(index, range)| text(framing.before(index, &range)).chain(source.stream(range));
    let parts = stream::iter(ranges).enumerate().flat_map(part);
    *response.body_mut() = Body::streamed(Bytes::new(), parts.chain(end).boxed());
    response
}
