//! Hands tonic each message of a request only once all of it has arrived.
//!
//! tonic reserves the length that a message claims as soon as it sees the claim. Five bytes could so take a
//! gigabyte of address space, and a few such calls abort a server whose memory is not overcommitted.

use bytes::{Buf, Bytes, BytesMut};
use futures_util::stream;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use tonic::{Status, body::Body};

use crate::cluster::MAX_MESSAGE_LEN;

/// A flag for compression, and the length.
const PREFIX_LEN: usize = 5;

pub(super) fn whole(body: Incoming) -> Body {
    let next = async |(mut body, mut arrived): (Incoming, BytesMut)| loop {
        if let Some(message) = take_message(&mut arrived)? {
            return Ok(Some((Frame::data(message), (body, arrived))));
        }
        match body.frame().await.transpose().map_err(|error| Status::from_error(error.into()))? {
            Some(frame) => arrived.extend_from_slice(&frame.into_data().unwrap_or_default()),
            None if arrived.is_empty() => return Ok(None),
            None => return Err(Status::internal("the request ends in the middle of a message")),
        }
    };
    Body::new(StreamBody::new(stream::try_unfold((body, BytesMut::new()), next)))
}

/// The first message with its prefix, if it is complete.
fn take_message(arrived: &mut BytesMut) -> Result<Option<Bytes>, Status> {
    let Some(len) = arrived.get(1..PREFIX_LEN).map(|mut len| len.get_u32() as usize) else { return Ok(None) };
    if len > MAX_MESSAGE_LEN {
        let refusal = format!("a message of {len} bytes is over the limit of {MAX_MESSAGE_LEN}");
        return Err(Status::resource_exhausted(refusal));
    }
    Ok((arrived.len() >= PREFIX_LEN + len).then(|| arrived.split_to(PREFIX_LEN + len).freeze()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_come_out_whole_however_they_were_cut() {
        let messages = [&b"\0\0\0\0\x03abc"[..], b"\0\0\0\0\0", b"\0\0\0\0\x01d"];
        for piece_len in 1..20 {
            let (mut arrived, mut taken) = (BytesMut::new(), Vec::new());
            for piece in messages.concat().chunks(piece_len) {
                arrived.extend_from_slice(piece);
                taken.extend(std::iter::from_fn(|| take_message(&mut arrived).unwrap()));
            }
            assert_eq!(taken, messages);
        }
    }
}
