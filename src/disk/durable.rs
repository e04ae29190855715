//! The sequences of calls that must hold across a power cut, each written once.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use super::{Disk, File, Open, Result};

/// Neither Go nor we load a file whose name ends in this.
const STAGED_SUFFIX: &str = ".staged";

/// A file being written under a temporary name. It is removed unless it is committed.
pub(crate) struct Staged {
    disk: Disk,
    file: File,
    target: PathBuf,
    committed: bool,
}

impl Staged {
    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn target(&self) -> &Path {
        &self.target
    }

    /// Puts the file in its place. After a crash, the name holds either all of it or what it held before.
    pub(crate) fn commit(mut self) -> Result<()> {
        self.file.sync()?;
        self.disk.rename(self.file.path(), &self.target)?;
        self.committed = true;
        self.disk.sync_dir(parent(&self.target))
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if !self.committed
            && let Err(error) = self.disk.remove(self.file.path())
        {
            tracing::warn!("{error}");
        }
    }
}

impl Disk {
    /// Starts a file that is to become `target`.
    pub(crate) fn stage(&self, target: &Path) -> Result<Staged> {
        self.stage_tagged(target, "")
    }

    /// The `tag` keeps it apart from others with the same target.
    pub(super) fn stage_tagged(&self, target: &Path, tag: &str) -> Result<Staged> {
        let mut temporary = OsString::from(target);
        temporary.push(tag);
        temporary.push(STAGED_SUFFIX);
        let file = self.open(temporary.as_ref(), Open::Create)?;
        Ok(Staged { disk: self.clone(), file, target: target.to_owned(), committed: false })
    }

    /// Whether a file of this name is what a crash left of a [`Staged`] one.
    pub(crate) fn is_staged(file_name: &str) -> bool {
        file_name.ends_with(STAGED_SUFFIX)
    }

    /// Gives `path` this content, all at once and durably.
    pub(crate) fn replace(&self, path: &Path, content: &[u8]) -> Result<()> {
        let staged = self.stage(path)?;
        staged.file().write(&[content], 0)?;
        staged.commit()
    }
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::faulty::{Fault, FaultyDisk};

    #[test]
    fn a_replaced_file_is_old_or_new_wherever_the_power_fails() {
        let path = Path::new("/data/1.vif");
        for step in 0.. {
            let faulty = FaultyDisk::default();
            faulty.disk().replace(path, b"old").unwrap();
            faulty.inject(step, Fault::Stop);
            let done = faulty.disk().replace(path, b"new").is_ok();
            let content = faulty.after_power_cut().content(path);
            assert!(content == b"new" || (content == b"old" && !done), "step {step}: {content:?}");
            if done {
                break;
            }
        }
    }
}
