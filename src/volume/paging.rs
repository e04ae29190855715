//! Looking needles up in an index that may be on disk, and moving it there.

use std::sync::atomic::Ordering;

use super::{Appender, Snapshot, Volume};
use crate::{
    disk,
    format::NeedleId,
    index::{Entry, Lookup},
};

/// About a millisecond's work, so that writes to the volume go on while its index is paged out.
const BLOCKS_AT_ONCE: usize = 128;
/// How much of a paged index may come back into memory, for changes, before it is paged out again.
const MAX_PAGED_IN_BYTES: usize = 64 << 10;

impl Snapshot {
    pub(super) async fn entry(&self, id: NeedleId) -> disk::Result<Option<Entry>> {
        self.noting_loss(self.lookup(id).entry().await)
    }

    pub(super) fn blocking_entry(&self, id: NeedleId) -> disk::Result<Option<Entry>> {
        self.noting_loss(self.lookup(id).blocking_entry())
    }

    fn lookup(&self, id: NeedleId) -> Lookup {
        self.contents.read().index.lookup(id)
    }

    fn noting_loss<T>(&self, page_read: disk::Result<T>) -> disk::Result<T> {
        page_read.inspect_err(|_| self.lost_a_page.store(true, Ordering::Relaxed))
    }
}

impl Appender {
    /// Looks `id` up, and makes sure that a row for it can be applied.
    pub(super) fn entry_to_change(&self, id: NeedleId) -> disk::Result<Option<Entry>> {
        let lookup = self.snapshot.lookup(id);
        let Some(block) = self.snapshot.noting_loss(lookup.fetch_block())? else {
            return lookup.blocking_entry();
        };
        self.snapshot.contents.write().index.page_in(block);
        self.snapshot.blocking_entry(id)
    }
}

impl Volume {
    /// Moves the index from memory to the disk, and keeps it there.
    pub(crate) fn page_out_index(&self) -> disk::Result<()> {
        loop {
            let appender = self.appender.lock();
            let Some(moved) = appender.as_ref().map(|appender| self.page_out_some(appender)) else {
                return Ok(());
            };
            if moved? < BLOCKS_AT_ONCE {
                return Ok(());
            }
            parking_lot::MutexGuard::unlock_fair(appender);
        }
    }

    /// After a batch of changes. If the disk has no room, the blocks simply stay in memory.
    pub(super) fn keep_index_paged(&self, appender: &Appender) {
        let contents = appender.snapshot.contents.read();
        if contents.index.is_paged() && contents.index.resident_bytes() > MAX_PAGED_IN_BYTES {
            drop(contents);
            let _ = self.page_out_some(appender);
        }
    }

    /// Having the appender is what keeps the blocks from changing meanwhile.
    fn page_out_some(&self, Appender { snapshot, .. }: &Appender) -> disk::Result<usize> {
        let blocks = snapshot.contents.read().index.resident_blocks(BLOCKS_AT_ONCE);
        let count = blocks.len();
        for block in blocks {
            let page = block.store(&self.files.folder.scratch()?)?;
            snapshot.contents.write().index.page_out(page);
        }
        Ok(count)
    }

    /// Whether a page of the index could not be read, so that it needs a [`Volume::reload`].
    pub(crate) fn has_lost_a_page(&self) -> bool {
        self.snapshot.load().lost_a_page.load(Ordering::Relaxed)
    }
}
