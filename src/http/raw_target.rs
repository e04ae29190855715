//! Percent-encodes what old clients leave raw in a URL, such as a GBK file name. Go serves those requests, and hyper
//! would answer 400 before we saw them.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use percent_encoding::percent_encode_byte;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Whether the next bytes from the client belong to a request's head. Nothing else may be touched, since an
/// uploaded file can look like a request too.
pub(super) struct BetweenRequests(AtomicBool);

impl BetweenRequests {
    pub(super) fn new() -> Self {
        Self(AtomicBool::new(true))
    }

    pub(super) fn set(&self, between: bool) {
        self.0.store(between, Relaxed);
    }
}

pub(super) struct EscapedTargets<'a, S> {
    pub stream: S,
    between: &'a BetweenRequests,
    /// What was read and has grown, so that it may not fit the reader's buffer.
    pending: Bytes,
}

impl<'a, S> EscapedTargets<'a, S> {
    pub(super) fn new(stream: S, between: &'a BetweenRequests) -> Self {
        Self { stream, between, pending: Bytes::new() }
    }
}

/// `None` unless `received` starts with a whole request line that needs it.
fn escaped(received: &[u8]) -> Option<Vec<u8>> {
    let is_raw = |byte: u8| !byte.is_ascii() | matches!(byte, b'"' | b'<' | b'>' | b'`');
    let (line, rest) = received.split_at(memchr::memchr(b'\n', received)?);
    // With no early exit, this is a few vector instructions.
    if !line.iter().fold(false, |found, &byte| found | is_raw(byte)) {
        return None;
    }
    let words: Vec<_> = line.trim_ascii_end().split(|&byte| byte == b' ').collect();
    let [method, _, b"HTTP/1.0" | b"HTTP/1.1"] = words[..] else { return None };
    let mut escaped = method.iter().all(u8::is_ascii_uppercase).then(Vec::new)?;
    for &byte in line {
        if is_raw(byte) { escaped.extend(percent_encode_byte(byte).bytes()) } else { escaped.push(byte) }
    }
    escaped.extend_from_slice(rest);
    Some(escaped)
}

impl<S: AsyncRead + Unpin> AsyncRead for EscapedTargets<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.pending.is_empty() {
            let start = buf.filled().len();
            ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
            let is_head = self.between.0.load(Relaxed);
            self.between.set(false);
            let Some(escaped) = is_head.then(|| escaped(&buf.filled()[start..])).flatten() else {
                return Poll::Ready(Ok(()));
            };
            buf.set_filled(start);
            self.pending = escaped.into();
        }
        let len = self.pending.len().min(buf.remaining());
        buf.put_slice(&self.pending[..len]);
        self.pending.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for EscapedTargets<'_, S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[test]
    fn only_the_target_of_a_whole_request_line_changes() {
        let request = b"PUT /1/01/\xb1<.jpg?a=\"b\" HTTP/1.1\r\nA: \xb1\r\n\r\nGET /\xb1 HTTP/1.1\r\n";
        let expected = b"PUT /1/01/%B1%3C.jpg?a=%22b%22 HTTP/1.1\r\nA: \xb1\r\n\r\nGET /\xb1 HTTP/1.1\r\n";
        assert_eq!(escaped(request).unwrap(), expected);
        for other in
            [&b"GET /1,01 HTTP/1.1\r\nA: \xb1\r\n"[..], b"GET /\xb1 HT", b"A: /\xb1 HTTP/1.1\r\n", b"\xb1\n"]
        {
            assert_eq!(escaped(other), None);
        }
    }

    #[tokio::test]
    async fn a_line_that_outgrows_the_buffer_comes_whole_and_a_body_is_left_alone() {
        const LINE: &[u8] = b"GET /\xb1 HTTP/1.1\n";
        let (between, sent) = (BetweenRequests::new(), LINE.repeat(2));
        let mut stream = EscapedTargets::new(&sent[..], &between);
        let (mut buffer, mut seen) = ([0; LINE.len()], Vec::new());
        while let len @ 1.. = stream.read(&mut buffer).await.unwrap() {
            seen.extend_from_slice(&buffer[..len]);
        }
        assert_eq!(seen, [b"GET /%B1 HTTP/1.1\n", LINE].concat());
    }
}
