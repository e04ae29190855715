//! An index whose blocks can leave memory for a scratch file: the on-disk index.
//!
//! What stays is a few words for each block of 256 needles, so a lookup costs one read at most, and the system's
//! page cache is the only cache. Pages are built from the `.idx` at each load and end with the process. There
//! is nothing to flush, to recover, or for Go to mistake for its own.

use std::{collections::BTreeMap, sync::Arc};

use super::{Entry, Index, Totals, block::Block};
use crate::{
    disk::{self, Page, Scratch},
    format::{NeedleId, Row},
};

/// No method does I/O, so this can sit behind a lock that readers share. Those that need I/O return it as a step
/// to take outside the lock.
pub(crate) struct PagedIndex {
    /// Lacks the blocks that are in `pages`.
    resident: Index,
    /// Keyed like blocks, by the highest id.
    pages: BTreeMap<NeedleId, Arc<Page>>,
}

#[must_use]
pub(crate) enum Lookup {
    Known(Option<Entry>),
    Paged { id: NeedleId, key: NeedleId, page: Arc<Page> },
}

/// A block on its way between memory and a page.
pub(crate) struct Moving<T> {
    key: NeedleId,
    content: T,
}

impl From<Index> for PagedIndex {
    fn from(resident: Index) -> Self {
        Self { resident, pages: BTreeMap::new() }
    }
}

impl PagedIndex {
    pub(crate) fn lookup(&self, id: NeedleId) -> Lookup {
        match self.page_for(id) {
            Some((&key, page)) => Lookup::Paged { id, key, page: page.clone() },
            None => Lookup::Known(self.resident.get(id)),
        }
    }

    fn page_for(&self, id: NeedleId) -> Option<(&NeedleId, &Arc<Page>)> {
        self.pages
            .range(id..)
            .next()
            .filter(|&(&key, _)| self.resident.blocks.range(id..key).next().is_none())
    }

    pub(crate) fn totals(&self) -> Totals {
        self.resident.totals()
    }

    /// The row's block must be in memory: see [`Lookup::fetch_block`].
    pub(crate) fn apply(&mut self, row: Row) {
        assert!(self.page_for(row.id).is_none(), "needle {} was not paged in before its change", row.id);
        self.resident.apply(row);
    }

    pub(crate) fn is_paged(&self) -> bool {
        !self.pages.is_empty()
    }

    /// The memory that paging out would free.
    pub(crate) fn resident_bytes(&self) -> usize {
        self.resident.blocks.bytes()
    }

    /// Copies of up to `count` blocks that are in memory.
    pub(crate) fn resident_blocks(&self, count: usize) -> Vec<Moving<Box<[u8]>>> {
        let blocks = self.resident.blocks.range(..).take(count);
        blocks.map(|(key, block)| Moving { key, content: block.into() }).collect()
    }

    /// The block must not have changed since it was copied.
    pub(crate) fn page_out(&mut self, Moving { key, content }: Moving<Page>) {
        self.resident.blocks.remove(key);
        self.pages.insert(key, Arc::new(content));
    }

    /// The block must not have been paged in since it was fetched.
    pub(crate) fn page_in(&mut self, Moving { key, content }: Moving<Box<[u8]>>) {
        self.pages.remove(&key);
        self.resident.blocks.insert(key, content);
    }
}

impl Moving<Box<[u8]>> {
    pub(crate) fn store(self, scratch: &Arc<Scratch>) -> disk::Result<Moving<Page>> {
        Ok(Moving { key: self.key, content: scratch.store(&self.content)? })
    }
}

impl Lookup {
    pub(crate) async fn entry(self) -> disk::Result<Option<Entry>> {
        match self {
            Self::Known(entry) => Ok(entry),
            Self::Paged { id, page, .. } => Ok(Block::new(&page.read().await?).get(id)),
        }
    }

    pub(crate) fn blocking_entry(self) -> disk::Result<Option<Entry>> {
        match self {
            Self::Known(entry) => Ok(entry),
            Self::Paged { id, page, .. } => Ok(Block::new(&page.read_vec()?).get(id)),
        }
    }

    /// The block to [page in](PagedIndex::page_in) before the id is changed, unless it is in memory.
    pub(crate) fn fetch_block(&self) -> disk::Result<Option<Moving<Box<[u8]>>>> {
        let Self::Paged { key, page, .. } = self else { return Ok(None) };
        Ok(Some(Moving { key: *key, content: page.read_vec()?.into() }))
    }
}
