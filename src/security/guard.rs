//! The checks made on each request. They take no lock, and next to no time when nothing is configured.

use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use arc_swap::ArcSwap;

use super::SecurityError;
use super::token::{SigningKey, TokenError};
use super::whitelist::Whitelist;
use crate::config::Document;
use crate::format::FileId;

/// Reads and writes have separate keys. A delete is a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
}

pub(crate) struct Guard(ArcSwap<Rules>);

pub(super) struct Rules {
    write_key: Option<SigningKey>,
    read_key: Option<SigningKey>,
    whitelist: Whitelist,
    always_show_ui: bool,
}

impl Rules {
    pub(super) fn read(document: &Document, flag_whitelist: &[String]) -> Result<Self, SecurityError> {
        let key = |section: &str, usual_lifetime: f64| {
            let lifetime =
                document.number(&format!("{section}.expires_after_seconds"))?.unwrap_or(usual_lifetime);
            let name = format!("{section}.key");
            let key = document.text(&name).map(|secret| SigningKey::new(secret, lifetime));
            key.transpose().map_err(|error| document.mistake(&name, error))
        };
        let listed = document.text("guard.white_list").filter(|list| !list.trim().is_empty());
        let entries = flag_whitelist
            .iter()
            .map(String::as_str)
            .chain(listed.into_iter().flat_map(|list| list.split(',')));
        Ok(Self {
            write_key: key("jwt.signing", 10.0)?,
            read_key: key("jwt.signing.read", 60.0)?,
            whitelist: Whitelist::parse(&entries.collect::<Vec<_>>())?,
            always_show_ui: document.switch("access.ui")?,
        })
    }

    fn key(&self, access: Access) -> Option<&SigningKey> {
        match access {
            Access::Read => self.read_key.as_ref(),
            Access::Write => self.write_key.as_ref(),
        }
    }
}

impl Guard {
    pub(super) fn new(rules: Rules) -> Self {
        Self(ArcSwap::from_pointee(rules))
    }

    pub(super) fn replace(&self, rules: Rules) {
        self.0.store(rules.into());
    }

    /// Whether the whitelist lets this peer write and administer.
    pub(crate) fn admits(&self, peer: IpAddr) -> bool {
        self.0.load().whitelist.admits(peer)
    }

    pub(crate) fn has_whitelist(&self) -> bool {
        !self.0.load().whitelist.is_empty()
    }

    /// Whether this kind of access needs a token.
    pub(crate) fn requires(&self, access: Access) -> bool {
        self.0.load().key(access).is_some()
    }

    /// Checks a request's token, which is only looked for if one is needed.
    ///
    /// `file` is the id as it stands before any `_N` suffix, since one token covers a whole `assign?count=`.
    pub(crate) fn check<T: AsRef<str>>(
        &self,
        access: Access,
        file: FileId,
        token: impl FnOnce() -> Option<T>,
    ) -> Result<(), TokenError> {
        match self.0.load().key(access) {
            Some(key) => key.verify(token().ok_or(TokenError::Missing)?.as_ref(), file, now()),
            None => Ok(()),
        }
    }

    /// A token for a request of our own to another volume server, if the cluster uses them.
    pub(crate) fn mint(&self, access: Access, file: FileId) -> Option<String> {
        self.0.load().key(access)?.sign(file, now())
    }

    /// The status page has no login, so a server with write tokens hides it unless `access.ui` is set.
    pub(crate) fn shows_ui(&self) -> bool {
        let rules = self.0.load();
        rules.write_key.is_none() || rules.always_show_ui
    }
}

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}
