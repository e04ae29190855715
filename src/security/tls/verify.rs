//! Decides whether a peer's certificate is trusted. Signatures and chains are left to rustls.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, VerifierBuilderError, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};
use tracing::warn;

use super::plan::ServerCheck;

#[derive(Debug)]
pub(super) struct Authorities {
    pub roots: Arc<RootCertStore>,
    pub certificates: Vec<CertificateDer<'static>>,
}

impl Authorities {
    /// Small clusters use the one certificate of `openssl req -x509` as both authority and identity. rustls
    /// objects to that only after it has checked the dates, so this one objection can safely be waived.
    fn waive_if_listed(&self, peer: &CertificateDer<'_>, error: Error) -> Result<(), Error> {
        let is_authority = matches!(&error, Error::InvalidCertificate(CertificateError::Other(cause))
            if matches!(cause.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)));
        if is_authority && self.certificates.iter().any(|listed| listed.as_ref() == peer.as_ref()) {
            Ok(())
        } else {
            Err(error)
        }
    }
}

/// The common names that clients may have. With neither a name nor a suffix, any will do.
#[derive(Clone, Debug, Default)]
pub(super) struct AllowedNames {
    pub names: Vec<String>,
    pub suffix: Option<String>,
}

impl AllowedNames {
    fn allows(&self, name: &str) -> bool {
        (self.names.is_empty() && self.suffix.is_none())
            || self.names.iter().any(|allowed| allowed == name)
            || self.suffix.as_ref().is_some_and(|suffix| name.ends_with(suffix))
    }
}

#[derive(Debug)]
pub(super) struct ClientVerifier {
    chains: Arc<dyn ClientCertVerifier>,
    authorities: Authorities,
    allowed: AllowedNames,
}

impl ClientVerifier {
    pub(super) fn new(
        authorities: Authorities,
        allowed: AllowedNames,
        provider: Arc<CryptoProvider>,
    ) -> Result<Self, VerifierBuilderError> {
        let chains =
            WebPkiClientVerifier::builder_with_provider(authorities.roots.clone(), provider).build()?;
        Ok(Self { chains, authorities, allowed })
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn verify_client_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if let Err(error) = self.chains.verify_client_cert(peer, intermediates, now) {
            self.authorities.waive_if_listed(peer, error)?;
        }
        let name = common_name(peer).unwrap_or_default();
        if !self.allowed.allows(&name) {
            warn!("refusing a client certificate: its common name {name:?} is not allowed");
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        Ok(ClientCertVerified::assertion())
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, peer, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, peer, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

#[derive(Debug)]
pub(super) struct ServerVerifier {
    pub authorities: Authorities,
    pub check: ServerCheck,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.check != ServerCheck::Nothing {
            let parsed = ParsedCertificate::try_from(peer)?;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.authorities.roots,
                intermediates,
                now,
                self.algorithms.all,
            )
            .or_else(|error| self.authorities.waive_if_listed(peer, error))?;
            if self.check == ServerCheck::ChainAndHost {
                verify_server_name(&parsed, host)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, peer, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, peer, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The last common name in a certificate's subject, which is the one that Go's servers go by.
fn common_name(certificate: &CertificateDer<'_>) -> Option<String> {
    const COMMON_NAME: [u64; 4] = [2, 5, 4, 3];
    let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
    // webpki hands out the subject without the sequence that wraps it.
    let subject = DistinguishedName::in_sequence(certificate.subject());
    let mut name = None;
    let mut visit = |attribute: yasna::BERReader<'_, '_>| {
        attribute.read_sequence(|fields| {
            let (kind, value) = (fields.next().read_oid()?, fields.next().read_tagged_der()?);
            if kind.components()[..] == COMMON_NAME {
                name = String::from_utf8(value.value().to_vec()).ok();
            }
            Ok(())
        })
    };
    yasna::parse_ber(subject.as_ref(), |subject| {
        subject.read_sequence_of(|part| part.read_set_of(&mut visit))
    })
    .ok()?;
    name
}
