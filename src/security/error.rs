use std::path::Path;

use crate::config::DocumentError;

/// Why the security settings cannot be used. No message quotes a key.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SecurityError {
    #[error(transparent)]
    Document(#[from] DocumentError),
    #[error("the whitelist {0:?} has no valid entry; expected IP addresses or CIDR ranges")]
    Whitelist(String),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot watch the certificates: {0}")]
    Watch(std::io::Error),
}

impl SecurityError {
    pub(super) fn file(path: &Path, reason: impl ToString) -> Self {
        DocumentError::File { path: path.to_owned(), reason: reason.to_string() }.into()
    }
}
