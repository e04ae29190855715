//! What rustls asks about a peer during a handshake.

use std::fmt;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, SignatureScheme,
};
use tracing::warn;

use super::certificate::Certificate;
use super::plan::ServerCheck;
use super::server_name::as_sent;
use super::trust::{Authorities, Distrust, Role, check_strength};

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
    pub authorities: Authorities,
    /// Tell a client with several certificates which one to show.
    pub hints: Vec<DistinguishedName>,
    pub allowed: AllowedNames,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for ClientVerifier {
    fn verify_client_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let name =
            self.authorities.verify(peer, intermediates, Role::Client, now).map(|peer| peer.common_name());
        let refusal = match name {
            Ok(name) if self.allowed.allows(&name) => return Ok(ClientCertVerified::assertion()),
            Ok(name) => Distrust::CommonName(name),
            Err(distrust) => distrust,
        };
        warn!("refusing a client certificate: {refusal}");
        Err(refusal.into())
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(&as_sent(message), &restated(peer)?, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, &restated(peer)?, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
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
            let host = (self.check == ServerCheck::ChainAndHost).then_some(host);
            self.authorities.verify(peer, intermediates, Role::Server(host), now)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, &restated(peer)?, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        peer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, &restated(peer)?, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The peer's certificate in a form from which rustls can take the key.
fn restated(peer: &CertificateDer<'_>) -> Result<CertificateDer<'static>, Distrust> {
    let certificate = Certificate::parse(peer).map_err(|_| Distrust::Malformed)?;
    check_strength(&certificate).map(|()| certificate.restated().certificate)
}

impl From<Distrust> for Error {
    fn from(distrust: Distrust) -> Self {
        CertificateError::Other(OtherError(Arc::new(InWords(distrust)))).into()
    }
}

/// rustls prints the `Debug` form of a cause that is not its own.
#[derive(thiserror::Error)]
#[error(transparent)]
struct InWords(Distrust);

impl fmt::Debug for InWords {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}
