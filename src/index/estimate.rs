//! The counts that Go arrives at for a read-only volume, whose index it never loads.
//!
//! A Go server that has copied such a volume compares its own counts with the source's, and discards the copy if
//! they differ at all. They come from a Bloom filter, so even that filter's mistakes must be made here too.

use super::IndexFile;
use crate::{disk, format::NeedleId};

const FALSE_POSITIVE_RATE: f64 = 0.001;
const PROBES: u64 = 10;
const ROWS_AT_ONCE: u64 = 8192;

/// Every row counts as a file, so only the difference of the two means much.
pub(crate) struct Estimate {
    pub(crate) files: u64,
    pub(crate) deleted: u64,
}

impl Estimate {
    /// Of the first `rows` rows. One counts as deleted if it has no content, or a later one seems to have its id.
    pub(crate) fn of(file: &IndexFile, rows: u64) -> disk::Result<Self> {
        let (mut later_ids, mut deleted) = (Filter::new(rows), 0);
        for piece in (0..rows.div_ceil(ROWS_AT_ONCE)).rev() {
            let first = piece * ROWS_AT_ONCE;
            for row in file.read(first..rows.min(first + ROWS_AT_ONCE))?.into_iter().rev() {
                deleted += u64::from(later_ids.insert(row.id) || row.size <= 0);
            }
        }
        Ok(Self { files: rows, deleted })
    }
}

struct Filter {
    words: Vec<u64>,
    bits: u64,
}

impl Filter {
    fn new(capacity: u64) -> Self {
        let ids_per_bit = 0.5_f64.ln().powi(2) / FALSE_POSITIVE_RATE.ln().abs();
        let bits = (capacity as f64 / ids_per_bit).ceil() as u64;
        Self { words: vec![0; bits.div_ceil(64) as usize], bits }
    }

    /// Says whether `id` seemed to be there already.
    fn insert(&mut self, id: NeedleId) -> bool {
        let fnv1 = |hash: u64, byte| hash.wrapping_mul(0x100_0000_01b3) ^ u64::from(byte);
        let hash = id.0.to_be_bytes().into_iter().fold(0xcbf2_9ce4_8422_2325, fnv1);
        let mut was_there = true;
        for probe in 0..PROBES {
            let bit = ((hash & 0xffff_ffff) + (hash >> 32) * probe) % self.bits;
            let (word, mask) = (&mut self.words[(bit / 64) as usize], 1 << (bit % 64));
            was_there &= *word & mask != 0;
            *word |= mask;
        }
        was_there
    }
}
