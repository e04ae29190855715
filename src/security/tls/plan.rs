//! What the settings ask of TLS, before any certificate is read.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use tracing::warn;

use super::verify::AllowedNames;
use crate::config::Document;
use crate::security::SecurityError;

pub(in crate::security) struct TlsPlan {
    pub(super) http_server: Option<ServerPlan>,
    pub(super) http_client: Option<ClientPlan>,
    pub(super) grpc_server: Option<ServerPlan>,
    pub(super) grpc_client: Option<ClientPlan>,
}

#[derive(Clone)]
pub(super) struct KeyPair {
    pub cert: PathBuf,
    pub key: PathBuf,
}

pub(super) struct ServerPlan {
    pub identity: KeyPair,
    /// With these authorities, every client must present a certificate from one of them.
    pub client_ca: Option<PathBuf>,
    pub allowed_names: AllowedNames,
    pub protocol: Protocol,
    pub application: Application,
}

pub(super) struct ClientPlan {
    pub identity: Option<KeyPair>,
    /// Without it, the system's authorities are trusted.
    pub ca: Option<PathBuf>,
    pub check: ServerCheck,
    pub application: Application,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Application {
    Http,
    Grpc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ServerCheck {
    ChainAndHost,
    /// SeaweedFS documents that gRPC certificates may be shared between hosts, so most name no host.
    Chain,
    Nothing,
}

#[derive(Clone)]
pub(super) struct Protocol {
    /// The `x` of TLS 1.x.
    pub minor_versions: RangeInclusive<u8>,
    /// The suites allowed in TLS 1.2, by their standard names; empty allows all.
    pub cipher_suites: Vec<String>,
}

impl TlsPlan {
    pub(in crate::security) fn read(document: &Document) -> Result<Self, SecurityError> {
        let (grpc_server, grpc_client) = grpc(document)?;
        Ok(Self {
            http_server: http_server(document)?,
            http_client: http_client(document)?,
            grpc_server,
            grpc_client,
        })
    }
}

fn http_server(document: &Document) -> Result<Option<ServerPlan>, SecurityError> {
    let client_ca = document.text("https.volume.ca").map(PathBuf::from);
    match key_pair(document, "https.volume.")? {
        Some(identity) => Ok(Some(ServerPlan {
            identity,
            client_ca,
            allowed_names: AllowedNames::default(),
            protocol: protocol(document)?,
            application: Application::Http,
        })),
        None if client_ca.is_some() => {
            Err(document.mistake("https.volume.ca", "needs https.volume.cert and key").into())
        }
        None => Ok(None),
    }
}

fn http_client(document: &Document) -> Result<Option<ClientPlan>, SecurityError> {
    if !document.switch("https.client.enabled")? {
        return Ok(None);
    }
    let unchecked = document.switch("https.client.insecure_skip_verify")?;
    Ok(Some(ClientPlan {
        identity: key_pair(document, "https.client.")?,
        ca: document.text("https.client.ca").map(PathBuf::from),
        check: if unchecked { ServerCheck::Nothing } else { ServerCheck::ChainAndHost },
        application: Application::Http,
    }))
}

fn grpc(document: &Document) -> Result<(Option<ServerPlan>, Option<ClientPlan>), SecurityError> {
    let serving = key_pair(document, "grpc.volume.")?;
    let dialling = match key_pair(document, "grpc.volume.client_") {
        Err(half) if serving.is_some() => {
            warn!("dialling with grpc.volume.cert: {half}");
            serving.clone()
        }
        own => own?.or_else(|| serving.clone()),
    };
    let ca = document.text("grpc.ca").map(PathBuf::from);
    let allowed_names = AllowedNames {
        names: document.list("grpc.volume.allowed_commonNames"),
        suffix: document.text("grpc.allowed_wildcard_domain").map(str::to_owned),
    };
    if dialling.is_some() && ca.is_none() {
        let name = if serving.is_some() { "grpc.volume.cert" } else { "grpc.volume.client_cert" };
        return Err(document.mistake(name, "needs grpc.ca, since gRPC's TLS is always mutual").into());
    }
    if serving.is_none() && !allowed_names.names.is_empty() {
        return Err(document
            .mistake("grpc.volume.allowed_commonNames", "needs grpc.volume.cert and key")
            .into());
    }
    if serving.is_none() && ca.is_some() {
        warn!("grpc.ca is set but grpc.volume.cert is not, so the gRPC port is open to anyone");
    }
    let application = Application::Grpc;
    let client = dialling.map(|identity| ClientPlan {
        identity: Some(identity),
        ca: ca.clone(),
        check: ServerCheck::Chain,
        application,
    });
    let server = match serving {
        Some(identity) => Some(ServerPlan {
            identity,
            client_ca: ca,
            allowed_names,
            protocol: protocol(document)?,
            application,
        }),
        None => None,
    };
    Ok((server, client))
}

fn key_pair(document: &Document, prefix: &str) -> Result<Option<KeyPair>, SecurityError> {
    let (cert_name, key_name) = (format!("{prefix}cert"), format!("{prefix}key"));
    match (document.text(&cert_name), document.text(&key_name)) {
        (Some(cert), Some(key)) => Ok(Some(KeyPair { cert: cert.into(), key: key.into() })),
        (Some(_), None) => Err(document.mistake(&cert_name, format!("needs {key_name}")).into()),
        (None, Some(_)) => Err(document.mistake(&key_name, format!("needs {cert_name}")).into()),
        (None, None) => Ok(None),
    }
}

fn protocol(document: &Document) -> Result<Protocol, SecurityError> {
    let version = |name, unset| match document.text(name) {
        None => Ok(unset),
        Some("SSLv3" | "TLS 1.0" | "TLS 1.1") => Ok(1),
        Some("TLS 1.2") => Ok(2),
        Some("TLS 1.3") => Ok(3),
        Some(other) => {
            Err(document.mistake(name, format!(r#"expected "TLS 1.2" or "TLS 1.3", not {other:?}"#)))
        }
    };
    let minor_versions = version("tls.min_version", 2)?.max(2)..=version("tls.max_version", 3)?;
    if minor_versions.is_empty() {
        return Err(document.mistake("tls.max_version", "leaves neither TLS 1.2 nor TLS 1.3").into());
    }
    Ok(Protocol { minor_versions, cipher_suites: document.list("tls.cipher_suites") })
}
