//! Reads PEM files into rustls configurations.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedCipherSuite};
use tracing::warn;

use super::live::Plan;
use super::plan::{Application, ClientPlan, KeyPair, Protocol, ServerCheck, ServerPlan};
use super::verify::{Authorities, ClientVerifier, ServerVerifier};
use crate::config::read_text;
use crate::security::SecurityError;

impl Plan for ServerPlan {
    type Config = ServerConfig;

    fn files(&self) -> impl Iterator<Item = &Path> {
        self.identity.files().into_iter().chain(self.client_ca.as_deref())
    }

    fn build(&self) -> Result<ServerConfig, SecurityError> {
        let provider = Arc::new(self.protocol.provider());
        let versions = [(2, &TLS12), (3, &TLS13)].into_iter();
        let versions = versions.filter(|(minor, _)| self.protocol.minor_versions.contains(minor));
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions.map(|(_, version)| version).collect::<Vec<_>>())?;
        let builder = match &self.client_ca {
            Some(path) => {
                let verifier =
                    ClientVerifier::new(authorities(path)?, self.allowed_names.clone(), provider.clone());
                builder.with_client_cert_verifier(Arc::new(
                    verifier.map_err(|error| SecurityError::file(path, error))?,
                ))
            }
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(self.identity.load(&provider)?);
        config.alpn_protocols = self.application.protocols();
        Ok(config)
    }
}

impl Plan for ClientPlan {
    type Config = ClientConfig;

    fn files(&self) -> impl Iterator<Item = &Path> {
        self.identity.iter().flat_map(KeyPair::files).chain(self.ca.as_deref())
    }

    fn build(&self) -> Result<ClientConfig, SecurityError> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let authorities = match &self.ca {
            Some(path) => authorities(path)?,
            None if self.check == ServerCheck::Nothing => trusting(Vec::new()),
            None => trusting(rustls_native_certs::load_native_certs().certs),
        };
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerVerifier {
                authorities,
                check: self.check,
                algorithms,
            }));
        let mut config = match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(identity.load(&provider)?),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = self.application.protocols();
        Ok(config)
    }
}

impl Application {
    /// gRPC for Go hangs up on a peer that does not negotiate `h2`. HTTP/1 needs no negotiation.
    fn protocols(self) -> Vec<Vec<u8>> {
        match self {
            Self::Grpc => vec![b"h2".to_vec()],
            Self::Http => Vec::new(),
        }
    }
}

impl Protocol {
    fn provider(&self) -> CryptoProvider {
        let mut provider = aws_lc_rs::default_provider();
        let name = |suite: &SupportedCipherSuite| suite.suite().as_str().unwrap_or_default();
        for listed in &self.cipher_suites {
            if !provider.cipher_suites.iter().any(|suite| name(suite).replace("TLS13_", "TLS_") == *listed) {
                warn!("tls.cipher_suites: {listed:?} is not a suite that this server offers");
            }
        }
        provider.cipher_suites.retain(|suite| {
            suite.tls13().is_some()
                || self.cipher_suites.is_empty()
                || self.cipher_suites.iter().any(|listed| listed == name(suite))
        });
        provider
    }
}

impl KeyPair {
    fn files(&self) -> [&Path; 2] {
        [&self.cert, &self.key]
    }

    fn load(&self, provider: &CryptoProvider) -> Result<Arc<SingleCertAndKey>, SecurityError> {
        let chain = certificates(&self.cert)?;
        let key = PrivateKeyDer::from_pem_slice(read(&self.key)?.as_bytes())
            .map_err(|_| SecurityError::file(&self.key, "it holds no unencrypted private key in PEM form"))?;
        match CertifiedKey::from_der(chain, key, provider) {
            Ok(pair) => Ok(Arc::new(pair.into())),
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err(SecurityError::file(&self.key, format!("it is not the key of {}", self.cert.display())))
            }
            Err(error @ rustls::Error::InvalidCertificate(_)) => Err(SecurityError::file(
                &self.cert,
                format!("expected an X.509 version 3 certificate ({error})"),
            )),
            Err(error) => Err(SecurityError::file(&self.key, error)),
        }
    }
}

fn authorities(path: &Path) -> Result<Authorities, SecurityError> {
    let authorities = trusting(certificates(path)?);
    if authorities.roots.is_empty() {
        return Err(SecurityError::file(path, "none of its certificates can be parsed"));
    }
    Ok(authorities)
}

fn trusting(certificates: Vec<CertificateDer<'static>>) -> Authorities {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates.iter().cloned());
    Authorities { roots: Arc::new(roots), certificates }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, SecurityError> {
    match CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(SecurityError::file(path, "expected whole certificates in PEM form")),
    }
}

fn read(path: &Path) -> Result<String, SecurityError> {
    read_text(path).map_err(|error| SecurityError::file(path, error))
}
