//! Tokens and TLS, for the servers and for the load.

use std::sync::{Arc, LazyLock};

use jsonwebtoken::{EncodingKey, Header};
use rcgen::{CertifiedKey, KeyPair};
use rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs};
use serde_json::json;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use crate::harness::{Cluster, VolumeServerBuilder};

const SECRET: &str = "benchmark";
/// The year 2100.
const EXPIRY: u64 = 4_102_444_800;

static CERTIFICATE: LazyLock<CertifiedKey<KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).expect("a certificate"));

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protection {
    None,
    Tokens,
    Tls,
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

impl Protection {
    pub fn configure(self, cluster: &Cluster, server: VolumeServerBuilder) -> VolumeServerBuilder {
        let file = |name, pem| cluster.sandbox.write(name, pem).display().to_string();
        match self {
            Self::None => server,
            Self::Tokens => {
                server.env("WEED_JWT_SIGNING_KEY", SECRET).env("WEED_JWT_SIGNING_READ_KEY", SECRET)
            }
            Self::Tls => server
                .env("WEED_HTTPS_VOLUME_CERT", file("server.crt", CERTIFICATE.cert.pem()))
                .env("WEED_HTTPS_VOLUME_KEY", file("server.key", CERTIFICATE.signing_key.serialize_pem())),
        }
    }

    pub async fn connect(self, address: &str) -> Box<dyn Stream> {
        let socket = TcpStream::connect(address).await.expect("connect");
        socket.set_nodelay(true).expect("set TCP_NODELAY");
        if self != Self::Tls {
            return Box::new(socket);
        }
        let mut roots = RootCertStore::empty();
        roots.add(CERTIFICATE.cert.der().clone()).expect("a root");
        let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("the usual versions of TLS")
            .with_root_certificates(roots)
            .with_no_client_auth();
        let name = "127.0.0.1".try_into().expect("an address");
        Box::new(TlsConnector::from(Arc::new(config)).connect(name, socket).await.expect("a handshake"))
    }

    /// File ids of one length give tokens of one length.
    pub fn token(self, fid: &[u8]) -> Option<String> {
        (self == Self::Tokens).then(|| {
            let claims = json!({"fid": String::from_utf8_lossy(fid), "exp": EXPIRY});
            let key = EncodingKey::from_secret(SECRET.as_bytes()).expect("a key");
            jsonwebtoken::encode(&Header::default(), &claims, &key).expect("a token")
        })
    }
}
