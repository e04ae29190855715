//! Outgoing connections.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tonic::transport::{Channel, Endpoint};

use crate::{
    config::ServerAddress,
    security::{Connector, Security, Sources, Stream},
};

/// The longest gRPC message, in either direction. Go allows the same.
pub(crate) const MAX_MESSAGE_LEN: usize = 1 << 30;

/// HTTP/2 flow control, in both directions. The windows are all that a receiver which has fallen behind holds in
/// memory, and fill 10 Gbit/s at a round trip of 3 ms.
pub(crate) mod flow {
    pub(crate) const STREAM_WINDOW: u32 = 4 << 20;
    pub(crate) const CONNECTION_WINDOW: u32 = 16 << 20;
    /// With the default of 16 KiB, a copy spends its time on system calls.
    pub(crate) const MAX_FRAME_LEN: u32 = 512 << 10;
}

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Go's servers hang up on clients that ping much more often.
const PING_INTERVAL: Duration = Duration::from_secs(60);
const PING_TIMEOUT: Duration = Duration::from_secs(20);
/// Callers name the servers to dial, so the cache needs a bound.
const MAX_CACHED_CHANNELS: usize = 4096;

pub(crate) struct Dialer {
    /// Whitelists on hosts with several addresses expect us to call from the one that we listen on.
    source: Option<IpAddr>,
    http_tls: Connector,
    grpc_tls: Connector,
    /// By gRPC address.
    channels: Mutex<HashMap<String, Channel>>,
}

impl Dialer {
    pub(crate) fn new(listening_on: IpAddr, security: &Security) -> Arc<Self> {
        Arc::new(Self {
            source: Some(listening_on).filter(|ip| !ip.is_unspecified()),
            http_tls: security.http_connector(),
            grpc_tls: security.grpc_connector(),
            channels: Mutex::default(),
        })
    }

    /// A connection to a server's HTTP port, encrypted if `security.toml` says so.
    pub(crate) async fn http(&self, server: &ServerAddress) -> io::Result<Stream> {
        self.http_within(server, Sources::Any).await
    }

    /// Like [`Dialer::http`], never encrypted.
    pub(super) async fn plain_http(&self, server: &ServerAddress) -> io::Result<Stream> {
        open(self.source, Sources::Any, &server.host, server.http_port).await.map(Stream::Plain)
    }

    pub(super) async fn http_within(&self, server: &ServerAddress, allowed: Sources) -> io::Result<Stream> {
        connect(self.source, allowed, &self.http_tls, &server.host, server.http_port).await
    }

    /// The shared gRPC channel to a server. It connects when it is used, and again after a failure.
    pub(crate) fn channel(&self, server: &ServerAddress) -> Channel {
        let mut channels = self.channels.lock();
        if channels.len() >= MAX_CACHED_CHANNELS {
            channels.clear();
        }
        channels.entry(server.grpc()).or_insert_with(|| self.own_channel(server)).clone()
    }

    /// A channel with a connection of its own, for a stream that must neither delay other calls nor wait for them.
    pub(crate) fn own_channel(&self, server: &ServerAddress) -> Channel {
        self.channel_within(server, Sources::Any)
    }

    /// The rule is applied to each address as it is dialled, so a name cannot resolve its way around it.
    pub(super) fn channel_within(&self, server: &ServerAddress, allowed: Sources) -> Channel {
        // The URI only names the server in requests; the connector below does the dialling.
        let endpoint = Endpoint::from_shared(format!("http://{}", server.grpc()))
            .unwrap_or_else(|_| Endpoint::from_static("http://seaweedfs"))
            .initial_stream_window_size(flow::STREAM_WINDOW)
            .initial_connection_window_size(flow::CONNECTION_WINDOW)
            .max_frame_size(flow::MAX_FRAME_LEN)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let (source, tls, server) = (self.source, self.grpc_tls.clone(), server.clone());
        endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let (tls, server) = (tls.clone(), server.clone());
            async move { connect(source, allowed, &tls, &server.host, server.grpc_port).await.map(TokioIo::new) }
        }))
    }
}

async fn connect(
    source: Option<IpAddr>,
    allowed: Sources,
    tls: &Connector,
    host: &str,
    port: u16,
) -> io::Result<Stream> {
    within_time(tls.connect(host, open(source, allowed, host, port).await?)).await
}

async fn open(source: Option<IpAddr>, allowed: Sources, host: &str, port: u16) -> io::Result<TcpStream> {
    let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    for target in within_time(lookup_host((host, port))).await? {
        if let Some(kind) = allowed.refusal(target.ip()) {
            let reason =
                format!("invalid source: {kind} addresses need -volume.allowUntrustedRemoteEndpoints");
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, reason));
        }
        match within_time(connect_from(source_for(source, target.ip()), target)).await {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

async fn within_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(CONNECT_TIMEOUT, step).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

async fn connect_from(source: Option<IpAddr>, target: SocketAddr) -> io::Result<TcpStream> {
    let socket = if target.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(source) = source {
        socket.bind((source, 0).into())?;
    }
    socket.set_nodelay(true)?;
    socket.connect(target).await
}

/// The source address, if `target` can be reached from it.
fn source_for(source: Option<IpAddr>, target: IpAddr) -> Option<IpAddr> {
    source
        .filter(|source| source.is_ipv4() == target.is_ipv4() && source.is_loopback() == target.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_address_is_the_source_wherever_it_can_be() {
        let used =
            |source: &str, target: &str| source_for(source.parse().ok(), target.parse().unwrap()).is_some();
        assert!(used("192.0.2.1", "192.0.2.9") && used("127.0.0.2", "127.0.0.1"));
        assert!(
            !used("127.0.0.1", "192.0.2.9")
                && !used("192.0.2.1", "127.0.0.1")
                && !used("192.0.2.1", "2001:db8::1")
        );
    }
}
