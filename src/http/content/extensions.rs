//! The type of a file from its extension.
//!
//! A guessed type is stored in the needle, so replicas agree only if we consult the same tables
//! as a Go server on the same machine: built-in defaults, the system's database, and fixed types.

use std::collections::HashMap;
use std::fs;

use http::HeaderValue;

const GLOB_FILES: [&str; 2] = ["/usr/local/share/mime/globs2", "/usr/share/mime/globs2"];
const TYPE_FILES: [&str; 4] =
    ["/etc/mime.types", "/etc/apache2/mime.types", "/etc/apache/mime.types", "/etc/httpd/conf/mime.types"];

#[derive(Debug, Default)]
pub(in crate::http) struct Extensions {
    /// Letter case can matter: `.C` is C++ and `.c` is C.
    exact: HashMap<Box<[u8]>, HeaderValue>,
    folded: HashMap<Box<[u8]>, HeaderValue>,
}

impl Extensions {
    pub(in crate::http) fn of_this_system() -> Self {
        let read = |path: &&str| fs::read_to_string(path).ok();
        match GLOB_FILES.iter().find_map(read) {
            Some(globs) => Self::new(&globs, ""),
            None => Self::new("", &TYPE_FILES.iter().filter_map(read).collect::<Vec<_>>().join("\n")),
        }
    }

    /// From the text of a freedesktop `globs2` file and of a `mime.types` file.
    pub(in crate::http) fn new(globs: &str, types: &str) -> Self {
        let mut table = Self::default();
        table.add_types(include_str!("default.types"));
        table.add_globs(globs);
        table.add_types(types);
        table.add_types(include_str!("fixed.types"));
        table
    }

    /// `extension` includes its dot.
    pub(in crate::http) fn type_of(&self, extension: &[u8]) -> Option<&HeaderValue> {
        let extension = extension.strip_prefix(b".")?;
        self.exact.get(extension).or_else(|| self.folded.get(&*extension.to_ascii_lowercase()))
    }

    fn add_types(&mut self, text: &str) {
        for line in text.lines() {
            let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
            let Some(kind) = words.next() else { continue };
            words.for_each(|extension| self.insert(extension, kind));
        }
    }

    /// Lines are `weight:type:*.extension`, weightiest first.
    fn add_globs(&mut self, text: &str) {
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            let mut fields = line.split(':').skip(1);
            if let (Some(kind), Some(glob)) = (fields.next(), fields.next())
                && let Some(extension) = glob.strip_prefix("*.")
                && !extension.contains(['?', '*', '['])
                && !self.exact.contains_key(extension.as_bytes())
            {
                self.insert(extension, kind);
            }
        }
    }

    fn insert(&mut self, extension: &str, kind: &str) {
        let charset = if kind.starts_with("text/") { "; charset=utf-8" } else { "" };
        let Ok(kind) = HeaderValue::try_from(format!("{kind}{charset}")) else { return };
        self.folded.insert(extension.to_ascii_lowercase().as_bytes().into(), kind.clone());
        self.exact.insert(extension.as_bytes().into(), kind);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_system_fills_gaps_but_never_changes_a_fixed_type() {
        let table = Extensions::new("50:a/first:*.new\n40:a/second:*.new\n50:a/b:*.js\n50:text/cpp:*.C", "");
        assert_eq!(table.type_of(b".new").unwrap(), "a/first");
        assert_eq!(table.type_of(b".JS").unwrap(), "application/javascript");
        assert_eq!(table.type_of(b".C").unwrap(), "text/cpp; charset=utf-8");
        assert_eq!(table.type_of(b".c").unwrap(), "text/x-c; charset=utf-8");
        assert_eq!(table.type_of(b".wasm").unwrap(), "application/wasm");
        assert_eq!((table.type_of(b".nothing"), table.type_of(b"")), (None, None));
        assert_eq!(Extensions::new("", "a/b wasm # js").type_of(b".wasm").unwrap(), "a/b");
    }
}
