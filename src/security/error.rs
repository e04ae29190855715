use std::path::{Path, PathBuf};

/// Why the security settings cannot be used. No message quotes a key.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SecurityError {
    #[error("cannot use {}: {reason}", path.display())]
    File { path: PathBuf, reason: String },
    /// `origin` is the file or the variable that holds the setting.
    #[error("{name} in {origin}: {reason}")]
    Setting { name: String, origin: String, reason: String },
    #[error("the whitelist {0:?} has no valid entry; expected IP addresses or CIDR ranges")]
    Whitelist(String),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("cannot watch the certificates: {0}")]
    Watch(std::io::Error),
}

impl SecurityError {
    pub(super) fn file(path: &Path, reason: impl ToString) -> Self {
        Self::File { path: path.to_owned(), reason: reason.to_string() }
    }
}
