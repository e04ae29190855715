//! The right bytes for the damaged places of a file: gathered first, and written only once they are proven.

use std::{
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;

use super::{Disk, File, Folder, Open, Page, Result, Scratch};

/// Enough for any needle that is read whole. What exceeds it waits on the disk.
const MAX_IN_MEMORY: usize = 5 << 18;

pub(crate) struct Patches {
    disk: Disk,
    dir: PathBuf,
    runs: Vec<(Range<u64>, Kept)>,
    in_memory: usize,
    spool: Option<Arc<Scratch>>,
}

enum Kept {
    InMemory(Bytes),
    Spooled(Page),
}

/// What [`Patches::apply`] did.
#[derive(Debug)]
pub(crate) struct Patched {
    path: PathBuf,
    range: Range<u64>,
    /// `None` if the bad bytes were all zeros.
    set_aside: Option<PathBuf>,
}

impl std::fmt::Display for Patched {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "bytes {:?} of {:?}", self.range, self.path)?;
        match &self.set_aside {
            Some(path) => write!(f, ", whose old content is in {path:?}"),
            None => write!(f, ", which were zeros"),
        }
    }
}

impl Patches {
    pub(crate) fn new(folder: &Folder) -> Self {
        let (disk, dir) = (folder.disk.clone(), folder.data_dir.clone());
        Self { disk, dir, runs: Vec::new(), in_memory: 0, spool: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Notes where the bytes `found` at `offset` differ from the `right` ones, which are as many.
    pub(crate) async fn compare(&mut self, offset: u64, found: &[u8], right: &[u8]) -> Result<()> {
        if found == right {
            return Ok(());
        }
        let pairs = || found.iter().zip(right);
        let start = pairs().take_while(|(a, b)| a == b).count();
        let end = right.len() - pairs().rev().take_while(|(a, b)| a == b).count();
        let bytes = Bytes::copy_from_slice(&right[start..end]);
        let kept = if self.in_memory + bytes.len() <= MAX_IN_MEMORY {
            self.in_memory += bytes.len();
            Kept::InMemory(bytes)
        } else {
            let (disk, dir, spool) = (self.disk.clone(), self.dir.clone(), self.spool.clone());
            let store = move || {
                let spool = spool.map_or_else(|| Scratch::create(&disk, &dir), Ok)?;
                spool.store(&bytes).map(|page| (spool, page))
            };
            let (spool, page) = self.disk.run(store).await?;
            self.spool = Some(spool);
            Kept::Spooled(page)
        };
        self.runs.push((offset + start as u64..offset + end as u64, kept));
        Ok(())
    }

    /// What the bytes `found` at `offset` will be once the patches are applied.
    pub(crate) async fn lay_over(&self, offset: u64, found: Bytes) -> Result<Bytes> {
        let mut mended = Vec::from(found);
        for (run, kept) in &self.runs {
            let (start, end) = (run.start.max(offset), run.end.min(offset + mended.len() as u64));
            if start < end {
                let right = match kept {
                    Kept::InMemory(bytes) => bytes.clone(),
                    Kept::Spooled(page) => page.read().await?,
                };
                let from = |base: u64| (start - base) as usize..(end - base) as usize;
                mended[from(offset)].copy_from_slice(&right[from(run.start)]);
            }
        }
        Ok(mended.into())
    }

    /// Sets the bad bytes of `damaged` aside and overwrites them, keeping the file's time. A crash leaves each
    /// byte as it was or right, so the same mending works again.
    ///
    /// `hold` keeps other writers away for each write, or else calls the mending off. The result is then `None`,
    /// as it is if `path` has become another file.
    pub(crate) fn apply<G>(
        &self,
        damaged: &File,
        path: &Path,
        hold: impl Fn() -> Option<G>,
    ) -> Result<Option<Patched>> {
        let runs = self.runs.iter().map(|(run, _)| run.clone());
        let Some(range) = runs.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)) else { return Ok(None) };
        let identity = damaged.stat()?.identity;
        let file = match self.disk.open_if_present(path, Open::Update)? {
            Some(file) if file.stat()?.identity == identity => file,
            _ => return Ok(None),
        };
        let set_aside = self.disk.set_aside(&file, range.clone())?;
        for (run, kept) in &self.runs {
            let right = match kept {
                Kept::InMemory(bytes) => bytes.clone(),
                Kept::Spooled(page) => page.read_vec()?.into(),
            };
            let Some(_held) = hold() else { return Ok(None) };
            // After a restart the file's time is the volume's age, and mending must not renew a TTL.
            let modified = file.stat()?.modified;
            file.write(&[right], run.start)?;
            file.set_modified(modified);
        }
        file.sync()?;
        Ok(Some(Patched { path: path.to_owned(), range, set_aside }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::faulty::{Fault, FaultyDisk};

    #[tokio::test]
    async fn wherever_the_power_fails_no_bad_byte_is_overwritten_before_it_is_kept() {
        let (path, bad, right) = (Path::new("/data/1.dat"), b"a rXtten neXdle", b"a rotten needle");
        for step in 0.. {
            let faulty = FaultyDisk::default();
            let disk = faulty.disk();
            disk.replace(path, bad).unwrap();
            let file = disk.open(path, Open::Read).unwrap();
            let mut patches = Patches::new(&Folder::new(disk, "/data".into(), None));
            patches.compare(0, &bad[..8], &right[..8]).await.unwrap();
            patches.compare(8, &bad[8..], &right[8..]).await.unwrap();
            assert_eq!(patches.lay_over(2, Bytes::from_static(&bad[2..])).await.unwrap(), right[2..]);

            faulty.inject(step, Fault::Stop);
            let done = patches.apply(&file, path, || Some(())).is_ok();
            let after = faulty.after_power_cut();
            let content = after.content(path);
            assert!((0..bad.len()).all(|at| [bad[at], right[at]].contains(&content[at])), "step {step}");
            if content != bad {
                let salvage = Path::new("/data/salvage");
                let kept = after.disk().list(salvage).unwrap();
                assert_eq!(after.content(salvage.join(&kept[0])), b"Xtten neX", "step {step}");
            }
            if done {
                assert_eq!(content, right);
                break;
            }
        }
    }
}
