//! The true offsets of a volume that has outgrown them.
//!
//! Go's 4-byte build lets a `.dat` pass 32 GiB, and then stores each offset less that much.

use crate::{
    disk,
    format::{OffsetWidth, Row, Version},
    index::IndexFile,
};

/// What to add to the stored offsets: each amount with the number of the first entry that it holds for.
#[derive(Clone, Debug, Default)]
pub(crate) struct Laps(Vec<(u64, u64)>);

impl Laps {
    /// Reads nothing unless the `.dat` is too long for its offsets. `is_there` tells whether an entry leads to its
    /// record, and is asked only about those that do not start where the one before them ends.
    pub(crate) fn find(
        file: &IndexFile,
        version: Version,
        dat_len: u64,
        mut is_there: impl FnMut(Row) -> disk::Result<bool>,
    ) -> disk::Result<Self> {
        let (mut laps, lap) = (Self::default(), file.width().max_volume_len());
        if dat_len <= lap {
            return Ok(laps);
        }
        let (mut number, mut reached, mut outcome) = (0, 0, Ok(()));
        file.for_each(0..file.row_count(), |mut row| {
            if row.offset == reached % lap {
                row.offset = reached;
            } else if row.offset != 0 {
                let mut later = (row.offset + lap..dat_len).step_by(lap as usize);
                let mut is_there = |&offset: &u64| {
                    is_there(Row { offset, ..row }).map_err(|error| outcome = Err(error)).unwrap_or(false)
                };
                row.offset = later.find(&mut is_there).unwrap_or(row.offset);
            }
            reached = row.record().map_or(reached, |extent| extent.end(version));
            laps.note(number, row, file.width());
            number += 1;
        })?;
        outcome.map(|()| laps)
    }

    /// Takes the entry with the next `number`, which has its true offset.
    #[inline]
    pub(crate) fn note(&mut self, number: u64, row: Row, width: OffsetWidth) {
        let amount = row.offset - row.offset % width.max_volume_len();
        if amount != self.0.last().map_or(0, |&(_, amount)| amount) {
            self.0.push((number, amount));
        }
    }

    /// Corrects a run of entries that begins with number `first`.
    pub(super) fn apply(&self, first: u64, rows: &mut [Row]) {
        if self.0.is_empty() {
            return;
        }
        for (number, row) in (first..).zip(rows) {
            let later = self.0.partition_point(|&(from, _)| from <= number);
            row.offset += self.0[..later].last().map_or(0, |&(_, amount)| amount);
        }
    }
}
