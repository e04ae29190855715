//! The log files of one severity: rotation by size and age, compression, and removal of the oldest.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::config::LogFileSettings;

pub(super) struct RotatingFile {
    settings: LogFileSettings,
    /// The name of the link to the current file.
    link: String,
    /// What the names of this host's files of this severity start with. The time follows, so they sort by age.
    prefix: String,
    current: Option<Current>,
}

struct Current {
    file: File,
    path: PathBuf,
    bytes: u64,
    opened: Instant,
}

impl RotatingFile {
    pub(super) fn new(settings: LogFileSettings, severity: &str) -> Self {
        let system = rustix::system::uname();
        let host = system.nodename().to_string_lossy();
        let prefix = format!("seaweed-volume.{}.log.{severity}.", host.split('.').next().unwrap_or_default());
        Self { settings, link: format!("seaweed-volume.{severity}"), prefix, current: None }
    }

    pub(super) fn append(&mut self, line: &[u8]) -> io::Result<()> {
        let has_room = |current: &Current| {
            current.bytes + line.len() as u64 <= self.settings.max_bytes
                && self.settings.max_age.is_none_or(|age| current.opened.elapsed() < age)
        };
        if !self.current.as_ref().is_some_and(has_room) {
            self.rotate()?;
        }
        self.current.as_mut().map_or(Ok(()), |current| {
            current.bytes += line.len() as u64;
            current.file.write_all(line)
        })
    }

    fn rotate(&mut self) -> io::Result<()> {
        let dir = &self.settings.dir;
        let time = super::line::now().replace(['-', ':', 'Z'], "").replace('T', "-");
        let name = format!("{}{time}.{}", self.prefix, std::process::id());
        let path = dir.join(&name);
        let file = File::options().append(true).create(true).open(&path)?;
        let finished = self.current.replace(Current { file, path, bytes: 0, opened: Instant::now() });

        // The rest is housekeeping. Its failure has nowhere to be logged, and must not cost the line.
        let _ = fs::remove_file(dir.join(&self.link));
        let _ = std::os::unix::fs::symlink(&name, dir.join(&self.link));
        let _ = self.remove_oldest(&name);
        if let Some(finished) = finished.filter(|_| self.settings.compress) {
            let _ =
                std::thread::Builder::new().name("log-gzip".into()).spawn(move || compress(&finished.path));
        }
        Ok(())
    }

    fn remove_oldest(&self, current: &str) -> io::Result<()> {
        let dir = &self.settings.dir;
        let names = fs::read_dir(dir)?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        // A file that is being compressed exists under two names, and counts once.
        let finished: BTreeSet<String> = names
            .filter(|name| name.starts_with(&self.prefix) && name != current)
            .map(|name| name.trim_end_matches(".gz").to_owned())
            .collect();
        for name in finished.iter().rev().skip(self.settings.max_files.saturating_sub(1)) {
            let _ = fs::remove_file(dir.join(name));
            let _ = fs::remove_file(dir.join(format!("{name}.gz")));
        }
        Ok(())
    }
}

/// Replaces a file by its `.gz`. The original goes only once the copy is whole.
fn compress(path: &Path) -> io::Result<()> {
    let mut original = File::open(path)?;
    let mut encoder = GzEncoder::new(File::create(path.with_added_extension("gz"))?, Compression::fast());
    io::copy(&mut original, &mut encoder)?;
    encoder.finish()?.sync_all()?;
    fs::remove_file(path)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn contents_after(lines: &[&str], max_bytes: u64, max_age: Option<Duration>) -> Vec<String> {
        let dir = tempfile::tempdir().unwrap();
        let settings =
            LogFileSettings { dir: dir.path().into(), max_bytes, max_files: 2, max_age, compress: false };
        let mut file = RotatingFile::new(settings, "INFO");
        for line in lines {
            file.append(line.as_bytes()).unwrap();
        }
        let paths: BTreeSet<_> = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path()).collect();
        let (links, files): (Vec<_>, Vec<_>) = paths.iter().partition(|path| path.is_symlink());
        assert_eq!(fs::read(links[0]).unwrap(), fs::read(files.last().unwrap()).unwrap());
        files.iter().map(|path| fs::read_to_string(path).unwrap()).collect()
    }

    #[test]
    fn files_rotate_by_size_or_age_and_the_oldest_go() {
        let lines = ["a\n", "b\n", "c\n", "d\n", "e\n"];
        assert_eq!(contents_after(&lines, 4, None), ["c\nd\n", "e\n"]);
        assert_eq!(contents_after(&lines, 100, Some(Duration::ZERO)), ["d\n", "e\n"]);
    }

    #[test]
    fn compression_replaces_the_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("log.1");
        fs::write(&path, "line\n").unwrap();
        compress(&path).unwrap();
        let packed = File::open(dir.path().join("log.1.gz")).unwrap();
        assert_eq!(io::read_to_string(flate2::read::GzDecoder::new(packed)).unwrap(), "line\n");
        assert!(!path.exists());
    }
}
