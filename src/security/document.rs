//! `security.toml`, as far as it concerns a volume server.

use crate::config::{Document, DocumentError, Schema, SecuritySettings};

const SCHEMA: Schema = Schema {
    stem: "security",
    // Passing over one would leave the server open where Go's was locked.
    refuses_other_formats: true,
    sections: &[
        ("jwt", &[]),
        ("jwt.signing", &["key", "expires_after_seconds"]),
        ("jwt.signing.read", &["key", "expires_after_seconds"]),
        ("access", &["ui"]),
        ("guard", &["white_list"]),
        ("grpc", &["ca", "allowed_wildcard_domain"]),
        ("grpc.volume", &["cert", "key", "client_cert", "client_key", "allowed_commonnames"]),
        ("https.volume", &["cert", "key", "ca"]),
        ("https.client", &["enabled", "cert", "key", "ca", "insecure_skip_verify"]),
        ("tls", &["min_version", "max_version", "cipher_suites"]),
    ],
};

pub(super) fn load(settings: &SecuritySettings) -> Result<Document, DocumentError> {
    Document::load(&SCHEMA, settings.file.clone(), &settings.search_path, &settings.overrides)
}
