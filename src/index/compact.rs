//! The in-memory index: packed blocks, and an unpacked run of the highest ids.
//!
//! The master deals ids nearly in order, so almost every row lands near the end of that run, which is packed
//! a block at a time as it grows. A row for an older id repacks one block. No change costs more than that, so
//! readers never wait long.

use std::{collections::BTreeMap, ops::RangeBounds};

use super::{
    Entry, Totals,
    block::{Block, Slot},
};
use crate::format::{NeedleId, Row};

/// How many of the highest ids stay unpacked, so that uploads which overtake each other repack nothing.
const KEPT_UNPACKED: usize = Block::MAX_LEN / 2;

#[derive(Default)]
pub(crate) struct Index {
    pub(super) blocks: Blocks,
    /// The highest id in any block.
    packed_up_to: Option<NeedleId>,
    /// Sorted, and all above `packed_up_to`.
    newest: Vec<Slot>,
    totals: Totals,
}

impl Index {
    pub(crate) fn get(&self, id: NeedleId) -> Option<Entry> {
        if self.is_packed(id) {
            return Block::new(self.blocks.range(id..).next()?.1).get(id);
        }
        search(&self.newest, id).ok().map(|at| self.newest[at].entry())
    }

    pub(crate) fn totals(&self) -> Totals {
        self.totals
    }

    #[inline]
    pub(crate) fn apply(&mut self, row: Row) {
        if self.is_packed(row.id) {
            return self.apply_to_blocks(&[row]);
        }
        apply_to_slots(&mut self.newest, row, &mut self.totals);
        if self.newest.len() >= Block::MAX_LEN + KEPT_UNPACKED {
            self.pack_newest(Block::MAX_LEN);
        }
    }

    #[inline]
    fn is_packed(&self, id: NeedleId) -> bool {
        Some(id) <= self.packed_up_to
    }

    fn pack_newest(&mut self, count: usize) {
        let slots = &self.newest[..count];
        self.packed_up_to = self.packed_up_to.max(slots.last().map(Slot::id));
        self.blocks.pack(slots);
        self.newest.drain(..count);
    }

    /// Applies rows that are sorted by id and all within the packed range, repacking each block once.
    fn apply_to_blocks(&mut self, mut rows: &[Row]) {
        let mut slots = Vec::with_capacity(Block::MAX_LEN + 1);
        while let Some((highest, block)) = rows.first().and_then(|row| self.blocks.range(row.id..).next()) {
            let (within, later) = rows.split_at(rows.partition_point(|row| row.id <= highest));
            slots.clear();
            slots.extend(Block::new(block).slots());
            within.iter().for_each(|&row| apply_to_slots(&mut slots, row, &mut self.totals));
            // Entries are never removed, so the last of the new blocks has the old one's key and replaces it.
            self.blocks.pack(&slots);
            rows = later;
        }
    }

    #[cfg(test)]
    pub(super) fn heap_len(&self) -> usize {
        // The tree's nodes are about half full.
        let blocks = self.blocks.bytes() + self.blocks.map.len() * 2 * size_of::<(NeedleId, Box<[u8]>)>();
        blocks + self.newest.capacity() * size_of::<Slot>()
    }
}

/// Builds an index from a whole `.idx`. Only the order of the rows for one id matters, so it sorts them twice:
/// each batch, since putting uploads that overtook each other in their places mispredicts a branch or two for every
/// row; and the rows for older ids, so that random ids and heavy overwrites do not repack a block for every row.
#[derive(Default)]
pub(crate) struct Loader {
    index: Index,
    /// Room to sort a batch in.
    order: Vec<u64>,
    gathered: Vec<Row>,
}

impl Loader {
    const BATCH_LEN: u64 = 256;

    pub(crate) fn extend(&mut self, rows: &[Row]) {
        rows.chunks(Self::BATCH_LEN as usize).for_each(|batch| self.apply_batch(batch));
    }

    pub(crate) fn finish(mut self) -> Index {
        self.apply_gathered();
        // Most volumes are never written again.
        self.index.pack_newest(self.index.newest.len());
        self.index.newest.shrink_to_fit();
        self.index
    }

    fn apply_batch(&mut self, batch: &[Row]) {
        // Plain numbers sort without branches. Losing an id's top bits can only make the order less good.
        let key = |(place, row): (u64, &Row)| row.id.0.wrapping_mul(Self::BATCH_LEN) + place;
        self.order.extend((0..).zip(batch).map(key));
        self.order.sort_unstable();
        for row in self.order.drain(..).map(|key| batch[(key % Self::BATCH_LEN) as usize]) {
            if self.index.is_packed(row.id) { self.gathered.push(row) } else { self.index.apply(row) }
        }
        // Growing with the index keeps the repacking linear in the number of rows.
        if self.gathered.len() >= (self.index.blocks.map.len() * Block::MAX_LEN / 4).max(1 << 16) {
            self.apply_gathered();
        }
    }

    fn apply_gathered(&mut self) {
        // The sort is stable, so the last row for an id still wins.
        self.gathered.sort_by_key(|row| row.id);
        self.index.apply_to_blocks(&self.gathered);
        self.gathered.clear();
    }
}

#[inline]
fn search(slots: &[Slot], id: NeedleId) -> Result<usize, usize> {
    match slots.last() {
        Some(last) if id <= last.id() => slots.binary_search_by_key(&id, Slot::id),
        _ => Err(slots.len()),
    }
}

#[inline]
fn apply_to_slots(slots: &mut Vec<Slot>, row: Row, totals: &mut Totals) {
    let place = search(slots, row.id);
    let Some(entry) = totals.apply(row, place.ok().map(|at| slots[at].entry())) else { return };
    match place {
        Ok(at) => slots[at] = Slot::new(row.id, entry),
        Err(at) => slots.insert(at, Slot::new(row.id, entry)),
    }
}

/// Packed blocks, keyed by the highest id in each.
#[derive(Default)]
pub(super) struct Blocks {
    map: BTreeMap<NeedleId, Box<[u8]>>,
    bytes: usize,
}

impl Blocks {
    pub(super) fn range(&self, keys: impl RangeBounds<NeedleId>) -> impl Iterator<Item = (NeedleId, &[u8])> {
        self.map.range(keys).map(|(&key, block)| (key, &**block))
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn insert(&mut self, key: NeedleId, block: Box<[u8]>) {
        self.bytes += block.len();
        self.bytes -= self.map.insert(key, block).map_or(0, |old| old.len());
    }

    pub(super) fn remove(&mut self, key: NeedleId) {
        self.bytes -= self.map.remove(&key).map_or(0, |old| old.len());
    }

    /// Packs `slots` into as few blocks as hold them, of equal length so that each has room to grow.
    fn pack(&mut self, slots: &[Slot]) {
        let count = slots.len().div_ceil(Block::MAX_LEN);
        for at in 0..count {
            let run = &slots[at * slots.len() / count..(at + 1) * slots.len() / count];
            self.insert(run[run.len() - 1].id(), Block::pack(run));
        }
    }
}
