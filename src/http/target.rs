//! The URL forms that name a file: `/3,01637037d6[.jpg]`, `/3/01637037d6[.jpg]` and
//! `/3/01637037d6/name.jpg`.

/// A decoded path, cut into its parts. Nothing is validated here.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Target<'a> {
    pub volume: &'a str,
    /// The needle id and cookie, with any `_N` suffix.
    pub key: &'a str,
    /// The name under which the client wants the file, or nothing.
    pub name: &'a str,
    /// With its dot, or nothing.
    pub extension: &'a str,
}

impl<'a> Target<'a> {
    pub(super) fn parse(path: &'a str) -> Self {
        let path = path.strip_prefix('/').unwrap_or(path);
        let Some((volume, rest)) = path.split_once('/').or_else(|| path.rsplit_once(',')) else {
            return Self { volume: path, ..Self::default() };
        };
        match rest.split_once('/') {
            Some((_, name)) if name.contains('/') => Self { volume: path, ..Self::default() },
            Some((key, name)) => Self { volume, key, name, extension: &name[stem_len(name.as_bytes())..] },
            None => {
                let (key, extension) = rest.split_at(stem_len(rest.as_bytes()));
                Self { volume, key, name: "", extension }
            }
        }
    }
}

/// The length of a file name without its extension.
pub(super) fn stem_len(name: &[u8]) -> usize {
    match name.iter().rposition(|byte| matches!(byte, b'.' | b'/')) {
        Some(dot) if name[dot] == b'.' => dot,
        _ => name.len(),
    }
}

/// `path` without empty, `.` and `..` segments, if it has any.
pub(super) fn cleaned(path: &str) -> Option<String> {
    if !path.as_bytes().windows(2).any(|pair| matches!(pair, b"//" | b"/.")) {
        return None;
    }
    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    let slash = if path.ends_with('/') && !segments.is_empty() { "/" } else { "" };
    // A browser reads a leading `/\` as `//`, which would redirect it to another host.
    let clean = format!("/{}{slash}", segments.join("/"));
    (clean != path).then(|| clean.replace('\\', "%5C"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_url_form_gives_its_parts() {
        for (path, volume, key, name, extension) in [
            ("/3,01637037d6", "3", "01637037d6", "", ""),
            ("/3,01637037d6_2.tar", "3", "01637037d6_2", "", ".tar"),
            ("/3/01637037d6.jpg", "3", "01637037d6", "", ".jpg"),
            ("/3/01637037d6/a.b.jpg", "3", "01637037d6", "a.b.jpg", ".jpg"),
            ("/3/01637037d6/name,02637037d6", "3", "01637037d6", "name,02637037d6", ""),
            ("/3/01637037d6/", "3", "01637037d6", "", ""),
            ("/.,1", ".", "1", "", ""),
            ("/a/b/c/3,01637037d6", "a/b/c/3,01637037d6", "", "", ""),
            ("/3", "3", "", "", ""),
            ("/", "", "", "", ""),
        ] {
            assert_eq!(Target::parse(path), Target { volume, key, name, extension }, "{path}");
        }
    }

    #[test]
    fn only_untidy_paths_are_cleaned() {
        assert_eq!(cleaned("/3/01637037d6/.profile"), None);
        assert_eq!(cleaned("//3,01").unwrap(), "/3,01");
        assert_eq!(cleaned("/a/../../b/./").unwrap(), "/b/");
        assert_eq!(cleaned("//\\example.org").unwrap(), "/%5Cexample.org");
    }
}
