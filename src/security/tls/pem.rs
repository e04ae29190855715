//! Certificates and keys in PEM files, found as Go finds them: by their labels, among any other text or blocks.

use std::path::Path;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tracing::warn;

use super::certificate::Certificate;
use super::trust::check_strength;
use crate::config::read_text;
use crate::security::SecurityError;

/// At least one.
pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, SecurityError> {
    let blocks = blocks(path)?.into_iter().filter(|block| block.tag() == "CERTIFICATE");
    let found: Vec<_> = blocks.map(|block| block.into_contents().into()).collect();
    if found.is_empty() {
        return Err(SecurityError::file(path, "expected whole certificates in PEM form"));
    }
    Ok(found)
}

/// The usable ones, and at least one. A bundle may hold old authorities beside the one in use.
pub(super) fn authorities(path: &Path) -> Result<Vec<CertificateDer<'static>>, SecurityError> {
    let listed = certificates(path)?;
    let flaw = |der: &CertificateDer| match Certificate::parse(der) {
        Ok(certificate) => check_strength(&certificate).err().map(|weak| weak.to_string()),
        Err(_) => Some("a certificate is not well-formed X.509".to_owned()),
    };
    let flaws: Vec<_> = listed.iter().filter_map(flaw).collect();
    if flaws.len() == listed.len() {
        return Err(SecurityError::file(path, flaws.join("; ")));
    }
    flaws.iter().for_each(|flaw| warn!("{}: {flaw}", path.display()));
    Ok(listed)
}

/// The first in the file. Its content tells its form, since scripts often get the label wrong.
pub(super) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, SecurityError> {
    let block = blocks(path)?.into_iter().find(|block| block.tag().ends_with("PRIVATE KEY"));
    let plain =
        block.filter(|block| !block.tag().contains("ENCRYPTED") && block.headers().get("DEK-Info").is_none());
    plain
        .and_then(|block| block.into_contents().try_into().ok())
        .ok_or_else(|| SecurityError::file(path, "it holds no unencrypted private key in PEM form"))
}

fn blocks(path: &Path) -> Result<Vec<pem::Pem>, SecurityError> {
    const BEGIN: &str = "-----BEGIN ";
    // What `openssl pkcs12` prints between the blocks is in any encoding.
    let lossy = |_| std::fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    let text = read_text(path).or_else(lossy).map_err(|error| SecurityError::file(path, error))?;
    let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.starts_with('#')).collect();
    let parse = |rest| {
        let block = pem::parse(format!("{BEGIN}{rest}"));
        block.inspect_err(|_| warn!("{}: skipping a damaged PEM block", path.display())).ok()
    };
    Ok(lines.join("\n").split(BEGIN).skip(1).filter_map(parse).collect())
}
