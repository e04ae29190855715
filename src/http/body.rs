//! The body of a response.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http_body::{Frame, SizeHint};

pub(crate) type Response = http::Response<Body>;

/// Bytes as they become available. An error breaks the connection, so that a client never takes
/// part of a file for the whole.
pub(super) type Pieces = BoxStream<'static, io::Result<Bytes>>;

#[derive(Default)]
pub(crate) struct Body {
    first: Bytes,
    rest: Option<Pieces>,
}

impl Body {
    pub(super) fn streamed(first: Bytes, rest: Pieces) -> Self {
        Self { first, rest: Some(rest) }
    }

    /// As much of the start as is at hand.
    pub(super) fn start(&self) -> &[u8] {
        &self.first
    }

    /// Keeps `guard` for as long as there are pieces to produce. That costs a small body nothing.
    pub(super) fn hold_while_streaming(&mut self, guard: impl Send + 'static) {
        self.rest = self.rest.take().map(|rest| rest.inspect(move |_| _ = &guard).boxed());
    }

    /// Keeps `guard` also while a body that is whole waits for a slow client.
    pub(super) fn hold_until_sent(&mut self, guard: impl Send + 'static) {
        match self.rest {
            Some(_) => self.hold_while_streaming(guard),
            None => self.first = Bytes::from_owner(Guarded(std::mem::take(&mut self.first), guard)),
        }
    }
}

struct Guarded<T>(Bytes, T);

impl<T> AsRef<[u8]> for Guarded<T> {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl<T: Into<Bytes>> From<T> for Body {
    fn from(whole: T) -> Self {
        Self { first: whole.into(), rest: None }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if !self.first.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.first)))));
        }
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        rest.poll_next_unpin(cx).map_ok(Frame::data).map_err(|error| {
            tracing::warn!("a download was broken off: {error}");
            error
        })
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_empty() && self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        if self.rest.is_some() { SizeHint::default() } else { SizeHint::with_exact(self.first.len() as u64) }
    }
}
