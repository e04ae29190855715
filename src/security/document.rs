//! Finds `security.toml` and flattens it into dotted lower-case names, with `WEED_*` variables on top.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tracing::warn;

use super::SecurityError;
use crate::config::{Environment, SecuritySettings, read_text};

/// In the order in which `weed` tries them. We read only the first two, but must not pass over the others:
/// the server would run open where Go's was locked.
const EXTENSIONS: [&str; 6] = ["json", "toml", "yaml", "yml", "dotenv", "env"];

/// The sections that concern a volume server, with all their keys. The rest of the file is for other servers.
const SECTIONS: &[(&str, &[&str])] = &[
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
];

pub(super) struct Document {
    pub path: Option<PathBuf>,
    values: BTreeMap<String, String>,
    overrides: Environment,
}

impl Document {
    pub(super) fn load(settings: &SecuritySettings) -> Result<Self, SecurityError> {
        let path = settings.file.clone().or_else(|| search(&settings.search_path));
        let mut values = BTreeMap::new();
        if let Some(path) = &path {
            let text = read_text(path).map_err(|error| SecurityError::file(path, error))?;
            let flattened = parse(path, &text).and_then(|tree| flatten("", tree, &mut values));
            flattened.map_err(|reason| SecurityError::file(path, reason))?;
            for name in values.keys().filter(|name| is_misspelled(name)) {
                warn!("{}: {name} is not a setting, and has no effect", path.display());
            }
        }
        Ok(Self { path, values, overrides: settings.overrides.clone() })
    }

    /// A setting's value. An empty one counts as absent, so an empty variable does not hide the file's value.
    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.overridden(name).or_else(|| non_empty(self.values.get(&name.to_lowercase())))
    }

    /// The entries of a comma-separated setting.
    pub(super) fn list(&self, name: &str) -> Vec<String> {
        let entries = self.text(name).unwrap_or_default().split(',').map(str::trim);
        entries.filter(|entry| !entry.is_empty()).map(str::to_owned).collect()
    }

    pub(super) fn switch(&self, name: &str) -> Result<bool, SecurityError> {
        match self.text(name).map(str::to_ascii_lowercase).as_deref() {
            Some("1" | "t" | "true") => Ok(true),
            Some("0" | "f" | "false") | None => Ok(false),
            Some(other) => Err(self.mistake(name, format!("expected true or false, not {other:?}"))),
        }
    }

    pub(super) fn number(&self, name: &str) -> Result<Option<f64>, SecurityError> {
        let parse = |text: &str| {
            text.parse().map_err(|_| self.mistake(name, format!("expected a number, not {text:?}")))
        };
        self.text(name).map(parse).transpose()
    }

    pub(super) fn mistake(&self, name: &str, reason: impl ToString) -> SecurityError {
        let origin = match &self.path {
            Some(path) if self.overridden(name).is_none() => path.display().to_string(),
            _ => variable(name),
        };
        SecurityError::Setting { name: name.to_owned(), origin, reason: reason.to_string() }
    }

    fn overridden(&self, name: &str) -> Option<&str> {
        non_empty(self.overrides.get(&variable(name)))
    }
}

fn variable(name: &str) -> String {
    format!("WEED_{}", name.to_uppercase().replace('.', "_"))
}

fn non_empty(value: Option<&String>) -> Option<&str> {
    value.map(String::as_str).filter(|value| !value.is_empty())
}

fn search(folders: &[PathBuf]) -> Option<PathBuf> {
    folders.iter().find_map(|folder| {
        for path in EXTENSIONS.map(|extension| folder.join("security").with_extension(extension)) {
            // A dangling link counts as found, so that a secret that failed to mount stops the start.
            match path.symlink_metadata().map_err(|error| error.kind()) {
                Ok(_) => return Some(path),
                Err(ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
                // Containers that drop privileges often keep HOME=/root, which must not stop them.
                Err(error) => {
                    warn!("cannot look for security.toml in {}: {error}", folder.display());
                    break;
                }
            }
        }
        None
    })
}

fn parse(path: &Path, text: &str) -> Result<Value, String> {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("json") => match serde_json::from_str(text) {
            Ok(tree @ Value::Object(_)) => Ok(tree),
            Ok(_) => Err("expected a JSON object".to_owned()),
            Err(error) => Err(error.to_string()),
        },
        Some(other) if other != "toml" && EXTENSIONS.contains(&other) => {
            Err("only TOML and JSON are read; rewrite it as security.toml".to_owned())
        }
        // The parser's own rendering quotes the line, which may hold a key.
        _ => toml::from_str(text).map_err(|error| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = 1 + before.filter(|byte| *byte == b'\n').count();
            format!("line {line}: {}", error.message().replace('\n', "; "))
        }),
    }
}

fn flatten(name: &str, value: Value, into: &mut BTreeMap<String, String>) -> Result<(), String> {
    if let Value::Object(table) = value {
        let separator = if name.is_empty() { "" } else { "." };
        return table.into_iter().try_for_each(|(key, value)| {
            flatten(&format!("{name}{separator}{}", key.to_lowercase()), value, into)
        });
    }
    let text = scalar(value);
    match into.insert(name.to_owned(), text.clone()) {
        Some(earlier) if earlier != text => Err(format!("{name} is set twice, in different spellings")),
        _ => Ok(()),
    }
}

fn scalar(value: Value) -> String {
    match value {
        Value::String(text) => text,
        Value::Null => String::new(),
        // A whitelist written as an array plainly means its entries; reading it as empty would allow everyone.
        Value::Array(items) => items.into_iter().map(scalar).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

fn is_misspelled(name: &str) -> bool {
    let (section, key) = name.rsplit_once('.').unwrap_or_default();
    SECTIONS.iter().any(|(known, keys)| *known == section && !keys.contains(&key))
}
