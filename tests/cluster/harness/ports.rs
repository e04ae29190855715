//! Ports that no other test, in this process or another, is given at the same time.

use std::{
    fmt,
    net::{Ipv4Addr, UdpSocket},
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
};

use tokio::net::TcpSocket;

/// With their gRPC twins these stay below 32768, where the kernel starts to pick ports for outgoing connections.
const FIRST: u16 = 10_000;
const COUNT: usize = 10_000;
const GRPC_OFFSET: u16 = 10_000;

/// A TCP port of 127.0.0.1 and its gRPC twin, reserved until this is dropped, also while their server is down.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number is the lock: it is machine-wide, and goes away with its process.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        static NEXT: LazyLock<AtomicUsize> = LazyLock::new(|| AtomicUsize::new(fastrand::usize(..COUNT)));
        (0..COUNT)
            .find_map(|_| Self::claim(FIRST + (NEXT.fetch_add(1, Ordering::Relaxed) % COUNT) as u16))
            .expect("a free port")
    }

    fn claim(number: u16) -> Option<Self> {
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
        (is_free(number) && is_free(number + GRPC_OFFSET)).then_some(Self { number, _lock: lock })
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }

    pub fn grpc_address(&self) -> String {
        format!("127.0.0.1:{}", self.number + GRPC_OFFSET)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}

/// Binds without listening: a listener would live on in a child that another thread is just starting,
/// and keep the server out.
fn is_free(port: u16) -> bool {
    let bind = |socket: TcpSocket| {
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, port).into())
    };
    TcpSocket::new_v4().and_then(bind).is_ok()
}
