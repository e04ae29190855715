//! The signals by which an operator steers the server.

use std::io;

use tokio::signal::unix::{self, SignalKind};

#[derive(PartialEq, Eq)]
pub(super) enum Signal {
    Reload,
    Stop,
}

pub(super) struct Signals {
    hangup: unix::Signal,
    interrupt: unix::Signal,
    terminate: unix::Signal,
}

impl Signals {
    /// From here on, a signal is kept until it is asked for.
    pub(super) fn install() -> io::Result<Self> {
        Ok(Self {
            hangup: unix::signal(SignalKind::hangup())?,
            interrupt: unix::signal(SignalKind::interrupt())?,
            terminate: unix::signal(SignalKind::terminate())?,
        })
    }

    pub(super) async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.hangup.recv() => Signal::Reload,
            _ = self.interrupt.recv() => Signal::Stop,
            _ = self.terminate.recv() => Signal::Stop,
        }
    }

    pub(super) async fn stop(&mut self) {
        while self.next().await != Signal::Stop {}
    }
}
