//! TLS for HTTP and gRPC, in and out. `plan` reads the settings, `build` makes rustls configurations of a plan
//! and its files, and `live` swaps them when either changes. Open connections keep the one they began with.

mod build;
mod certificate;
mod live;
mod pem;
mod plan;
mod server_name;
mod stream;
#[cfg(test)]
mod tests;
mod trust;
mod verify;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConnection;
use rustls::pki_types::ServerName;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::SecurityError;
use live::Live;
pub(super) use plan::TlsPlan;
use plan::{Application, ClientPlan, ServerCheck, ServerPlan};
pub(crate) use stream::Stream;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);

/// Secures incoming connections, or passes them through if TLS is off. The default is off.
#[derive(Clone, Default)]
pub(crate) struct Acceptor(Option<Arc<Live<ServerPlan>>>);

/// Secures outgoing connections, or passes them through if TLS is off. The default is off.
#[derive(Clone, Default)]
pub(crate) struct Connector(Option<Arc<Live<ClientPlan>>>);

impl Acceptor {
    pub(crate) fn is_encrypted(&self) -> bool {
        self.0.is_some()
    }

    /// Call it on the connection's own task: a handshake takes as long as the client likes, up to a limit.
    pub(crate) async fn accept(&self, socket: TcpStream) -> io::Result<Stream> {
        let Some(live) = &self.0 else { return Ok(Stream::Plain(socket)) };
        let handshake = Box::pin(async {
            let mut socket = turn_away_plain_http(socket).await?;
            let opening = server_name::read_opening(&mut socket).await?;
            let mut unread = &opening[..];
            let take_opening = |session: &mut ServerConnection| {
                while !unread.is_empty() && session.read_tls(&mut unread).is_ok_and(|len| len > 0) {}
            };
            TlsAcceptor::from(live.current()).accept_with(socket, take_opening).await
        });
        Ok(Stream::Tls(Box::new(timeout(HANDSHAKE_TIMEOUT, handshake).await??.into())))
    }
}

/// Tells someone who typed `http://` what is wrong, where a TLS alert would show as garbage. A method starts
/// with a capital letter, and no TLS record does.
async fn turn_away_plain_http(mut socket: TcpStream) -> io::Result<TcpStream> {
    let mut first = [0];
    socket.peek(&mut first).await?;
    if !first[0].is_ascii_uppercase() {
        return Ok(socket);
    }
    socket
        .write_all(b"HTTP/1.0 400 Bad Request\r\n\r\nClient sent an HTTP request to an HTTPS server.\n")
        .await?;
    socket.shutdown().await?;
    // Closing with the request unread would reset the connection and lose the answer.
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await?;
    Err(io::Error::new(io::ErrorKind::InvalidData, "the client does not use TLS"))
}

impl Connector {
    /// For an HTTPS server outside the cluster, which the system's authorities vouch for.
    pub(crate) fn public() -> Result<Self, SecurityError> {
        Self::outside(None)
    }

    /// The same with the authorities in `ca` instead, if there is one. It blocks on file reads.
    pub(crate) fn outside(ca: Option<PathBuf>) -> Result<Self, SecurityError> {
        let plan = ClientPlan {
            identity: None,
            ca,
            check: ServerCheck::ChainAndHost,
            application: Application::Http,
        };
        Live::open("outside servers", Some(plan)).map(Self)
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.0.is_some()
    }

    /// `host` is the name or address that was dialled, without a port.
    pub(crate) async fn connect(&self, host: &str, socket: TcpStream) -> io::Result<Stream> {
        let Some(live) = &self.0 else { return Ok(Stream::Plain(socket)) };
        let name =
            ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
        let handshake = Box::pin(TlsConnector::from(live.current()).connect(name, socket));
        Ok(Stream::Tls(Box::new(timeout(HANDSHAKE_TIMEOUT, handshake).await??.into())))
    }
}

pub(super) struct Endpoints {
    pub http_acceptor: Acceptor,
    pub http_connector: Connector,
    pub grpc_acceptor: Acceptor,
    pub grpc_connector: Connector,
}

impl Endpoints {
    pub(super) fn open(plan: TlsPlan) -> Result<Self, SecurityError> {
        Ok(Self {
            http_acceptor: Acceptor(Live::open("HTTPS", plan.http_server)?),
            http_connector: Connector(Live::open("outgoing HTTPS", plan.http_client)?),
            grpc_acceptor: Acceptor(Live::open("gRPC", plan.grpc_server)?),
            grpc_connector: Connector(Live::open("outgoing gRPC", plan.grpc_client)?),
        })
    }

    pub(super) fn any_encrypted(&self) -> bool {
        self.servers().count() + self.clients().count() > 0
    }

    /// Follows changed settings, as far as a running server can.
    pub(super) fn replan(&self, plan: TlsPlan) {
        Live::replan(self.http_acceptor.0.as_deref(), plan.http_server);
        Live::replan(self.http_connector.0.as_deref(), plan.http_client);
        Live::replan(self.grpc_acceptor.0.as_deref(), plan.grpc_server);
        Live::replan(self.grpc_connector.0.as_deref(), plan.grpc_client);
    }

    /// Follows changed files.
    pub(super) fn refresh(&self) {
        self.servers().for_each(|live| live.refresh());
        self.clients().for_each(|live| live.refresh());
    }

    fn servers(&self) -> impl Iterator<Item = &Arc<Live<ServerPlan>>> {
        self.http_acceptor.0.iter().chain(&self.grpc_acceptor.0)
    }

    fn clients(&self) -> impl Iterator<Item = &Arc<Live<ClientPlan>>> {
        self.http_connector.0.iter().chain(&self.grpc_connector.0)
    }
}
