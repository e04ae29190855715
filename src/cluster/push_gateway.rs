//! A client of the Prometheus push gateway. It is no part of the cluster, so `[https.client]` does not apply to it.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{Request, Uri};
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio::net::TcpStream;

use crate::config::{ServerAddress, join_host_port};
use crate::metrics;
use crate::security::Connector;

const PUSH_TIMEOUT: Duration = Duration::from_secs(30);
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-');

type Failure = Box<dyn Error + Send + Sync>;

pub(crate) struct PushGateway {
    host: String,
    port: u16,
    path: String,
    authorization: Option<String>,
    tls: Connector,
}

impl PushGateway {
    /// `address` is `host:port`, or a URL, which may have a path and a password.
    pub(crate) fn new(address: &str, instance: &ServerAddress) -> Result<Self, Failure> {
        let url: Uri =
            if address.contains("://") { address.parse() } else { format!("http://{address}").parse() }?;
        let (usual_port, tls) = match url.scheme_str() {
            Some("http") => (80, Connector::default()),
            Some("https") => (443, Connector::public()?),
            _ => return Err("the master's -metrics.address is neither host:port nor an HTTP URL".into()),
        };
        let authority = url.authority().ok_or("the master's -metrics.address has no host")?;
        let login = authority
            .as_str()
            .rsplit_once('@')
            .map(|(login, _)| percent_decode_str(login).collect::<Vec<_>>());
        let instance = instance.http();
        let instance = utf8_percent_encode(&instance, IN_PATH);
        Ok(Self {
            host: authority.host().trim_matches(['[', ']']).to_owned(),
            port: authority.port_u16().unwrap_or(usual_port),
            path: format!(
                "{}/metrics/job/volumeServer/instance/{instance}",
                url.path().trim_end_matches('/')
            ),
            authorization: login.map(|login| format!("Basic {}", BASE64_STANDARD.encode(login))),
            tls,
        })
    }

    /// Replaces all that the gateway holds of this server, so that series which are gone here go there too.
    pub(crate) async fn replace(&self, text: String) -> Result<(), Failure> {
        tokio::time::timeout(PUSH_TIMEOUT, self.put(text)).await?
    }

    async fn put(&self, text: String) -> Result<(), Failure> {
        let mut request = Request::put(&self.path)
            .header(HOST, self.to_string())
            .header(CONTENT_TYPE, metrics::CONTENT_TYPE);
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let socket = TcpStream::connect((&*self.host, self.port)).await?;
        let stream = TokioIo::new(self.tls.connect(&self.host, socket).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let status = sender.send_request(request.body(Full::new(Bytes::from(text)))?).await?.status();
        if status.is_success() { Ok(()) } else { Err(format!("it answered {status}").into()) }
    }
}

/// `host:port`, without the password.
impl fmt::Display for PushGateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&join_host_port(&self.host, self.port))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_may_be_a_url_with_a_path_and_a_password() {
        let gateway = |address| PushGateway::new(address, &"volume-0.test:8080".parse().unwrap());
        let plain = gateway("gateway:9091").unwrap();
        assert_eq!((&*plain.to_string(), plain.authorization), ("gateway:9091", None));
        assert_eq!(plain.path, "/metrics/job/volumeServer/instance/volume-0.test%3A8080");
        let full = gateway("https://user:p%40ss@[2001:db8::1]/push/").unwrap();
        assert_eq!((&*full.to_string(), full.tls.is_encrypted()), ("[2001:db8::1]:443", true));
        assert_eq!(full.authorization.unwrap(), "Basic dXNlcjpwQHNz");
        assert!(full.path.starts_with("/push/metrics/job/"));
        assert!(gateway("udp://gateway:1").is_err());
    }
}
