//! Finding a server that runs on a folder without locking it, as Go's does.
//!
//! Go keeps the files of every loaded volume open, and Linux shows open files in `/proc`. That covers the
//! processes of the same user, or all of them for root, but none outside this container.

use std::{
    fmt, fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use super::folders::Folders;
use crate::format::VolumeName;

#[derive(Debug)]
pub(super) struct Holder {
    process: u32,
    program: String,
    file: PathBuf,
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "process {} ({:?}) has {:?} open", self.process, self.program, self.file)
    }
}

/// Some other process that has a volume's file in these folders open.
pub(super) fn find(folders: &Folders) -> Option<Holder> {
    fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let process = entry.file_name().to_str()?.parse().ok().filter(|&id| id != std::process::id())?;
        let mut descriptors = fs::read_dir(entry.path().join("fd")).ok()?.flatten();
        let file = descriptors.find_map(|descriptor| among(folders, &descriptor.path()))?;
        let program = fs::read_to_string(entry.path().join("comm")).unwrap_or_default();
        Some(Holder { process, program: program.trim_end().to_owned(), file })
    })
}

/// Compares inodes, since a server in a container knows the folder by another path. The name goes first, so
/// that no other file system is touched: one of those may hang.
fn among(folders: &Folders, descriptor: &Path) -> Option<PathBuf> {
    let target = fs::read_link(descriptor).ok()?;
    let name = target.file_name()?.to_str().filter(|name| VolumeName::of_file(name).is_some())?;
    folders.dirs().into_iter().map(|dir| dir.join(name)).find(|path| {
        let Ok(Some(ours)) = folders.disk.stat(path) else { return false };
        fs::metadata(descriptor).is_ok_and(|theirs| (theirs.dev(), theirs.ino()) == ours.identity)
    })
}
