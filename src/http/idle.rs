//! `-idleTimeout`: ends a connection whose client has stopped sending or receiving.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

use crate::security::Stream;

/// The timeout is counted in this many ticks of one timer, so that a busy connection neither
/// reads the clock nor resets a timer. It may run over by one tick.
const TICKS: u32 = 8;

/// Only time spent waiting for the client counts, not time that a handler takes.
pub(super) struct IdleTimeout {
    stream: Stream,
    /// `None` if there is no timeout.
    timer: Option<Pin<Box<Sleep>>>,
    tick: Duration,
    quiet_ticks: u32,
    /// What the kernel had yet to deliver at the last tick.
    queued: Option<i32>,
    /// Shared with the connection's service and with each handler at work.
    work: Option<Arc<()>>,
}

impl IdleTimeout {
    pub(super) fn new(stream: Stream, timeout: Duration) -> Self {
        let tick = timeout / TICKS;
        let timer = (!tick.is_zero()).then(|| Box::pin(tokio::time::sleep(tick)));
        Self { stream, timer, tick, quiet_ticks: 0, queued: None, work: None }
    }

    /// HTTP/2 goes on reading while its handlers work. Time does not count while a clone of the result exists.
    pub(super) fn excuse_work(&mut self) -> Arc<()> {
        self.work.insert(Arc::default()).clone()
    }

    fn watch<T>(&mut self, cx: &mut Context<'_>, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if poll.is_ready() {
            self.quiet_ticks = 0;
            return poll;
        }
        while let Some(timer) = &mut self.timer
            && timer.as_mut().poll(cx).is_ready()
        {
            // A socket takes writes again only when a third of its buffer is free. That can be megabytes,
            // which a slow but steady reader does not take within the timeout.
            let queued = queued_bytes(&self.stream);
            let is_working = self.work.as_ref().is_some_and(|work| Arc::strong_count(work) > 2);
            if std::mem::replace(&mut self.queued, queued) != queued || is_working {
                self.quiet_ticks = 0;
            }
            if self.quiet_ticks == TICKS {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            self.quiet_ticks += 1;
            timer.as_mut().reset(Instant::now() + self.tick);
        }
        Poll::Pending
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn queued_bytes(stream: &Stream) -> Option<i32> {
    use rustix::ioctl::{Getter, Opcode, ioctl};
    let socket = match stream {
        Stream::Plain(socket) => socket,
        Stream::Tls(stream) => stream.get_ref().0,
    };
    // SAFETY: on a socket, `TIOCOUTQ` writes one `int` and does nothing else.
    unsafe { ioctl(socket, Getter::<{ libc::TIOCOUTQ as Opcode }, i32>::new()) }.ok()
}

#[cfg(not(target_os = "linux"))]
fn queued_bytes(_: &Stream) -> Option<i32> {
    None
}

impl AsyncRead for IdleTimeout {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_read(cx, buf);
        self.watch(cx, poll)
    }
}

impl AsyncWrite for IdleTimeout {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.watch(cx, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.watch(cx, poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// A flush with nothing to do succeeds, and so is no sign of life.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.stream).poll_flush(cx) {
            Poll::Pending => self.watch(cx, Poll::Pending),
            done => done,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.watch(cx, poll)
    }
}
