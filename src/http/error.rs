//! Every way a request can fail, and the one place that gives each its status and body.

use std::io;

use http::header::ALLOW;
use http::{HeaderValue, Method, StatusCode};
use serde_json::json;

use super::body::Response;
use super::call::Call;
use super::content::gzip::InflateError;
use super::content::image::TooManyPixels;
use super::query::{Query, QueryError};
use super::throttle::Overloaded;
use super::upload::UploadError;
use super::{Port, limits, reply};
use crate::admission::TooManyConnections;
use crate::format::FileIdError;
use crate::format::needle::Damage;
use crate::metrics::requests::{Event, INVALID_NEEDLES, WRITE_FAILURES};
use crate::node::{ChunkError, ManifestError, NodeError, ProxyError, ReplicationError};
use crate::security::TokenError;
use crate::volume::ReadError;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("missing required Host header")]
    NoHost,
    #[error("only the expectation 100-continue is supported")]
    UnknownExpectation,
    #[error("unsupported method {0}")]
    UnknownMethod(Method),
    #[error("unsupported method {0}")]
    MethodNotAllowed(Method, Port),
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error(transparent)]
    FileId(#[from] FileIdError),
    #[error("the client is not on the whitelist")]
    NotWhitelisted,
    /// Why is for the log alone.
    #[error("wrong jwt")]
    Token(#[from] TokenError),
    #[error(transparent)]
    Overloaded(#[from] Overloaded),
    #[error(transparent)]
    Connections(#[from] TooManyConnections),

    #[error(transparent)]
    Read(#[from] NodeError),
    #[error(transparent)]
    Proxy(#[from] ProxyError),
    /// Data failed on its way out, before the first byte was sent.
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the stored {0}")]
    Inflate(#[from] InflateError),
    #[error(transparent)]
    Pixels(#[from] TooManyPixels),
    #[error("an image of {0} bytes is over the limit of {limit} for resizing", limit = limits::IMAGE_BYTES)]
    ImageTooLarge(u64),

    #[error(transparent)]
    Upload(#[from] UploadError),
    #[error(transparent)]
    Write(ReplicationError),

    #[error("no such file")]
    NothingToDelete,
    #[error("File Random Cookie does not match.")]
    WrongCookie,
    #[error("Load chunks manifest error: {0}")]
    Manifest(#[from] ManifestError),
    #[error("Delete chunks error: {0}")]
    Chunks(#[from] ChunkError),
    #[error("Deletion Failed: {0}")]
    Delete(ReplicationError),
}

impl Error {
    fn status(&self) -> StatusCode {
        match self {
            Self::NoHost
            | Self::UnknownMethod(_)
            | Self::Query(_)
            | Self::FileId(_)
            | Self::Pixels(_)
            | Self::ImageTooLarge(_)
            | Self::Upload(_)
            | Self::WrongCookie => StatusCode::BAD_REQUEST,
            Self::NotWhitelisted | Self::Token(_) => StatusCode::UNAUTHORIZED,
            Self::Read(NodeError::Read(
                ReadError::NotFound | ReadError::Deleted | ReadError::WrongCookie,
            ))
            | Self::Proxy(ProxyError::Nowhere)
            | Self::NothingToDelete => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed(..) => StatusCode::METHOD_NOT_ALLOWED,
            // The client can still have it with `Accept-Encoding: gzip`.
            Self::Inflate(InflateError::TooLarge(_)) => StatusCode::NOT_ACCEPTABLE,
            Self::UnknownExpectation => StatusCode::EXPECTATION_FAILED,
            Self::Overloaded(_) => StatusCode::TOO_MANY_REQUESTS,
            Self::Connections(_) | Self::Read(NodeError::Read(ReadError::Detached)) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            // Filers answer any 5xx to a write by asking the master for another volume.
            Self::Read(_)
            | Self::Proxy(_)
            | Self::Io(_)
            | Self::Inflate(_)
            | Self::Write(_)
            | Self::Manifest(_)
            | Self::Chunks(_)
            | Self::Delete(_) => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    pub(super) fn respond(&self, query: Query) -> Response {
        let status = self.status();
        let mut response = match self {
            // Anyone may read, and should learn nothing of disks, peers, or whether only the cookie was wrong.
            Self::Read(_) | Self::Proxy(_) | Self::Io(_) | Self::NotWhitelisted => reply::empty(status),
            Self::NothingToDelete => reply::json(status, &json!({ "size": 0 }), query),
            _ => reply::json(status, &json!({ "error": self.to_string() }), query),
        };
        if let Self::MethodNotAllowed(_, port) = self {
            let allowed = match port {
                Port::Admin => "GET, HEAD, POST, PUT, DELETE, OPTIONS",
                Port::Public => "GET, HEAD, OPTIONS",
            };
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
        }
        response
    }

    /// Logs and counts the failure. The query is left out, as it may hold a token.
    pub(super) fn record(&self, call: &Call) {
        let (method, path, client, status) = (&call.head.method, call.path, call.client, self.status());
        match self {
            Self::Token(why) => tracing::debug!("{method} {path:?} from {client}: {why}"),
            _ if status.is_server_error() => tracing::error!("{method} {path:?} from {client}: {self}"),
            _ => tracing::debug!("{method} {path:?} from {client}: {self}"),
        }
        if let Self::Read(NodeError::Read(ReadError::Damaged { damage, .. })) = self {
            let is_checksum = matches!(damage, Damage::Checksum { .. });
            if is_checksum { Event::ChecksumMismatch } else { Event::SizeMismatch }.count();
        }
        match (method, self) {
            (&Method::GET | &Method::HEAD, _) if status.is_server_error() => Event::ReadFailed.count(),
            (&Method::GET | &Method::HEAD, _) if status == StatusCode::NOT_FOUND => {
                Event::ReadNotFound.count();
                if !matches!(self, Self::Read(NodeError::Read(ReadError::Deleted | ReadError::WrongCookie))) {
                    INVALID_NEEDLES.inc();
                }
            }
            (&Method::POST | &Method::PUT, Self::FileId(_) | Self::Upload(_)) => WRITE_FAILURES.inc(),
            _ if status.is_server_error() => WRITE_FAILURES.inc(),
            _ => {}
        }
    }
}
