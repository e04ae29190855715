//! Connections to object stores.

use std::{
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, LazyLock},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{FutureExt, TryFutureExt, future::BoxFuture};
use http::{Uri, uri::Scheme};
use hyper_util::{
    client::{
        legacy::connect::{Connected, Connection, proxy::Tunnel},
        proxy::matcher::Matcher,
    },
    rt::TokioIo,
};
use tokio::{
    net::{TcpStream, lookup_host},
    sync::OnceCell,
    time::timeout,
};
use tower::{Service, ServiceExt};

use crate::{
    disk,
    security::{Connector, Sources, Stream},
};

/// For each address, so that a dead one leaves time for the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

static PROXIES: LazyLock<Matcher> = LazyLock::new(Matcher::from_env);

/// Dials only addresses among these. As it is the resolved address that is checked, and then dialled, neither a
/// name nor a redirect leads around the rule.
#[derive(Clone)]
pub(super) struct Dial {
    allowed: Sources,
    /// A file of them, in place of the system's. The cluster's have no say here.
    authorities: Option<PathBuf>,
    /// Made on first use, which most servers never make.
    tls: Arc<OnceCell<Connector>>,
}

impl Dial {
    pub(super) fn new(allowed: Sources, authorities: Option<PathBuf>) -> Self {
        Self { allowed, authorities, tls: Arc::default() }
    }

    async fn connect(self, target: Uri) -> io::Result<Stream> {
        if target.scheme() != Some(&Scheme::HTTPS) {
            return self.socket(target).await.map(Stream::Plain);
        }
        let name = host(&target).to_owned();
        // A proxy resolves names for itself, out of the guard's sight.
        let socket = match PROXIES.intercept(&target).filter(|_| self.allowed == Sources::Any) {
            None => self.socket(target).await?,
            Some(proxy) => {
                let this = self.clone();
                let dial = tower::service_fn(move |proxy| {
                    let this = this.clone();
                    async move { this.socket(proxy).await.map(TokioIo::new) }
                });
                let mut tunnel = Tunnel::new(proxy.uri().clone(), dial);
                if let Some(credentials) = proxy.basic_auth() {
                    tunnel = tunnel.with_auth(credentials.clone());
                }
                tunnel.oneshot(target).await.map_err(io::Error::other)?.into_inner()
            }
        };
        self.tls().await?.connect(&name, socket).await
    }

    async fn tls(&self) -> io::Result<&Connector> {
        let authorities = self.authorities.clone();
        let loaded = self.tls.get_or_try_init(|| disk::background(|| Connector::outside(authorities))).await;
        loaded.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error.to_string()))
    }

    async fn socket(&self, target: Uri) -> io::Result<TcpStream> {
        let port =
            target.port_u16().unwrap_or(if target.scheme() == Some(&Scheme::HTTPS) { 443 } else { 80 });
        let addresses: Vec<_> = lookup_host((host(&target), port)).await?.collect();
        self.vet(&addresses)?;
        let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
        for address in addresses {
            let attempt = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await;
            match attempt.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
                Ok(socket) => return socket.set_nodelay(true).map(|()| socket),
                Err(error) => {
                    failure = io::Error::new(error.kind(), format!("cannot reach {address}: {error}"))
                }
            }
        }
        Err(failure)
    }

    /// One refused address refuses the name.
    fn vet(&self, addresses: &[SocketAddr]) -> io::Result<()> {
        let Some(kind) = addresses.iter().find_map(|address| self.allowed.refusal(address.ip())) else {
            return Ok(());
        };
        let reason =
            format!("reject remote endpoint: {kind} addresses need -volume.allowUntrustedRemoteEndpoints");
        Err(io::Error::new(io::ErrorKind::PermissionDenied, reason))
    }
}

impl Service<Uri> for Dial {
    type Response = TokioIo<Stream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, target: Uri) -> Self::Future {
        self.clone().connect(target).map_ok(TokioIo::new).boxed()
    }
}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

fn host(target: &Uri) -> &str {
    target.host().unwrap_or_default().trim_matches(['[', ']'])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(allowed: Sources, resolved: &[&str]) -> Option<String> {
        let addresses: Vec<_> = resolved.iter().map(|ip| SocketAddr::new(ip.parse().unwrap(), 443)).collect();
        Dial::new(allowed, None).vet(&addresses).err().map(|error| error.to_string())
    }

    #[test]
    fn a_guarded_endpoint_must_be_on_the_internet() {
        for (kind, addresses) in [
            ("loopback", &["127.0.0.1", "127.8.9.1", "::1", "::ffff:127.0.0.1", "2002:7f00:1::"][..]),
            ("link-local", &["169.254.0.1", "fe80::1", "64:ff9b::169.254.0.1"]),
            ("unspecified", &["0.0.0.0", "::"]),
            (
                "private",
                &["10.0.0.1", "172.16.0.1", "172.31.255.255", "192.168.1.1", "100.64.0.1", "fd00::1"],
            ),
            ("private", &["::ffff:10.0.0.1", "64:ff9b::10.0.0.1", "2002:c0a8:101::", "2001::f5ff:fffe"]),
        ] {
            for address in addresses {
                let refused = refusal(Sources::Public, &[address]);
                assert!(refused.as_ref().is_some_and(|why| why.contains(kind)), "{address}: {refused:?}");
                assert_eq!(refusal(Sources::Any, &[address]), None);
            }
        }
        for address in ["192.0.2.1", "172.32.0.1", "100.128.0.1", "2001:db8::1", "64:ff9b::192.0.2.1"] {
            assert_eq!(refusal(Sources::Public, &[address]), None, "{address}");
        }
    }

    #[test]
    fn a_name_cannot_hide_a_private_address_behind_a_public_one() {
        assert!(refusal(Sources::Public, &["192.0.2.1", "10.0.0.1"]).is_some());
    }
}
