//! The files of one volume, held in memory so that they can be laid down again under any volume id.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::Write,
    path::Path,
    sync::Arc,
    time::SystemTime,
};

use crate::harness::*;

#[derive(Clone)]
pub struct Image {
    /// Zeros follow, up to `len`. A shard is mostly those.
    start: Arc<Vec<u8>>,
    pub len: usize,
    pub modified: SystemTime,
}

impl Image {
    /// `None` if a running server has just removed it.
    fn read(path: &Path) -> Option<Self> {
        let modified = fs::metadata(path).ok()?.modified().unwrap();
        Some(Self::new(&fs::read(path).ok()?, modified))
    }

    fn new(bytes: &[u8], modified: SystemTime) -> Self {
        const ZEROS: [u8; 4096] = [0; 4096];
        let last_page = bytes.chunks(ZEROS.len()).rposition(|page| *page != ZEROS[..page.len()]);
        let end = last_page.map_or(0, |page| bytes.len().min((page + 1) * ZEROS.len()));
        Self { start: Arc::new(bytes[..end].to_vec()), len: bytes.len(), modified }
    }

    fn write(&self, path: &Path) {
        let mut file = File::create(path).unwrap();
        file.write_all(&self.start).unwrap();
        file.set_len(self.len as u64).unwrap();
        file.set_modified(self.modified).unwrap();
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len];
        bytes[..self.start.len()].copy_from_slice(&self.start);
        bytes
    }

    /// The length without the pages of zeros at the end.
    pub fn used(&self) -> usize {
        self.start.len()
    }

    /// Keeps the modification time, as rot does.
    pub fn edit(&mut self, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes();
        edit(&mut bytes);
        *self = Self::new(&bytes, self.modified);
    }

    pub fn has_bytes_of(&self, other: &Self) -> bool {
        self.len == other.len && self.start == other.start
    }
}

/// By extension, whatever that is.
#[derive(Clone, Default)]
pub struct Snapshot(pub BTreeMap<String, Image>);

impl Snapshot {
    pub fn take(dir: &Path, volume: u32) -> Self {
        Self::take_all(&[dir], |id| id == volume).remove(&volume).unwrap_or_default()
    }

    pub fn take_all(dirs: &[impl AsRef<Path>], is_wanted: impl Fn(u32) -> bool) -> BTreeMap<u32, Self> {
        let mut volumes = BTreeMap::<u32, Self>::new();
        for dir in dirs.iter().map(AsRef::as_ref) {
            for name in all_file_names(dir) {
                if let Some((stem, extension)) = name.split_once('.')
                    && let Some(volume) = stem.parse().ok().filter(|&id| is_wanted(id))
                    && let Some(image) = Image::read(&dir.join(&name))
                {
                    volumes.entry(volume).or_default().0.insert(extension.into(), image);
                }
            }
        }
        volumes
    }

    pub fn lay_down(&self, dir: &Path, volume: u32) {
        for (extension, image) in &self.0 {
            image.write(&dir.join(format!("{volume}.{extension}")));
        }
    }

    pub fn has_shards(&self) -> bool {
        self.0.keys().any(|extension| is_shard(extension))
    }
}

pub fn is_shard(extension: &str) -> bool {
    extension.strip_prefix("ec").is_some_and(|number| number.parse::<u8>().is_ok())
}
