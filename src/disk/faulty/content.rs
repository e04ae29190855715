//! One file's bytes and time: as the process sees them, and as far as they have reached the device.

use std::{mem, ops::Range, sync::Arc, time::SystemTime};

/// A device writes this much at once or not at all.
const SECTOR_LEN: usize = 512;

/// Clones share their bytes until one of them changes.
#[derive(Clone)]
pub(super) struct Content {
    cached: Version,
    synced: Version,
    /// Each with the modification time that it left.
    unsynced: Vec<(Change, SystemTime)>,
}

#[derive(Clone)]
struct Version {
    bytes: Arc<Vec<u8>>,
    modified: SystemTime,
}

#[derive(Clone)]
pub(super) enum Change {
    Write { offset: usize, data: Arc<Vec<u8>> },
    Resize(usize),
    TimeOnly,
}

impl Change {
    /// Returns the range that it has touched.
    fn apply(&self, bytes: &mut Vec<u8>) -> Range<usize> {
        match *self {
            Self::Write { offset, ref data } => {
                let range = offset..offset + data.len();
                resize(bytes, bytes.len().max(offset));
                let (over, beyond) = data.split_at(data.len().min(bytes.len() - offset));
                bytes[offset..offset + over.len()].copy_from_slice(over);
                bytes.extend_from_slice(beyond);
                range
            }
            Self::Resize(len) => {
                resize(bytes, len);
                0..0
            }
            Self::TimeOnly => 0..0,
        }
    }
}

/// `Vec::resize` goes byte by byte in a debug build, and shards are long.
fn resize(bytes: &mut Vec<u8>, len: usize) {
    bytes.truncate(len);
    bytes.extend_from_slice(&vec![0; len - bytes.len()]);
}

impl Content {
    pub(super) fn empty(modified: SystemTime) -> Self {
        let version = Version { bytes: Arc::default(), modified };
        Self { cached: version.clone(), synced: version, unsynced: Vec::new() }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.cached.bytes
    }

    pub(super) fn modified(&self) -> SystemTime {
        self.cached.modified
    }

    pub(super) fn change(&mut self, change: Change, time: SystemTime) {
        if !matches!(change, Change::TimeOnly) {
            change.apply(Arc::make_mut(&mut self.cached.bytes));
        }
        self.cached.modified = time;
        self.unsynced.push((change, time));
    }

    /// As rot does, it leaves the time alone.
    pub(super) fn edit(&mut self, edit: impl FnOnce(&mut Vec<u8>)) {
        edit(Arc::make_mut(&mut self.cached.bytes));
        self.sync();
    }

    pub(super) fn sync(&mut self) {
        self.synced = self.cached.clone();
        self.unsynced.clear();
    }

    /// Leaves each sector as it was at some moment since the last sync. The length and the time, which an inode
    /// holds together, are those of some other.
    pub(super) fn cut_power(&mut self, survives: &mut impl FnMut() -> bool) {
        if self.unsynced.is_empty() {
            return;
        }
        let (mut cached, mut stored) = (self.synced.bytes.to_vec(), self.synced.bytes.to_vec());
        let (mut len, mut modified) = (stored.len(), self.synced.modified);
        for (change, time) in mem::take(&mut self.unsynced) {
            let touched = change.apply(&mut cached);
            let longest = stored.len().max(cached.len());
            resize(&mut stored, longest);
            for start in (touched.start / SECTOR_LEN * SECTOR_LEN..touched.end).step_by(SECTOR_LEN) {
                if survives() {
                    let sector = start..cached.len().min(start + SECTOR_LEN);
                    stored[sector.clone()].copy_from_slice(&cached[sector]);
                }
            }
            if survives() {
                (len, modified) = (cached.len(), time);
                stored.truncate(len);
            }
        }
        stored.truncate(len);
        self.cached = Version { bytes: Arc::new(stored), modified };
        self.sync();
    }
}
