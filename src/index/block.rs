//! A sorted run of entries, packed into as few bits as their spread needs.
//!
//! Each of an entry's three fields is stored as its distance from the block's smallest, in a fixed number of
//! bits. Neighbours in a block were written at about the same time, so that is four to six bytes an entry,
//! and any entry can be read without unpacking the others.
//!
//! A block is plain bytes, so that it reads the same from memory and from a page: for each field, the smallest
//! value (8) and the width (1); the number of entries (2); the entries; and spare room for reading past them.

use std::{array, cmp::Ordering};

use bytes::{Buf, BufMut};

use super::Entry;
use crate::format::{ALIGNMENT, Extent, NeedleId};

const FIELDS: usize = 3;
const HEADER_LEN: usize = 9 * FIELDS + 2;
/// A field is read by way of this many bytes, wherever it starts and however short it is.
const WINDOW_LEN: usize = size_of::<u128>();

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

/// A view of the bytes that [`Block::pack`] made.
pub(super) struct Block<'a> {
    columns: [Column; FIELDS],
    len: usize,
    bits: &'a [u8],
}

#[derive(Clone, Copy)]
struct Column {
    smallest: u64,
    width: usize,
}

impl<'a> Block<'a> {
    /// Longer blocks spread the header over more entries, but take longer to repack for a change.
    pub(super) const MAX_LEN: usize = 256;

    /// `slots` must be sorted by id, and no more than [`Block::MAX_LEN`].
    pub(super) fn pack(slots: &[Slot]) -> Box<[u8]> {
        let (mut smallest, mut largest) = ([u64::MAX; FIELDS], [0; FIELDS]);
        for Slot(values) in slots {
            smallest = array::from_fn(|field| smallest[field].min(values[field]));
            largest = array::from_fn(|field| largest[field].max(values[field]));
        }
        let columns: [Column; FIELDS] = array::from_fn(|field| Column {
            smallest: smallest[field],
            width: (u64::BITS - largest[field].saturating_sub(smallest[field]).leading_zeros()) as usize,
        });
        let len = HEADER_LEN + slots.len() * slot_bits(&columns) / 8 + WINDOW_LEN;
        let mut bytes = Vec::with_capacity(len);
        for Column { smallest, width } in columns {
            bytes.put_u64_le(smallest);
            bytes.put_u8(width as u8);
        }
        bytes.put_u16_le(slots.len() as u16);

        let (mut word, mut used) = (0, 0);
        for slot in slots {
            for (value, Column { smallest, width }) in slot.0.into_iter().zip(columns) {
                let distance = value - smallest;
                word |= distance << used;
                used += width;
                if used >= 64 {
                    bytes.extend(word.to_le_bytes());
                    used -= 64;
                    word = distance.unbounded_shr((width - used) as u32);
                }
            }
        }
        bytes.extend(word.to_le_bytes());
        bytes.resize(len, 0);
        bytes.into()
    }

    pub(super) fn new(mut bytes: &'a [u8]) -> Self {
        let columns =
            array::from_fn(|_| Column { smallest: bytes.get_u64_le(), width: bytes.get_u8().into() });
        Self { columns, len: bytes.get_u16_le().into(), bits: bytes }
    }

    pub(super) fn get(&self, id: NeedleId) -> Option<Entry> {
        let (mut low, mut high) = (0, self.len);
        while low < high {
            let middle = low.midpoint(high);
            match self.field(middle, 0).cmp(&id.0) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Some(self.slot(middle).entry()),
            }
        }
        None
    }

    pub(super) fn slots(self) -> impl Iterator<Item = Slot> {
        (0..self.len).map(move |at| self.slot(at))
    }

    #[inline]
    fn slot(&self, at: usize) -> Slot {
        Slot(array::from_fn(|field| self.field(at, field)))
    }

    #[inline]
    fn field(&self, at: usize, field: usize) -> u64 {
        let Column { smallest, width } = self.columns[field];
        let bit = at * slot_bits(&self.columns) + slot_bits(&self.columns[..field]);
        let window = (&self.bits[bit / 8..]).get_u128_le();
        smallest + ((window >> (bit % 8)) & ((1 << width) - 1)) as u64
    }
}

#[inline]
fn slot_bits(columns: &[Column]) -> usize {
    columns.iter().map(|column| column.width).sum()
}
