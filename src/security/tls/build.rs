//! Reads PEM files into rustls configurations.

use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::UnixTime;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ServerConfig, SupportedCipherSuite};
use tracing::warn;

use super::certificate::Certificate;
use super::live::Plan;
use super::plan::{Application, ClientPlan, KeyPair, Protocol, ServerCheck, ServerPlan};
use super::trust::{Authorities, Role};
use super::verify::{ClientVerifier, ServerVerifier};
use super::{pem, server_name};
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
        let listed = self.client_ca.as_deref().map(pem::authorities).transpose()?;
        let identity = self.identity.load(&provider)?;
        let builder = match listed {
            Some(listed) => {
                let algorithms = provider.signature_verification_algorithms;
                let authorities = Authorities::new(listed, algorithms.all);
                // HTTPS clients may well come from another authority than the server does.
                if self.application == Application::Grpc {
                    self.identity.warn_unless_trusted(&identity, &authorities, Role::Server(None));
                }
                builder.with_client_cert_verifier(Arc::new(ClientVerifier {
                    hints: authorities.roots.subjects(),
                    authorities,
                    allowed: self.allowed_names.clone(),
                    algorithms,
                }))
            }
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        config.alpn_protocols = self.application.served();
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
        let listed = match &self.ca {
            Some(path) => pem::authorities(path)?,
            None if self.check == ServerCheck::Nothing => Vec::new(),
            None => rustls_native_certs::load_native_certs().certs,
        };
        let algorithms = provider.signature_verification_algorithms;
        let authorities = Authorities::new(listed, algorithms.all);
        let identity = self.identity.as_ref().map(|pair| pair.load(&provider)).transpose()?;
        if let (Application::Grpc, Some(pair), Some(identity)) = (self.application, &self.identity, &identity)
        {
            pair.warn_unless_trusted(identity, &authorities, Role::Client);
        }
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerVerifier {
                authorities,
                check: self.check,
                algorithms,
            }));
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = self.application.asked_for();
        Ok(config)
    }
}

impl Application {
    /// gRPC for Go hangs up on a peer that does not negotiate `h2`. HTTP/1 needs no negotiation.
    fn asked_for(self) -> Vec<Vec<u8>> {
        match self {
            Self::Grpc => vec![b"h2".to_vec()],
            Self::Http => Vec::new(),
        }
    }

    fn served(self) -> Vec<Vec<u8>> {
        match self {
            Self::Grpc => self.asked_for(),
            Self::Http => ["h2", "http/1.1", "http/1.0"].map(Vec::from).into(),
        }
    }
}

impl Protocol {
    fn provider(&self) -> CryptoProvider {
        let mut provider =
            CryptoProvider { cipher_suites: server_name::cipher_suites(), ..aws_lc_rs::default_provider() };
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

    fn load(&self, provider: &CryptoProvider) -> Result<CertifiedKey, SecurityError> {
        let chain = pem::certificates(&self.cert)?;
        let malformed = || SecurityError::file(&self.cert, "its first certificate is not well-formed X.509");
        let own = Certificate::parse(&chain[0]).map_err(|_| malformed())?;
        let key = pem::private_key(&self.key)?;
        if let Some(weak) = own.weak_key() {
            return Err(SecurityError::file(&self.key, weak));
        }
        match CertifiedKey::from_der(vec![own.restated().certificate], key, provider) {
            Ok(pair) => Ok(CertifiedKey::new(chain, pair.key)),
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err(SecurityError::file(&self.key, format!("it is not the key of {}", self.cert.display())))
            }
            Err(error @ rustls::Error::InvalidCertificate(_)) => Err(SecurityError::file(&self.cert, error)),
            Err(_) => Err(SecurityError::file(
                &self.key,
                "expected an RSA key of 2048 to 8192 bits, or one for P-256, P-384, P-521 or Ed25519",
            )),
        }
    }

    /// Peers most likely trust what we trust, and all that they would tell us is that they hung up.
    fn warn_unless_trusted(&self, loaded: &CertifiedKey, authorities: &Authorities, role: Role) {
        if let Err(distrust) = authorities.verify(&loaded.cert[0], &loaded.cert[1..], role, UnixTime::now()) {
            warn!("gRPC peers with this grpc.ca will refuse {}: {distrust}", self.cert.display());
        }
    }
}
