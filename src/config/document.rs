//! Finds a file such as `security.toml` and flattens it into dotted lower-case names, with `WEED_*` variables on top.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tracing::warn;

use super::{Environment, read_text, yaml};

/// In the order in which `weed` tries them. We read only the first four.
const EXTENSIONS: [&str; 6] = ["json", "toml", "yaml", "yml", "dotenv", "env"];

/// One kind of settings file.
pub(crate) struct Schema {
    /// Its name without the extension.
    pub stem: &'static str,
    /// Whether a file in a format that we do not read is an error, or only worth a warning.
    pub refuses_other_formats: bool,
    /// The sections that concern a volume server, with all their keys. The rest of the file is for other servers.
    pub sections: &'static [(&'static str, &'static [&'static str])],
}

/// No message quotes a key.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DocumentError {
    #[error("cannot use {}: {reason}", path.display())]
    File { path: PathBuf, reason: String },
    /// `origin` is the file or the variable that holds the setting.
    #[error("{name} in {origin}: {reason}")]
    Setting { name: String, origin: String, reason: String },
}

pub(crate) struct Document {
    pub path: Option<PathBuf>,
    values: BTreeMap<String, String>,
    overrides: Environment,
}

impl Document {
    pub(crate) fn load(
        schema: &Schema,
        file: Option<PathBuf>,
        search_path: &[PathBuf],
        overrides: &Environment,
    ) -> Result<Self, DocumentError> {
        let path = file.or_else(|| schema.search(search_path));
        let mut values = BTreeMap::new();
        if let Some(path) = &path {
            let tree = read_text(path).map_err(|error| error.to_string()).and_then(|text| parse(path, &text));
            let flattened = tree.and_then(|tree| flatten("", tree, &mut values));
            flattened.map_err(|reason| DocumentError::File { path: path.clone(), reason })?;
            for name in values.keys().filter(|name| schema.is_misspelled(name)) {
                warn!("{}: {name} is not a setting, and has no effect", path.display());
            }
        }
        Ok(Self { path, values, overrides: overrides.clone() })
    }

    /// A setting's value. An empty one counts as absent, so an empty variable does not hide the file's value.
    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.overridden(name).or_else(|| non_empty(self.values.get(&name.to_lowercase())))
    }

    /// The entries of a comma-separated setting.
    pub(crate) fn list(&self, name: &str) -> Vec<String> {
        let entries = self.text(name).unwrap_or_default().split(',').map(str::trim);
        entries.filter(|entry| !entry.is_empty()).map(str::to_owned).collect()
    }

    pub(crate) fn switch(&self, name: &str) -> Result<bool, DocumentError> {
        match self.text(name).map(str::to_ascii_lowercase).as_deref() {
            Some("1" | "t" | "true") => Ok(true),
            Some("0" | "f" | "false") | None => Ok(false),
            Some(other) => Err(self.mistake(name, format!("expected true or false, not {other:?}"))),
        }
    }

    pub(crate) fn number(&self, name: &str) -> Result<Option<f64>, DocumentError> {
        self.parsed(name, |text| text.parse().map_err(|_| "expected a number"))
    }

    /// `parse` fails with what it expected.
    pub(super) fn parsed<T>(
        &self,
        name: &str,
        parse: fn(&str) -> Result<T, &'static str>,
    ) -> Result<Option<T>, DocumentError> {
        let parse =
            |text| parse(text).map_err(|expected| self.mistake(name, format!("{expected}, not {text:?}")));
        self.text(name).map(parse).transpose()
    }

    pub(crate) fn mistake(&self, name: &str, reason: impl ToString) -> DocumentError {
        let origin = match &self.path {
            Some(path) if self.overridden(name).is_none() => path.display().to_string(),
            _ => variable(name),
        };
        DocumentError::Setting { name: name.to_owned(), origin, reason: reason.to_string() }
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

impl Schema {
    fn search(&self, folders: &[PathBuf]) -> Option<PathBuf> {
        folders.iter().find_map(|folder| {
            for path in EXTENSIONS.map(|extension| folder.join(self.stem).with_extension(extension)) {
                // A dangling link counts as found, so that a secret that failed to mount stops the start.
                match path.symlink_metadata().map_err(|error| error.kind()) {
                    Ok(_) if self.refuses_other_formats || !is_other_format(&path) => return Some(path),
                    Ok(_) => warn!("{} has no effect: only TOML, JSON and YAML are read", path.display()),
                    Err(ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
                    // Containers that drop privileges often keep HOME=/root, which must not stop them.
                    Err(error) => {
                        warn!("cannot look for {}.toml in {}: {error}", self.stem, folder.display());
                        break;
                    }
                }
            }
            None
        })
    }

    fn is_misspelled(&self, name: &str) -> bool {
        let (section, key) = name.rsplit_once('.').unwrap_or_default();
        self.sections.iter().any(|(known, keys)| *known == section && !keys.contains(&key))
    }
}

fn is_other_format(path: &Path) -> bool {
    path.extension().is_some_and(|extension| EXTENSIONS[4..].iter().any(|other| extension == *other))
}

fn parse(path: &Path, text: &str) -> Result<Value, String> {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("json") => match serde_json::from_str(text) {
            Ok(tree @ Value::Object(_)) => Ok(tree),
            Ok(_) => Err("expected a JSON object".to_owned()),
            Err(error) => Err(error.to_string()),
        },
        Some("yaml" | "yml") => yaml::parse(text),
        _ if is_other_format(path) => Err(format!(
            "only TOML, JSON and YAML are read; rewrite it as {}.toml",
            path.file_stem().unwrap_or_default().display()
        )),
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
