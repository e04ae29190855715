//! The listening sockets.

use std::{
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr},
};

use tokio::net::{TcpListener, TcpSocket, lookup_host};

use crate::config::NetworkSettings;

/// The system cuts this down to its own limit.
const BACKLOG: u32 = 65_535;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} (-{flag}): {cause}")]
pub(super) struct ListenError {
    flag: &'static str,
    address: String,
    cause: io::Error,
}

pub(super) struct Ports {
    pub(super) ip: IpAddr,
    pub(super) admin: Port,
    pub(super) public: Option<Port>,
    pub(super) grpc: Port,
}

/// A port that is bound, but refuses connections until [`Port::listen`].
pub(super) struct Port {
    socket: TcpSocket,
    flag: &'static str,
    address: SocketAddr,
}

impl Ports {
    pub(super) async fn bind(settings: &NetworkSettings) -> Result<Self, ListenError> {
        let ip = resolve(&settings.bind_ip, "ip.bind").await?;
        Ok(Self {
            ip,
            admin: Port::bind(ip, settings.port, "port")?,
            public: settings.public_port.map(|port| Port::bind(ip, port, "port.public")).transpose()?,
            grpc: Port::bind(ip, settings.grpc_port, "port.grpc")?,
        })
    }
}

/// IPv4 comes first, because that is what Go's clients dial first.
pub(super) async fn resolve(host: &str, flag: &'static str) -> Result<IpAddr, ListenError> {
    let found = lookup_host((host, 0)).await.and_then(|addresses| {
        addresses
            .map(|address| address.ip())
            .min_by_key(IpAddr::is_ipv6)
            .ok_or(io::ErrorKind::NotFound.into())
    });
    found.map_err(|cause| ListenError { flag, address: host.to_owned(), cause })
}

impl Port {
    pub(super) fn bind(ip: IpAddr, port: u16, flag: &'static str) -> Result<Self, ListenError> {
        let address = SocketAddr::new(ip, port);
        // To Go, `0.0.0.0` means every address of either family, and Helm charts on IPv6 clusters rely on it.
        let both_families =
            ip.is_unspecified().then(|| bind((Ipv6Addr::UNSPECIFIED, port).into()).ok()).flatten();
        let socket = both_families.map_or_else(|| bind(address), Ok);
        Ok(Self { socket: socket.map_err(|cause| failure(flag, address, cause))?, flag, address })
    }

    pub(super) fn listen(self) -> Result<TcpListener, ListenError> {
        self.socket.listen(BACKLOG).map_err(|cause| failure(self.flag, self.address, cause))
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if address.is_ipv6() {
        rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    }
    // Or a restart would have to wait for the old process's connections to time out.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

fn failure(flag: &'static str, address: SocketAddr, cause: io::Error) -> ListenError {
    ListenError { flag, address: address.to_string(), cause }
}
