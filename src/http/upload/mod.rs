//! POST and PUT: receive the body, find the file in it, make a needle of it, and store that everywhere.

mod file;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod multipart;
mod prepare;

use std::borrow::Cow;
use std::error::Error as _;

use bytes::Bytes;
use http::header::ETAG;
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Serialize;

use super::body::Response;
use super::call::Call;
use super::content::gzip::InflateError;
use super::content::media_type::MediaTypeError;
use super::content::{image, pairs};
use super::json::is_default;
use super::request_body::{BodyError, RequestBody};
use super::throttle::Share;
use super::workers::off_thread;
use super::{Api, Error, limits, reply};
use crate::format::needle::NeedleTooLarge;
use crate::format::{FileId, NewNeedle};
use crate::metrics::requests::Event;
use crate::node::Reach;
use crate::security::Access;
use crate::volume::Written;
use file::{Envelope, File};
use multipart::FormError;
use prepare::{Draft, Receipt};

const CONTENT_MD5: HeaderName = HeaderName::from_static("content-md5");

/// What is wrong with an upload as the client sent it.
#[derive(Debug, thiserror::Error)]
pub(super) enum UploadError {
    #[error(transparent)]
    ContentType(#[from] MediaTypeError),
    #[error(transparent)]
    Form(#[from] FormError),
    #[error("file over the limited {0} bytes")]
    TooLarge(u64),
    #[error("the request body is malformed or cut short: {0}")]
    Body(String),
    #[error(transparent)]
    Gzip(#[from] InflateError),
    #[error(
        "Content-MD5 did not match md5 of file data expected [{expected}] received [{received}] size {len}"
    )]
    Md5 { expected: String, received: String, len: u64 },
    #[error(transparent)]
    Needle(#[from] NeedleTooLarge),
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Created<'a> {
    #[serde(skip_serializing_if = "is_default")]
    name: Cow<'a, str>,
    #[serde(skip_serializing_if = "is_default")]
    size: u64,
    e_tag: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    mime: Cow<'a, str>,
    #[serde(skip_serializing_if = "is_default")]
    content_md5: &'a str,
}

pub(super) async fn handle(call: &Call<'_>, body: &mut RequestBody) -> Result<Response, Error> {
    let api = call.api;
    let id = call.authorize(Access::Write)?;
    call.query.validate()?;
    // The first server is already counting a replica's bytes, and two full servers would wait for each other.
    if api.uploads.is_full() && !call.is_replica() {
        Event::WaitedForUploadLimit.count();
        Box::pin(api.uploads.wait_for_room()).await?;
    }
    let (file, _share) = receive(call, body).await?;
    let draft = Draft::new(file, pairs::collect(call.headers()), call.query, &api.extensions);
    let turn = api.settings.fix_jpeg_orientation && draft.is_jpeg() && !call.is_replica();
    let (needle, receipt) = if turn || draft.is_slow() {
        Box::pin(prepare_off_thread(api, draft, id, turn)).await?
    } else {
        let receipt = draft.verify(api.inflated_limit())?;
        (draft.finish(id)?, receipt)
    };

    let etag = reply::etag(needle.checksum());
    let (name, mime) =
        (needle.meta().name.clone().unwrap_or_default(), needle.meta().mime.clone().unwrap_or_default());
    let durability = call.durability();
    // A photo that was turned no longer has the sum that the client sent.
    let md5 = if turn { "" } else { &receipt.md5 };
    let written = match api.node.reach(id.volume, call.is_replica()) {
        Reach::Here => api.node.write_here(id.volume, needle, durability).await,
        Reach::Everywhere => {
            api.node.write_everywhere(id.volume, needle, durability, md5, call.forwarded()).await
        }
    };

    let mut response = match written.map_err(Error::Write)? {
        Written::Unchanged => reply::empty(StatusCode::NO_CONTENT),
        Written::Stored => {
            let created = Created {
                name: String::from_utf8_lossy(&name),
                size: receipt.len,
                e_tag: etag.to_str().unwrap_or_default().trim_matches('"'),
                mime: String::from_utf8_lossy(&mime),
                content_md5: &receipt.md5,
            };
            reply::json(StatusCode::CREATED, &created, call.query)
        }
    };
    response.headers_mut().insert(ETAG, etag);
    response.headers_mut().insert(CONTENT_MD5, HeaderValue::try_from(receipt.md5).expect("base64"));
    Ok(response)
}

async fn receive(call: &Call<'_>, body: &mut RequestBody) -> Result<(File, Option<Share>), UploadError> {
    let file_limit = call.api.settings.file_size_limit;
    let envelope = Envelope::of(&call.head.method, call.headers())?;
    let body_limit = match envelope {
        Envelope::Raw => file_limit,
        Envelope::Multipart { .. } => file_limit.saturating_add(limits::FORM_OVERHEAD),
    };
    if body.declared_len() > body_limit {
        return Err(UploadError::TooLarge(file_limit));
    }
    let mut share = call.api.uploads.take(body.declared_len());
    let progress = |len| share.iter_mut().for_each(|share| share.grow_to(len));
    let pieces = body.receive(body_limit, progress).await.map_err(|error| match error {
        BodyError::TooLarge => UploadError::TooLarge(file_limit),
        BodyError::Stalled => UploadError::Body("the client stopped sending".into()),
        BodyError::Broken(error) => UploadError::Body(error.source().unwrap_or(&error).to_string()),
    })?;
    let file = envelope.open(pieces, call.headers(), &call.path_bytes())?;
    if file.len() > file_limit { Err(UploadError::TooLarge(file_limit)) } else { Ok((file, share)) }
}

async fn prepare_off_thread(
    api: &Api,
    draft: Draft,
    id: FileId,
    turn: bool,
) -> Result<(NewNeedle, Receipt), Error> {
    let limit = api.inflated_limit();
    let (receipt, mut draft) = off_thread(move || (draft.verify(limit), draft)).await?;
    let receipt = receipt?;
    if turn && let Some(upright) = turn_upright(api, &draft.data).await {
        draft.data = vec![upright];
    }
    Ok((off_thread(move || draft.finish(id)).await??, receipt))
}

/// `None` if the photo is upright, damaged or too large to turn. It is then stored as it came.
async fn turn_upright(api: &Api, data: &[Bytes]) -> Option<Bytes> {
    let _room = api.images.admit(data.iter().map(|piece| piece.len() as u64).sum()).await?;
    let data = data.to_vec();
    let inspect = move || {
        let jpeg = data.concat();
        image::needs_turning(&jpeg).map(|memory| (jpeg, memory))
    };
    let (jpeg, memory) = off_thread(inspect).await.ok()??;
    api.images.run(memory, move || image::turn_upright(&jpeg)).await.ok()?.map(Bytes::from)
}
