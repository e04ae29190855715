//! A certificate authority for one test, and clients that trust it.

use std::{fs, io, net::TcpStream, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer},
};
use tonic::transport::{self, Certificate, ClientTlsConfig};

use crate::harness::*;

pub type Https = Connection<StreamOwned<ClientConnection, TcpStream>>;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Identity {
    pub certificate: rcgen::Certificate,
    key: KeyPair,
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = named(name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for 127.0.0.1 with this common name.
    pub fn issue(&self, name: &str) -> Identity {
        let key = KeyPair::generate().unwrap();
        Identity { certificate: named(name).signed_by(&key, &self.0).unwrap(), key }
    }

    pub fn client_config(&self, client: Option<&Identity>) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder =
            ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_root_certificates(roots);
        match client {
            Some(Identity { certificate, key }) => {
                let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
                builder.with_client_auth_cert(vec![certificate.der().clone()], key).unwrap()
            }
            None => builder.with_no_client_auth(),
        }
    }

    /// Opens a connection, and returns it with the certificate that the server showed.
    pub fn https(
        &self,
        server: &impl Endpoint,
        client: Option<&Identity>,
    ) -> io::Result<(Https, CertificateDer<'static>)> {
        let config = self.client_config(client);
        let mut session = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap()).unwrap();
        let mut socket = TcpStream::connect(server.address())?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        session.complete_io(&mut socket)?;
        let shown = session.peer_certificates().unwrap()[0].clone();
        Ok((Connection::over(StreamOwned::new(session, socket)), shown))
    }

    pub fn rpc(&self, server: &VolumeServer, client: Option<&Identity>) -> Rpc {
        let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(self.pem()));
        if let Some(Identity { certificate, key }) = client {
            tls = tls.identity(transport::Identity::from_pem(certificate.pem(), key.serialize_pem()));
        }
        let endpoint =
            transport::Endpoint::from_shared(format!("https://{}", server.port.grpc_address())).unwrap();
        Rpc::to(endpoint.tls_config(tls).unwrap())
    }
}

impl Identity {
    /// Replaces `name.crt` and then `name.key`, each in one step, as a careful renewal tool does.
    pub fn install(&self, sandbox: &Sandbox, name: &str) {
        for (extension, pem) in [("crt", self.certificate.pem()), ("key", self.key.serialize_pem())] {
            fs::rename(
                sandbox.write("incoming.pem", pem),
                sandbox.path().join(name).with_extension(extension),
            )
            .unwrap();
        }
    }
}
