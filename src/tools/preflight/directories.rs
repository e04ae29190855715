//! Whether this user can use the directories that the flags name.

use std::{io, os::unix::fs::MetadataExt, path::Path};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use super::findings::{Findings, Level, Subject::Directories};
use crate::{
    config::{FolderSettings, Settings},
    disk::{self, Disk},
    tools::{arguments::Common, folders::Folders},
};

/// Returns those that can be read.
pub(super) fn check(settings: &Settings, findings: &mut Findings) -> disk::Result<Folders> {
    let disk = Disk::real().read_only();
    let readable = settings.store.folders.iter().filter(|folder| check_data_dir(&disk, folder, findings));
    let dirs = readable.map(|folder| folder.dir.clone()).collect();
    let index_dir = settings.store.index_dir.clone();
    let index_dir = index_dir.filter(|dir| check_created_dir(&disk, "-dir.idx", dir, findings));
    if let Some(logs) = &settings.log.files {
        check_created_dir(&disk, "-logdir", &logs.dir, findings);
    }
    Folders::new(disk, &Common { dirs, index_dir, json: false })
}

fn check_data_dir(disk: &Disk, settings: &FolderSettings, findings: &mut Findings) -> bool {
    let dir = &settings.dir;
    let space = match disk.list(dir).and_then(|_| disk.space(dir)) {
        Ok(space) => space,
        Err(error) => {
            findings.add(Level::Blocker, Directories, format_args!("-dir: {error}"));
            return false;
        }
    };
    let (level, state) = match writable(dir) {
        Err(error) => {
            (Level::Warning, format!("cannot be written by this user, and can only serve reads: {error}"))
        }
        Ok(()) if space.free < settings.min_free_space.bytes_of(space.total) => {
            (Level::Note, "is below -minFreeSpace, and takes no uploads".to_owned())
        }
        Ok(()) => (Level::Ok, format!("is writable, with {} MiB free", space.free >> 20)),
    };
    findings.add(level, Directories, format_args!("{dir:?} {state}"));

    // Go writes this file at its first start, so its owner is the user that Go runs as.
    let owner = dir.join("vol_dir.uuid").metadata().map(|file| file.uid()).ok();
    let user = rustix::process::geteuid().as_raw();
    if let Some(owner) = owner.filter(|&owner| owner != user && owner != 0) {
        let message = format!(
            "the files in {dir:?} belong to user {owner}, and this is user {user}. Run preflight and the server as \
             their owner, or Go may be unable to write the files that it finds on going back"
        );
        findings.add(Level::Warning, Directories, message);
    }
    true
}

/// For one that a start creates if it is missing. Says whether it can be read now.
fn check_created_dir(disk: &Disk, flag: &str, dir: &Path, findings: &mut Findings) -> bool {
    let listing = disk.list(dir);
    let (level, message) = match &listing {
        Ok(_) => match writable(dir) {
            Ok(()) => (Level::Ok, format!("{dir:?} is writable")),
            Err(error) => (Level::Warning, format!("{dir:?} cannot be written by this user: {error}")),
        },
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let parent = dir.ancestors().find(|parent| parent.exists()).unwrap_or(Path::new("."));
            match writable(parent) {
                Ok(()) => (Level::Note, format!("{dir:?} is missing, and will be created")),
                Err(error) => (Level::Warning, format!("{dir:?} is missing, and cannot be created: {error}")),
            }
        }
        Err(error) => (Level::Blocker, error.to_string()),
    };
    findings.add(level, Directories, format_args!("{flag}: {message}"));
    listing.is_ok()
}

/// Asks the kernel, which knows of ACLs and read-only mounts too, and touches nothing.
pub(super) fn writable(path: &Path) -> io::Result<()> {
    Ok(accessat(CWD, path, Access::WRITE_OK, AtFlags::EACCESS)?)
}
