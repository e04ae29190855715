//! Decides whether a certificate is trusted. Chains, signatures, dates and names are all checked by webpki.

use rustls::RootCertStore;
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, ServerName, SignatureVerificationAlgorithm,
    UnixTime,
};
use webpki::{EndEntityCert, ExtendedKeyUsageValidator, KeyPurposeId, KeyPurposeIdIter, KeyUsage};

use super::certificate::{Certificate, WeakKey};

#[derive(Debug)]
pub(super) struct Authorities {
    pub roots: RootCertStore,
    listed: Vec<CertificateDer<'static>>,
    algorithms: &'static [&'static dyn SignatureVerificationAlgorithm],
}

/// What a certificate is shown as.
#[derive(Clone, Copy)]
pub(super) enum Role<'a> {
    Client,
    /// With the name that it must have, if any.
    Server(Option<&'a ServerName<'a>>),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Distrust {
    #[error("it is not well-formed X.509")]
    Malformed,
    #[error("in the certificate of {0:?}, {1}")]
    Weak(String, WeakKey),
    #[error("{}", explain(.0))]
    Chain(#[from] webpki::Error),
    #[error("its common name {0:?} is not allowed")]
    CommonName(String),
}

impl Authorities {
    pub(super) fn new(
        listed: Vec<CertificateDer<'static>>,
        algorithms: &'static [&'static dyn SignatureVerificationAlgorithm],
    ) -> Self {
        let issuers =
            listed.iter().filter(|der| Certificate::parse(der).is_ok_and(|listed| listed.may_issue()));
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(issuers.cloned());
        Self { roots, listed, algorithms }
    }

    pub(super) fn verify(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        role: Role,
        now: UnixTime,
    ) -> Result<Certificate, Distrust> {
        let certificate = Certificate::parse(peer).map_err(|_| Distrust::Malformed)?;
        check_strength(&certificate)?;
        let restated = certificate.restated();
        let parsed = EndEntityCert::try_from(&restated.certificate)?;
        let as_signed =
            |&algorithm| AsSigned { algorithm, restated: &restated.unsigned, signed: &certificate.signed };
        let algorithms: Vec<_> = self.algorithms.iter().map(as_signed).collect();
        let algorithms: Vec<_> = algorithms.iter().map(|algorithm| algorithm as _).collect();
        let chain = |roots, intermediates| {
            parsed.verify_for_usage(&algorithms, roots, intermediates, now, role, None, None).map(drop)
        };

        if self.listed.iter().any(|listed| listed.as_ref() == peer.as_ref()) {
            // It needs no issuer, which webpki looks for only once the dates and the purpose are in order.
            chain(&[], &[])
                .or_else(|error| (error == webpki::Error::UnknownIssuer).then_some(()).ok_or(error))?;
        } else if let Err(error) = chain(&self.roots.roots, intermediates) {
            // webpki reports a weak issuer as a bad signature.
            let sent: Vec<_> = intermediates.iter().flat_map(|der| Certificate::parse(der)).collect();
            let is_issuer =
                |root: &_| sent.iter().chain([&certificate]).any(|c| Certificate::is_issuer_of(root, c));
            let roots = self.listed.iter().flat_map(|der| Certificate::parse(der));
            roots.filter(is_issuer).try_for_each(|root| check_strength(&root))?;
            sent.iter().try_for_each(check_strength)?;
            return Err(error.into());
        }
        if let Role::Server(Some(host)) = role {
            parsed.verify_is_valid_for_subject_name(host)?;
        }
        Ok(certificate)
    }
}

pub(super) fn check_strength(certificate: &Certificate) -> Result<(), Distrust> {
    certificate.weak_key().map_or(Ok(()), |weak| Err(Distrust::Weak(certificate.common_name(), weak)))
}

fn explain(error: &webpki::Error) -> String {
    use webpki::Error::*;
    match error {
        CertExpired { .. } => "it, or an issuer's, has expired".into(),
        CertNotValidYet { .. } => "it, or an issuer's, is not valid yet".into(),
        UnknownIssuer => "it is not from a trusted authority".into(),
        InvalidSignatureForPublicKey => "its signature is not that of the authority it names".into(),
        EndEntityUsedAsCa | UnsupportedCertVersion => "its issuer is not an authority".into(),
        RequiredEkuNotFoundContext(_) => "its extended key usage does not allow this use".into(),
        UnsupportedSignatureAlgorithmContext(_) => {
            "its signature is too weak, as SHA-1 is, or of an unknown kind".into()
        }
        CertNotValidForName(names) => format!("its subjectAltName does not list {}", names.expected.to_str()),
        other => format!("{other:?}"),
    }
}

impl ExtendedKeyUsageValidator for Role<'_> {
    fn validate(&self, mut purposes: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        /// anyExtendedKeyUsage, which Go honours and webpki does not.
        const ANY: KeyPurposeId = KeyPurposeId::new(&[0x55, 0x1d, 0x25, 0]);
        let (required, id) = match self {
            Self::Client => (KeyUsage::client_auth(), KeyUsage::CLIENT_AUTH_REPR),
            Self::Server(_) => (KeyUsage::server_auth(), KeyUsage::SERVER_AUTH_REPR),
        };
        let listed = purposes.by_ref().collect::<Result<Vec<_>, _>>()?;
        if listed.is_empty() || listed.iter().any(|purpose| *purpose == ANY || purpose.to_decoded_oid() == id)
        {
            return Ok(());
        }
        let present = listed.iter().map(KeyPurposeId::to_decoded_oid).collect();
        Err(webpki::Error::RequiredEkuNotFoundContext(webpki::RequiredEkuNotFoundContext {
            required,
            present,
        }))
    }
}

/// Checks the signature on a restated certificate against the bytes that its issuer did sign.
#[derive(Debug)]
struct AsSigned<'a> {
    algorithm: &'a dyn SignatureVerificationAlgorithm,
    restated: &'a [u8],
    signed: &'a [u8],
}

impl SignatureVerificationAlgorithm for AsSigned<'_> {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        self.algorithm.verify_signature(
            key,
            if message == self.restated { self.signed } else { message },
            signature,
        )
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}
