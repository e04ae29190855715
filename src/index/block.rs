//! A sorted run of entries, packed into as few bits as their spread needs.
//!
//! Each of an entry's three fields is stored as its distance from the block's smallest, in a fixed number of
//! bits. Neighbours in a block were written at about the same time, so that is four to six bytes an entry,
//! and any entry can be read without unpacking the others.

use std::array;

use super::Entry;
use crate::format::{ALIGNMENT, Extent, NeedleId};

const FIELDS: usize = 3;

/// An id and its entry as plain numbers: the id, the offset in units of 8, and the size with the delete mark.
#[derive(Clone, Copy)]
pub(super) struct Slot([u64; FIELDS]);

impl Slot {
    #[inline]
    pub(super) fn new(id: NeedleId, Entry { extent, deleted }: Entry) -> Self {
        Self([id.0, extent.offset / ALIGNMENT, u64::from(extent.size) << 1 | u64::from(deleted)])
    }

    #[inline]
    pub(super) fn id(&self) -> NeedleId {
        NeedleId(self.0[0])
    }

    pub(super) fn entry(&self) -> Entry {
        let [_, offset, size] = self.0;
        Entry {
            extent: Extent { offset: offset * ALIGNMENT, size: (size >> 1) as u32 },
            deleted: size & 1 == 1,
        }
    }
}

pub(super) struct Block {
    words: Box<[u64]>,
    smallest: [u64; FIELDS],
    widths: [u8; FIELDS],
    len: u16,
}

impl Block {
    /// Longer blocks spread the header over more entries, but take longer to repack for a change.
    pub(super) const MAX_LEN: usize = 256;

    /// `slots` must be sorted by id, and no more than [`Block::MAX_LEN`].
    pub(super) fn pack(slots: &[Slot]) -> Self {
        let column = |field: usize| slots.iter().map(move |slot| slot.0[field]);
        let smallest: [u64; FIELDS] = array::from_fn(|field| column(field).min().unwrap_or(0));
        let widths = array::from_fn(|field| {
            let used_bits = column(field).fold(0, |bits, value| bits | (value - smallest[field]));
            (u64::BITS - used_bits.leading_zeros()) as u8
        });

        // One spare word lets every field be read as two words, wherever it starts.
        let mut words = vec![0; slots.len() * slot_bits(widths) / 64 + 2].into_boxed_slice();
        let mut bit = 0;
        for slot in slots {
            for (field, width) in widths.into_iter().enumerate() {
                let shifted = u128::from(slot.0[field] - smallest[field]) << (bit % 64);
                words[bit / 64] |= shifted as u64;
                words[bit / 64 + 1] = (shifted >> 64) as u64;
                bit += usize::from(width);
            }
        }
        Self { words, smallest, widths, len: slots.len() as u16 }
    }

    pub(super) fn get(&self, id: NeedleId) -> Option<Entry> {
        let (mut low, mut high) = (0, usize::from(self.len));
        while low < high {
            let middle = low.midpoint(high);
            match self.field(middle, 0).cmp(&id.0) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Greater => high = middle,
                std::cmp::Ordering::Equal => return Some(self.slot(middle).entry()),
            }
        }
        None
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..usize::from(self.len)).map(|at| self.slot(at))
    }

    #[inline]
    fn slot(&self, at: usize) -> Slot {
        Slot(array::from_fn(|field| self.field(at, field)))
    }

    #[inline]
    fn field(&self, at: usize, field: usize) -> u64 {
        let before: usize = self.widths[..field].iter().copied().map(usize::from).sum();
        let bit = at * slot_bits(self.widths) + before;
        let pair = u128::from(self.words[bit / 64 + 1]) << 64 | u128::from(self.words[bit / 64]);
        self.smallest[field] + (pair >> (bit % 64) & ((1 << self.widths[field]) - 1)) as u64
    }

    #[cfg(test)]
    pub(super) fn heap_len(&self) -> usize {
        size_of_val(&*self.words)
    }
}

#[inline]
fn slot_bits(widths: [u8; FIELDS]) -> usize {
    widths.into_iter().map(usize::from).sum()
}
