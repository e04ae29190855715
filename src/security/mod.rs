//! Who may do what: tokens, the whitelist and TLS, all set by `security.toml` and reloaded without a restart.
//!
//! Everything here fails closed. Settings that cannot be understood stop the start, and on a reload they
//! leave the old ones in force.

mod document;
mod error;
mod guard;
mod sources;
#[cfg(test)]
mod tests;
mod tls;
mod token;
mod whitelist;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{error, info, warn};

use crate::config::SecuritySettings;
pub(crate) use error::SecurityError;
use guard::Rules;
pub(crate) use guard::{Access, Guard};
pub(crate) use sources::Sources;
pub(crate) use tls::{Acceptor, Connector, Stream};
use tls::{Endpoints, TlsPlan};
pub(crate) use token::{TokenError, find_token};

const CERTIFICATE_POLL_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct Security {
    settings: SecuritySettings,
    guard: Guard,
    endpoints: Endpoints,
    /// The file in force, so that a reload can tell a vanished file from one that never was.
    source: Mutex<Option<std::path::PathBuf>>,
}

impl Security {
    /// Reads `security.toml` and the certificates, and watches the latter for as long as the result lives.
    pub(crate) fn load(settings: &SecuritySettings) -> Result<Arc<Self>, SecurityError> {
        let document = document::load(settings)?;
        let security = Arc::new(Self {
            guard: Guard::new(Rules::read(&document, &settings.whitelist)?),
            endpoints: Endpoints::open(TlsPlan::read(&document)?)?,
            settings: settings.clone(),
            source: Mutex::new(document.path),
        });
        if security.endpoints.any_encrypted() {
            security.watch_certificates()?;
        }
        info!("security: {}", security.summary());
        Ok(security)
    }

    /// Reads everything again, as SIGHUP asks, and logs the outcome. It blocks on file reads.
    pub(crate) fn reload(&self) {
        let before = self.protections();
        match self.try_reload() {
            Ok(()) => info!("security reloaded: {}", self.summary()),
            Err(error) => error!("keeping the old security settings: {error}"),
        }
        for ((name, was_on), (_, is_on)) in before.into_iter().zip(self.protections()) {
            if was_on && !is_on {
                warn!("this reload has turned the {name} off");
            }
        }
    }

    fn try_reload(&self) -> Result<(), SecurityError> {
        let mut source = self.source.lock();
        let document = document::load(&self.settings)?;
        if let (Some(path), None) = (&*source, &document.path) {
            return Err(SecurityError::file(path, "it is gone"));
        }
        let rules = Rules::read(&document, &self.settings.whitelist)?;
        // A broken certificate must not hold up the revocation of a key.
        if let Err(error) = TlsPlan::read(&document).map(|plan| self.endpoints.replan(plan)) {
            error!("keeping the old TLS settings: {error}");
        }
        self.guard.replace(rules);
        *source = document.path;
        Ok(())
    }

    pub(crate) fn guard(&self) -> &Guard {
        &self.guard
    }

    /// For connections to the main HTTP port. The public port is always plain, as its clients expect.
    pub(crate) fn http_acceptor(&self) -> Acceptor {
        self.endpoints.http_acceptor.clone()
    }

    /// For HTTP connections to masters and other volume servers.
    pub(crate) fn http_connector(&self) -> Connector {
        self.endpoints.http_connector.clone()
    }

    pub(crate) fn grpc_acceptor(&self) -> Acceptor {
        self.endpoints.grpc_acceptor.clone()
    }

    pub(crate) fn grpc_connector(&self) -> Connector {
        self.endpoints.grpc_connector.clone()
    }

    /// Each protection by name, and whether it is on.
    pub(crate) fn protections(&self) -> [(&'static str, bool); 6] {
        [
            ("write tokens", self.guard.requires(Access::Write)),
            ("read tokens", self.guard.requires(Access::Read)),
            ("whitelist", self.guard.has_whitelist()),
            ("HTTPS", self.endpoints.http_acceptor.is_encrypted()),
            ("outgoing HTTPS", self.endpoints.http_connector.is_encrypted()),
            ("gRPC mutual TLS", self.endpoints.grpc_acceptor.is_encrypted()),
        ]
    }

    fn summary(&self) -> String {
        let states = self.protections().map(|(name, on)| format!("{name} {}", if on { "on" } else { "off" }));
        let source = self.source.lock().as_ref().map(|path| path.display().to_string());
        format!("{} ({})", states.join(", "), source.as_deref().unwrap_or("no security.toml found"))
    }

    /// Polls rather than subscribes: Kubernetes swaps a secret through a link two folders up, and network
    /// file systems send no events.
    fn watch_certificates(self: &Arc<Self>) -> Result<(), SecurityError> {
        let security = Arc::downgrade(self);
        let watch = move || {
            while security.upgrade().map(|security| security.endpoints.refresh()).is_some() {
                std::thread::sleep(CERTIFICATE_POLL_INTERVAL);
            }
        };
        std::thread::Builder::new()
            .name("certificates".into())
            .spawn(watch)
            .map(drop)
            .map_err(SecurityError::Watch)
    }
}
