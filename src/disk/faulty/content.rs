//! One file's bytes: as the process sees them, and as far as they have reached the device.

use std::{mem, ops::Range, sync::Arc};

/// A device writes this much at once or not at all.
const SECTOR_LEN: usize = 512;

/// Clones share their bytes until one of them changes.
#[derive(Clone, Default)]
pub(super) struct Content {
    bytes: Arc<Vec<u8>>,
    synced: Arc<Vec<u8>>,
    unsynced: Vec<Change>,
}

#[derive(Clone)]
pub(super) enum Change {
    Write { offset: usize, data: Arc<[u8]> },
    Resize(usize),
}

impl Change {
    /// Returns the range that it has touched.
    fn apply(&self, bytes: &mut Vec<u8>) -> Range<usize> {
        match *self {
            Self::Write { offset, ref data } => {
                let range = offset..offset + data.len();
                bytes.resize(bytes.len().max(range.end), 0);
                bytes[range.clone()].copy_from_slice(data);
                range
            }
            Self::Resize(len) => {
                bytes.resize(len, 0);
                0..0
            }
        }
    }
}

impl Content {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn change(&mut self, change: Change) {
        change.apply(Arc::make_mut(&mut self.bytes));
        self.unsynced.push(change);
    }

    pub(super) fn edit(&mut self, edit: impl FnOnce(&mut Vec<u8>)) {
        edit(Arc::make_mut(&mut self.bytes));
        self.sync();
    }

    pub(super) fn sync(&mut self) {
        self.synced = self.bytes.clone();
        self.unsynced.clear();
    }

    /// Leaves each sector as it was at some moment since the last sync, and the length as at some other.
    pub(super) fn cut_power(&mut self, survives: &mut impl FnMut() -> bool) {
        if self.unsynced.is_empty() {
            return;
        }
        let (mut cached, mut stored) = (self.synced.to_vec(), self.synced.to_vec());
        let mut len = stored.len();
        for change in mem::take(&mut self.unsynced) {
            let touched = change.apply(&mut cached);
            stored.resize(stored.len().max(cached.len()), 0);
            for start in (touched.start / SECTOR_LEN * SECTOR_LEN..touched.end).step_by(SECTOR_LEN) {
                if survives() {
                    let sector = start..cached.len().min(start + SECTOR_LEN);
                    stored[sector.clone()].copy_from_slice(&cached[sector]);
                }
            }
            if survives() {
                len = cached.len();
                stored.truncate(len);
            }
        }
        stored.truncate(len);
        self.bytes = Arc::new(stored);
        self.sync();
    }
}
