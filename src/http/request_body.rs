//! The body of a request: received within a limit, or thrown away.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::EXPECT;
use http::request::Parts;
use http::{HeaderMap, Version};
use http_body::{Body, Frame};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::limits;

/// A piece keeps its whole read buffer alive, so smaller ones are copied together. Otherwise a body
/// sent a byte at a time would take thousands of times its size.
const SMALL_PIECE: usize = 8 * 1024;

#[derive(Debug)]
pub(super) enum BodyError {
    TooLarge,
    Broken(hyper::Error),
    Stalled,
}

pub(super) struct RequestBody {
    /// `None` once all of it is in.
    incoming: Option<Incoming>,
    /// The client sends nothing until the first read tells it to.
    awaits_continue: bool,
    /// `-idleTimeout`, on HTTP/2. There, a connection need not be idle for one of its requests to be.
    patience: Option<Duration>,
}

/// Whether the client waits for `100 Continue`, or `None` if it expects something else.
pub(super) fn expects_continue(headers: &HeaderMap) -> Option<bool> {
    let Some(expected) = headers.get(EXPECT).filter(|expected| !expected.is_empty()) else {
        return Some(false);
    };
    let mut items = expected.as_bytes().split(|byte| b", \t".contains(byte));
    items.any(|item| item.eq_ignore_ascii_case(b"100-continue")).then_some(true)
}

impl RequestBody {
    pub(super) fn new(head: &Parts, incoming: Incoming, idle_timeout: Option<Duration>) -> Self {
        Self {
            incoming: (!incoming.is_end_stream()).then_some(incoming),
            awaits_continue: expects_continue(&head.headers) != Some(false),
            patience: idle_timeout.filter(|_| head.version == Version::HTTP_2),
        }
    }

    pub(super) fn is_all_in(&self) -> bool {
        self.incoming.is_none()
    }

    /// What `Content-Length` claims, or 0.
    pub(super) fn declared_len(&self) -> u64 {
        self.incoming.as_ref().map_or(0, |incoming| incoming.size_hint().lower())
    }

    /// Returns the body in the buffers it arrived in. `progress` hears the length so far.
    pub(super) async fn receive(
        &mut self,
        limit: u64,
        mut progress: impl FnMut(u64),
    ) -> Result<Vec<Bytes>, BodyError> {
        self.awaits_continue = false;
        let (mut pieces, mut small, mut len) = (Vec::new(), BytesMut::new(), 0);
        while let Some(incoming) = self.incoming.as_mut().filter(|incoming| !incoming.is_end_stream())
            && let Some(frame) = next_frame(incoming, self.patience).await?
        {
            let Ok(piece) = frame.into_data() else { continue };
            len += piece.len() as u64;
            if len > limit {
                return Err(BodyError::TooLarge);
            }
            progress(len);
            let keep = piece.len() >= SMALL_PIECE || pieces.is_empty();
            if !small.is_empty() && (keep || small.len() >= 8 * SMALL_PIECE) {
                pieces.push(std::mem::take(&mut small).freeze());
            }
            if keep { pieces.push(piece) } else { small.extend_from_slice(&piece) }
        }
        pieces.extend((!small.is_empty()).then(|| small.freeze()));
        self.incoming = None;
        Ok(pieces)
    }

    /// Reads what is left while the answer goes out. Closing instead would reset the connection, and
    /// a client that is still sending would never see why it was refused.
    pub(super) fn discard(self) {
        let Some(mut incoming) = self.incoming.filter(|_| !self.awaits_continue) else { return };
        tokio::spawn(async move {
            let mut discarded = 0;
            while discarded < limits::DISCARDED_BYTES
                && let Ok(Some(frame)) = next_frame(&mut incoming, self.patience).await
            {
                discarded += frame.data_ref().map_or(0, Bytes::len) as u64;
            }
        });
    }
}

async fn next_frame(
    incoming: &mut Incoming,
    patience: Option<Duration>,
) -> Result<Option<Frame<Bytes>>, BodyError> {
    let frame = match patience {
        None => incoming.frame().await,
        Some(patience) => Box::pin(tokio::time::timeout(patience, incoming.frame()))
            .await
            .map_err(|_| BodyError::Stalled)?,
    };
    frame.transpose().map_err(BodyError::Broken)
}
