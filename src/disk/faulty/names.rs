//! The names of files: as the process sees them, and as far as their folders have been synced.

use std::{
    collections::BTreeMap,
    io, mem,
    path::{Path, PathBuf},
};

#[derive(Clone, Default)]
pub(super) struct Names {
    current: BTreeMap<PathBuf, usize>,
    synced: BTreeMap<PathBuf, usize>,
    unsynced: Vec<Move>,
}

/// Creates, renames or removes a file. Each happens wholly or not at all, but in any order.
#[derive(Clone)]
pub(super) struct Move {
    pub(super) file: usize,
    pub(super) from: Option<PathBuf>,
    pub(super) to: Option<PathBuf>,
}

impl Move {
    fn apply(&self, names: &mut BTreeMap<PathBuf, usize>) {
        if let Some(from) = &self.from {
            names.remove(from);
        }
        names.extend(self.to.clone().map(|to| (to, self.file)));
    }
}

impl Names {
    pub(super) fn find(&self, path: &Path) -> io::Result<usize> {
        self.current.get(path).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    pub(super) fn of(&self, file: usize) -> Option<&Path> {
        self.all().find(|&(_, named)| named == file).map(|(path, _)| path)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (&Path, usize)> {
        self.current.iter().map(|(path, &file)| (path.as_path(), file))
    }

    /// Whether the file has a name, or may get one back from a power cut.
    pub(super) fn may_lead_to(&self, file: usize) -> bool {
        self.synced
            .values()
            .chain(self.unsynced.iter().map(|change| &change.file))
            .any(|&named| named == file)
    }

    pub(super) fn change(&mut self, change: Move) {
        change.apply(&mut self.current);
        self.unsynced.push(change);
    }

    pub(super) fn sync(&mut self, dir: &Path) {
        let is_inside =
            |change: &mut Move| change.from.iter().chain(&change.to).any(|path| path.parent() == Some(dir));
        self.unsynced.extract_if(.., is_inside).for_each(|change| change.apply(&mut self.synced));
    }

    pub(super) fn cut_power(&mut self, survives: &mut impl FnMut() -> bool) {
        for change in mem::take(&mut self.unsynced).into_iter().filter(|_| survives()) {
            // A file that was renamed cannot keep the name that it had before.
            if change.from.is_some() {
                self.synced.retain(|_, &mut file| file != change.file);
            }
            self.synced.extend(change.to.map(|to| (to, change.file)));
        }
        self.current = self.synced.clone();
    }
}
