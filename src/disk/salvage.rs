//! Keeping what recovery and repair take away, so that a wrong decision of theirs can be undone by hand.

use std::{
    ops::Range,
    path::{Path, PathBuf},
    time::SystemTime,
};

use super::{Context, Disk, File, Open, Result, durable::parent};

/// It lies beside the damaged file. Go ignores directories.
const SALVAGE_DIR: &str = "salvage";

impl Disk {
    /// [`Disk::set_aside`] for all of a file, if it is there.
    pub(crate) fn set_aside_file(&self, path: &Path) -> Result<Option<PathBuf>> {
        let Some(file) = self.open_if_present(path, Open::Read)? else { return Ok(None) };
        self.set_aside(&file, 0..file.stat()?.len)
    }

    /// Keeps a durable copy of bytes that are about to be cut off or overwritten, and says where.
    /// Zeros are no evidence of anything, and are not kept.
    pub(crate) fn set_aside(&self, file: &File, range: Range<u64>) -> Result<Option<PathBuf>> {
        let mut all_zeros = true;
        file.for_each_piece(range.clone(), |piece| {
            all_zeros &= piece.iter().all(|&byte| byte == 0);
            Ok(())
        })?;
        if all_zeros { Ok(None) } else { self.set_aside_all(file, &[range]) }
    }

    /// Likewise for many ranges, which go into one file, one after another.
    pub(crate) fn set_aside_all(&self, file: &File, ranges: &[Range<u64>]) -> Result<Option<PathBuf>> {
        let Some(first) = ranges.first() else { return Ok(None) };
        let (path, mut len) = (self.place_in_salvage(file.path(), first.start)?, 0);
        let staged = self.stage(&path)?;
        for range in ranges {
            file.for_each_piece(range.clone(), |piece| {
                staged.file().write_behind(piece, len).map(|()| len += piece.len() as u64)
            })?;
        }
        staged.commit().map(|()| Some(path))
    }

    /// Durably renames a whole file into `salvage/`, if it is there, and logs the `reason`. It needs no free space.
    pub(crate) fn move_aside(&self, path: &Path, reason: &str) -> Result<Option<PathBuf>> {
        let Some(stat) = self.stat(path)? else { return Ok(None) };
        let kept = self.place_in_salvage(path, 0)?;
        self.rename(path, &kept)?;
        tracing::warn!("moved {path:?} ({} bytes) to {kept:?}: {reason}", stat.len);
        // The new name first, so that the file has one at every moment.
        self.sync_dir(parent(&kept))?;
        self.sync_dir(parent(path))?;
        Ok(Some(kept))
    }

    /// An unused name for the bytes of `original` from `offset` on, in a directory that exists.
    fn place_in_salvage(&self, original: &Path, offset: u64) -> Result<PathBuf> {
        let salvage = parent(original).join(SALVAGE_DIR);
        self.system.create_dir(&salvage).context("create", &salvage)?;
        self.sync_dir(parent(original))?;
        let name = original.file_name().unwrap_or_default().display();
        let mut millis = self.now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis();
        loop {
            let path = salvage.join(format!("{name}.{offset}.{millis}"));
            // A clock can stand still, or pass the same time again.
            if !self.exists(&path)? {
                return Ok(path);
            }
            millis += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::faulty::{Fault, FaultyDisk};

    #[test]
    fn nothing_in_salvage_is_overwritten_when_the_clock_repeats_itself() {
        let (faulty, path) = (FaultyDisk::default(), Path::new("/data/1.idx"));
        let disk = faulty.disk();
        faulty.stop_clock_at(disk.now());
        let keep = |(content, shift): (u8, i64)| {
            faulty.shift_clock(shift);
            disk.replace(path, &[content]).unwrap();
            let kept = if content < 4 { disk.set_aside_file(path) } else { disk.move_aside(path, "a test") };
            kept.unwrap().unwrap()
        };
        let kept = [(1, 0), (2, 0), (3, 60), (4, -60), (5, 0)].map(keep);
        assert_eq!(kept.map(|path| faulty.content(path)), [[1], [2], [3], [4], [5]]);
        assert_eq!(disk.move_aside(path, "it has gone").unwrap(), None);
    }

    #[test]
    fn a_file_that_is_moved_aside_has_one_name_wherever_the_power_fails() {
        let (path, salvage) = (Path::new("/data/1.cpd"), Path::new("/data/salvage"));
        for step in 0.. {
            let faulty = FaultyDisk::default();
            faulty.disk().replace(path, b"the only copy").unwrap();
            faulty.inject(step, Fault::Stop);
            let done = faulty.disk().move_aside(path, "a test").is_ok();
            let after = faulty.after_power_cut();
            let mut names: Vec<_> =
                after.disk().list(salvage).unwrap().iter().map(|name| salvage.join(name)).collect();
            assert!(!done || names.len() == 1, "step {step}");
            names.extend(after.disk().exists(path).unwrap().then(|| path.to_owned()));
            assert_eq!(Vec::from_iter(names.iter().map(|name| after.content(name))), [b"the only copy"]);
            if done {
                break;
            }
        }
    }
}
