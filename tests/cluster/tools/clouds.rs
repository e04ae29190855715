//! Mounted buckets in Azure and in Google's cloud, as Azurite and fake-gcs-server emulate them.

use std::{net::TcpStream, path::PathBuf, sync::Arc, time::SystemTime};

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use jsonwebtoken::{Algorithm, EncodingKey};
use rcgen::{CertifiedKey, KeyPair};
use remote_pb::RemoteConf;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::json;

use super::start;
use crate::{
    harness::*,
    tiers::{
        mounts::{UNGUARDED, cache_and_uncache, fetch, order},
        proxy::{Proxy, Treatment},
    },
};

const ACCOUNT: &str = "dummy";
const ACCOUNT_KEY: &[u8] = b"a dummy key for a dummy account";

struct Azurite {
    port: Port,
    identity: CertifiedKey<KeyPair>,
    certificate: PathBuf,
    _process: Process,
}

impl Azurite {
    /// With TLS, since neither Go nor we talk to Azure without it.
    fn start() -> Self {
        let accounts = format!("{ACCOUNT}:{}", BASE64_STANDARD.encode(ACCOUNT_KEY));
        let (sandbox, port) = (Sandbox::new(vec![("AZURITE_ACCOUNTS".into(), accounts)]), Port::reserve());
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let certificate = sandbox.write("cert.pem", identity.cert.pem());
        sandbox.write("key.pem", identity.signing_key.serialize_pem());
        let flags = format!(
            "--disableTelemetry --blobHost 127.0.0.1 --blobPort {port} --cert cert.pem --key key.pem \
             --inMemoryPersistence --skipApiVersionCheck"
        );
        let mut process = start(&sandbox, "azurite-blob", flags.split(' '));
        wait_until("Azurite listens", || {
            process.assert_running();
            TcpStream::connect(port.address()).is_ok()
        });
        Self { port, identity, certificate, _process: process }
    }

    /// Creates the container `files` with the one blob `a.bin`.
    fn store(&self, data: &[u8]) {
        self.put("files?restype=container", &[]);
        self.put("files/a.bin", data);
    }

    fn put(&self, target: &str, body: &[u8]) {
        let date = httpdate::fmt_http_date(SystemTime::now());
        let headers = [("x-ms-blob-type", "BlockBlob"), ("x-ms-date", &date), ("x-ms-version", "2021-08-06")];
        let signed = format!(
            "PUT\n\n\n{}\n\n\n\n\n\n\n\n\n{}/{ACCOUNT}/{ACCOUNT}/{}",
            if body.is_empty() { String::new() } else { body.len().to_string() },
            headers.map(|(name, value)| format!("{name}:{value}\n")).concat(),
            target.replace('?', "\n").replace('=', ":"),
        );
        let mac = jsonwebtoken::crypto::sign(
            signed.as_bytes(),
            &EncodingKey::from_secret(ACCOUNT_KEY).unwrap(),
            Algorithm::HS256,
        );
        let mac = BASE64_STANDARD.encode(BASE64_URL_SAFE_NO_PAD.decode(mac.unwrap()).unwrap());
        let request = self.port.put(format!("{ACCOUNT}/{target}")).body(body);
        let request = headers.iter().fold(request, |request, (name, value)| request.header(name, value));

        let mut roots = RootCertStore::empty();
        roots.add(self.identity.cert.der().clone()).unwrap();
        let config =
            ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let config = config
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let tls = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap()).unwrap();
        let mut connection =
            Connection::over(StreamOwned::new(tls, TcpStream::connect(self.port.address()).unwrap()));
        connection
            .send(&request.header("Authorization", format!("SharedKey {ACCOUNT}:{mac}")))
            .unwrap()
            .expect(201);
    }
}

#[test]
fn a_filer_caches_an_azure_container() {
    let (azurite, data) = (Azurite::start(), noise(1, 6_000_000));
    azurite.store(&data);
    let (key, endpoint) =
        (BASE64_STANDARD.encode(ACCOUNT_KEY), format!("https://{}/{ACCOUNT}/", azurite.port.address()));
    let cluster = Cluster::builder().env("SSL_CERT_FILE", azurite.certificate.display()).start();
    let mut servers = [cluster.volume_server(Ours).flags([UNGUARDED]).start()];
    let filer = cluster.filer(&[]);
    cluster.shell(&format!(
        "remote.configure -name=cloud -type=azure -azure.account_name={ACCOUNT} -azure.account_key={key} \
         -azure.endpoint={endpoint}\nremote.mount -dir=/mounted -remote=cloud/files"
    ));
    cache_and_uncache(&cluster, &filer, &servers, "a.bin", &data);

    let ([server], fid) = (&mut servers, Fid::new(99, 1));
    server.allocate(fid.volume);
    let conf = |azure_account_key| RemoteConf {
        r#type: "azure".into(),
        azure_account_name: ACCOUNT.into(),
        azure_account_key,
        azure_endpoint: endpoint.clone(),
        ..Default::default()
    };
    let good = order(fid, &conf(key), "files", "/a.bin", 10..20);
    let error = fetch(server, order(fid, &conf(BASE64_STANDARD.encode("wrong")), "files", "/a.bin", 10..20))
        .unwrap_err();
    assert!(error.message().contains("403 Forbidden: Auth"), "{error}");

    let proxy = Proxy::before(&azurite.port);
    server.env = vec![("HTTPS_PROXY".into(), format!("http://{}", proxy.address()))];
    server.restart();
    fetch(server, good.clone()).unwrap();
    assert!(server.read(fid) == data[10..20] && proxy.take_requests()[0].starts_with("CONNECT"));

    server.env = vec![("SSL_CERT_FILE".into(), cluster.sandbox.write("none.pem", "").display().to_string())];
    server.restart();
    let error = fetch(server, good).unwrap_err();
    assert!(error.message().contains("not from a trusted authority"), "{error}");
}

/// The emulator checks no token, so the proxy shows which one is sent.
#[test]
fn ranges_are_fetched_from_gcs_with_either_kind_of_credentials() {
    let (cluster, port, data) = (Cluster::start(), Port::reserve(), noise(1, 5_000_000));
    let proxy = Proxy::before(&port);
    cluster.sandbox.write("gcs/files/dir/a b.bin", &data);
    let flags = format!(
        "-scheme http -host 127.0.0.1 -port {port} -backend memory -data gcs -public-host {}",
        proxy.address()
    );
    let _emulator = start(&cluster.sandbox, "fake-gcs-server", flags.split(' '));
    wait_until("the emulator listens", || TcpStream::connect(port.address()).is_ok());
    let server =
        cluster.volume_server(Ours).flags([UNGUARDED]).env("STORAGE_EMULATOR_HOST", proxy.address()).start();
    server.allocate(1);
    proxy.treat(|head| match head.starts_with("POST /token") {
        true => Treatment::Answer("200 OK".into(), r#"{"access_token": "granted", "expires_in": 3600}"#),
        false => Treatment::Pass,
    });

    let token_uri = format!("http://{}/token", proxy.address());
    let service_account = json!({
        "type": "service_account", "client_email": "dummy@example.com", "private_key_id": "1", "token_uri": token_uri,
        "private_key": KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap().serialize_pem(),
    });
    let user = json!({
        "type": "authorized_user", "client_id": "dummy", "client_secret": "dummy", "refresh_token": "dummy",
        "token_uri": token_uri,
    });
    for (key, credentials, token) in [(1, service_account, "Bearer eyJ"), (2, user, "Bearer granted")] {
        let conf = RemoteConf {
            r#type: "gcs".into(),
            gcs_google_application_credentials: credentials.to_string(),
            ..Default::default()
        };
        let fid = Fid::new(1, key);
        fetch(&server, order(fid, &conf, "files", "/dir/a b.bin", 7..5_000_000)).unwrap();
        assert!(server.read(fid) == data[7..]);
        let reads: Vec<_> =
            proxy.take_requests().into_iter().filter(|head| head.starts_with("GET")).collect();
        assert!(reads.len() == 2 && reads.iter().all(|head| head.contains(token)), "{reads:?}");

        let error = fetch(&server, order(fid, &conf, "files", "/absent", 0..1)).unwrap_err();
        assert!(error.message().contains("404"), "{error}");
        assert_eq!(proxy.take_requests().len(), 1, "the token is kept");
    }
}
