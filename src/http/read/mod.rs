//! GET and HEAD: find the needle, judge the conditions, choose the bytes to send, and deliver them.

mod conditions;
mod deliver;
mod elsewhere;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod range;
mod source;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG, LAST_MODIFIED, RANGE};
use http::{HeaderValue, Method, StatusCode};

use super::body::Response;
use super::call::Call;
use super::content::image::Transform;
use super::content::pairs;
use super::target::stem_len;
use super::workers::off_thread;
use super::{Api, Error, date, reply};
use crate::format::{FileId, Meta};
use crate::metrics::requests::Event;
use crate::node::{Chunks, ManifestError, NodeError};
use crate::security::Access;
use crate::store::StoreError;
use crate::volume::{Healing, Needle, ReadError, ReadOptions};
use conditions::{Validators, Verdict};
pub(super) use source::Source;

pub(super) async fn handle(call: &Call<'_>) -> Result<Response, Error> {
    let api = call.api;
    let id = call.authorize(Access::Read)?;
    if api.downloads.is_full() {
        Event::WaitedForDownloadLimit.count();
        if let Some(response) = Box::pin(elsewhere::from_replica(call, id)).await {
            return Ok(response);
        }
        Box::pin(api.downloads.wait_for_room()).await?;
    }
    let options = ReadOptions { deleted: call.query.is("readDeleted", "true"), healing: healing(call) };
    match api.node.read(id, options).await {
        Ok(needle) => match serve(call, needle).await {
            Err(error) if is_damage(&error) => Box::pin(serve_mended(call, id, options)).await,
            outcome => outcome,
        },
        Err(NodeError::Store(StoreError::NotFound(_))) => Box::pin(elsewhere::from_holder(call, id)).await,
        Err(error) => Err(error.into()),
    }
}

fn healing(call: &Call<'_>) -> Healing {
    match call.query.get("heal").as_deref() {
        Some("off") => Healing::Off,
        Some("here") => Healing::Here,
        _ => Healing::Everywhere,
    }
}

/// Whether a large needle failed its checksum before anything was sent, as it was verified, inflated or resized.
fn is_damage(error: &Error) -> bool {
    let Error::Io(error) = error else { return false };
    matches!(error.get_ref().and_then(|cause| cause.downcast_ref()), Some(ReadError::Damaged { .. }))
}

/// The failure has set off the mending, which a second read waits for.
async fn serve_mended(call: &Call<'_>, id: FileId, options: ReadOptions) -> Result<Response, Error> {
    serve(call, call.api.node.read(id, options).await?).await
}

async fn serve(call: &Call<'_>, needle: Needle) -> Result<Response, Error> {
    let (api, request) = (call.api, call.headers());
    let validators = Validators {
        etag: reply::etag(needle.checksum),
        modified: needle.meta.last_modified.filter(|&time| time > 0),
    };
    let mut response = reply::empty(match validators.judge(request, api.settings.strict) {
        Verdict::Send => StatusCode::OK,
        Verdict::NotModified => StatusCode::NOT_MODIFIED,
        Verdict::Failed => StatusCode::PRECONDITION_FAILED,
    });
    if let Some(modified) = validators.modified {
        response.headers_mut().insert(LAST_MODIFIED, date::format(modified));
    }
    if response.status() != StatusCode::OK {
        if api.settings.strict {
            response.headers_mut().insert(ETAG, validators.etag);
        }
        return Ok(response);
    }
    let range = request.get(RANGE).filter(|range| !range.is_empty() && validators.allow_range(request));
    let headers = response.headers_mut();
    headers.insert(ETAG, validators.etag);
    if let Some(stored) = &needle.meta.pairs {
        pairs::restore(stored, headers);
    }

    let (mut source, mut meta) = (Source::from(needle.data), needle.meta);
    let share = api.downloads.take(source.len());
    if meta.chunk_manifest
        && !call.query.is("cm", "false")
        && let Some(assembled) = Box::pin(assemble(api, &source, meta.compressed)).await?
    {
        (source, meta) = assembled;
        headers.insert("x-file-store", HeaderValue::from_static("chunked"));
    }
    let asked_name = call.name();
    let name = asked_name.as_deref().or(meta.name.as_deref()).unwrap_or_default();
    let extension = non_empty(call.target.extension).unwrap_or_else(|| &name[stem_len(name)..]);
    let transform = Transform::requested(extension, call.query);

    if meta.compressed && Box::pin(source.is_gzip()).await? {
        if transform.is_none() && conditions::accepts_gzip(request) {
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        } else {
            source = Box::pin(source.inflated(api.inflated_limit())).await?;
        }
    }
    if let Some(transform) = transform {
        source = Source::Memory(Box::pin(transformed(api, source, transform)).await?);
    }
    deliver::describe(headers, name, meta.mime.as_deref().unwrap_or_default(), call.query, &api.extensions);

    if call.head.method == Method::HEAD {
        headers.insert(CONTENT_LENGTH, source.len().into());
        return Ok(response);
    }
    if range.is_some() && api.settings.verify_ranges {
        Box::pin(source.verify()).await?;
    }
    let mut response = match range {
        None => deliver::whole(response, source).await?,
        Some(range) => Box::pin(deliver::ranges(response, source, range, api.settings.strict)).await?,
    };
    if let Some(share) = share {
        response.body_mut().hold_until_sent(share);
    }
    Ok(response)
}

fn non_empty(text: &str) -> Option<&[u8]> {
    (!text.is_empty()).then_some(text.as_bytes())
}

/// The file that a manifest describes. One that is not JSON is served as it is.
async fn assemble(api: &Api, stored: &Source, compressed: bool) -> Result<Option<(Source, Meta)>, Error> {
    let mut manifest = match stored.clone().manifest(compressed).await {
        Err(Error::Manifest(ManifestError::Malformed(_))) => return Ok(None),
        other => other?,
    };
    let label = |text: &mut String| Some(Bytes::from(std::mem::take(text)));
    let meta = Meta { name: label(&mut manifest.name), mime: label(&mut manifest.mime), ..Meta::default() };
    // A manifest can list any id, so only a trusted one is read with tokens of the server's own making.
    let authority = api.settings.trust_manifests.then(|| api.security.clone());
    Ok(Some((Source::Chunks(Chunks::new(api.node.clone(), manifest, authority)), meta)))
}

/// The image as asked for, or the file as it is if it is no image or needs no change.
async fn transformed(api: &Api, source: Source, transform: Transform) -> Result<Bytes, Error> {
    let _room = api.images.admit(source.len()).await.ok_or(Error::ImageTooLarge(source.len()))?;
    let original = source.load().await?;
    let data = original.clone();
    let Some(plan) = off_thread(move || transform.plan(&data)).await?? else { return Ok(original) };
    api.images.run(plan.memory(), move || Ok(plan.apply(&original).map_or(original, Bytes::from))).await?
}
