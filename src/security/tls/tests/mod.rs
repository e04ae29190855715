//! Real handshakes between two `Security` values over loopback.

mod openssl;

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::{Acceptor, Connector};
use crate::config::SecuritySettings;
use crate::security::{Security, SecurityError};

struct Pki(TempDir);

impl Pki {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn save(&self, file: &str, text: &str) {
        std::fs::write(self.0.path().join(file), text).unwrap();
    }

    fn authority(&self, name: &str, adjust: impl FnOnce(&mut CertificateParams)) -> Issuer<'static, KeyPair> {
        let (mut params, key) = (named(name), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        adjust(&mut params);
        self.save(&format!("{name}.crt"), &params.self_signed(&key).unwrap().pem());
        self.save(&format!("{name}.key"), &key.serialize_pem());
        Issuer::new(params, key)
    }

    fn issue(&self, issuer: &Issuer<'_, KeyPair>, name: &str, usages: &[ExtendedKeyUsagePurpose]) {
        let (mut params, key) = (named(name), KeyPair::generate().unwrap());
        params.extended_key_usages = usages.to_vec();
        self.save(&format!("{name}.crt"), &params.signed_by(&key, issuer).unwrap().pem());
        self.save(&format!("{name}.key"), &key.serialize_pem());
    }

    /// Loads settings in which `@` stands for the folder of the certificates.
    fn load(&self, toml: &str) -> Result<Arc<Security>, SecurityError> {
        self.save("security.toml", &toml.replace('@', &format!("{}/", self.0.path().display())));
        Security::load(&SecuritySettings { search_path: vec![self.0.path().into()], ..Default::default() })
    }

    fn grpc(&self, ca: &str, name: &str, more: &str) -> Arc<Security> {
        self.load(&format!(
            "[grpc]\nca='@{ca}.crt'\nvolume.cert='@{name}.crt'\nvolume.key='@{name}.key'\n{more}"
        ))
        .unwrap()
    }
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.distinguished_name.push(DnType::OrganizationName, "allowed");
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

/// Whether a byte gets from the server to a client that dialled it as `host`.
async fn talks(connector: Connector, host: &str, acceptor: Acceptor) -> bool {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let server = async {
        let mut stream = acceptor.accept(listener.accept().await?.0).await?;
        stream.write_all(&[7]).await?;
        stream.shutdown().await
    };
    let client = async { connector.connect(host, socket).await?.read_u8().await };
    matches!(tokio::join!(server, client), (_, Ok(7)))
}

async fn grpc_talks(client: &Security, server: &Security) -> bool {
    talks(client.grpc_connector(), "127.0.0.1", server.grpc_acceptor()).await
}

#[tokio::test]
async fn grpc_checks_the_authority_and_the_common_name_but_not_the_host() {
    let pki = Pki::new();
    let ca = pki.authority("ca", |_| {});
    for name in ["server", "allowed", "a.corp.example", "stranger"] {
        pki.issue(&ca, name, &[]);
    }
    pki.issue(&pki.authority("other", |_| {}), "b.corp.example", &[]);
    let server = pki.grpc(
        "ca",
        "server",
        "allowed_wildcard_domain='.corp.example'\nvolume.allowed_commonNames='x, allowed'",
    );
    for (name, accepted) in
        [("allowed", true), ("a.corp.example", true), ("stranger", false), ("b.corp.example", false)]
    {
        assert_eq!(grpc_talks(&pki.grpc("ca", name, ""), &server).await, accepted, "{name}");
    }
    assert!(
        !grpc_talks(&pki.grpc("other", "allowed", ""), &server).await,
        "the client trusted an unknown server"
    );
}

#[tokio::test]
async fn a_separate_client_certificate_is_used_for_dialling() {
    let pki = Pki::new();
    let ca = pki.authority("ca", |_| {});
    pki.issue(&ca, "serve", &[ExtendedKeyUsagePurpose::ServerAuth]);
    pki.issue(&ca, "dial", &[ExtendedKeyUsagePurpose::ClientAuth]);
    let without = pki.grpc("ca", "serve", "");
    let with = pki.grpc("ca", "serve", "volume.client_cert='@dial.crt'\nvolume.client_key='@dial.key'");
    assert!(grpc_talks(&with, &without).await);
    assert!(!grpc_talks(&without, &with).await);
}

#[tokio::test]
async fn one_self_signed_certificate_can_be_authority_and_identity_until_it_expires() {
    let pki = Pki::new();
    pki.authority("only", |_| {});
    pki.authority("unlisted", |_| {});
    pki.authority("old", |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1));
    let (only, old) = (pki.grpc("only", "only", ""), pki.grpc("old", "old", ""));
    assert!(grpc_talks(&only, &only).await);
    assert!(!grpc_talks(&pki.grpc("only", "unlisted", ""), &only).await);
    assert!(!grpc_talks(&old, &old).await);
}

#[tokio::test]
async fn https_checks_the_host_and_with_a_ca_the_client() {
    let pki = Pki::new();
    pki.issue(&pki.authority("ca", |_| {}), "host", &[]);
    let server = |more| {
        pki.load(&format!("[https.volume]\ncert='@host.crt'\nkey='@host.key'\n{more}"))
            .unwrap()
            .http_acceptor()
    };
    let client = |more| pki.load(&format!("[https.client]\nenabled=true\n{more}")).unwrap().http_connector();
    assert!(talks(client("ca='@ca.crt'"), "host", server("")).await);
    assert!(talks(client("ca='@ca.crt'"), "host", server("[tls]\nmax_version='TLS 1.2'")).await);
    assert!(!talks(client("ca='@ca.crt'"), "elsewhere", server("")).await);
    assert!(!talks(client(""), "host", server("")).await);
    assert!(talks(client("insecure_skip_verify=true"), "elsewhere", server("")).await);
    assert!(!talks(client("ca='@ca.crt'"), "host", server("ca='@ca.crt'")).await);
    assert!(
        talks(client("ca='@ca.crt'\ncert='@host.crt'\nkey='@host.key'"), "host", server("ca='@ca.crt'"))
            .await
    );
}

#[tokio::test]
async fn changed_files_are_taken_up_unless_they_are_broken() {
    let pki = Pki::new();
    let (first, second) = (pki.authority("first", |_| {}), pki.authority("second", |_| {}));
    pki.issue(&first, "server", &[]);
    pki.issue(&first, "client", &[]);
    let (old_client, new_client) = (pki.grpc("first", "client", ""), pki.grpc("second", "client", ""));
    let server = pki.grpc("first", "server", "");

    pki.save("server.key", &KeyPair::generate().unwrap().serialize_pem());
    server.endpoints.refresh();
    assert!(grpc_talks(&old_client, &server).await && !grpc_talks(&new_client, &server).await);

    pki.issue(&second, "server", &[]);
    server.endpoints.refresh();
    assert!(grpc_talks(&new_client, &server).await && !grpc_talks(&old_client, &server).await);
}

#[test]
fn half_configured_tls_refuses_to_start() {
    let pki = Pki::new();
    pki.issue(&pki.authority("ca", |_| {}), "host", &[]);
    let https = "[https.volume]\ncert='@host.crt'\n";
    for (toml, message) in [
        (https.to_owned(), "needs https.volume.key"),
        (format!("{https}key='@missing.key'"), "missing.key: No such file"),
        (format!("{https}key='@ca.key'"), "is not the key of"),
        (format!("{https}key='@host.crt'"), "no unencrypted private key"),
        (format!("{https}key='@host.key'\nca='@host.key'"), "expected whole certificates"),
        (format!("{https}key='@host.key'\n[tls]\nmax_version='TLS 1.1'"), "leaves neither"),
        ("https.volume.ca='@ca.crt'".to_owned(), "needs https.volume.cert"),
        ("[grpc.volume]\ncert='@host.crt'\nkey='@host.key'".to_owned(), "needs grpc.ca"),
        ("grpc.volume.allowed_commonNames='master'".to_owned(), "needs grpc.volume.cert"),
    ] {
        let error = pki.load(&toml).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}
