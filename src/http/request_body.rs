//! The body of a request: received within a limit, or thrown away.

use bytes::{Bytes, BytesMut};
use http_body::Body;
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
}

pub(super) struct RequestBody {
    /// `None` once all of it is in.
    incoming: Option<Incoming>,
    /// The client sends nothing until the first read tells it to.
    awaits_continue: bool,
}

impl RequestBody {
    pub(super) fn new(incoming: Incoming, awaits_continue: bool) -> Self {
        Self { incoming: (!incoming.is_end_stream()).then_some(incoming), awaits_continue }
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
            && let Some(frame) = incoming.frame().await
        {
            let Ok(piece) = frame.map_err(BodyError::Broken)?.into_data() else { continue };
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
                && let Some(Ok(frame)) = incoming.frame().await
            {
                discarded += frame.data_ref().map_or(0, Bytes::len) as u64;
            }
        });
    }
}
