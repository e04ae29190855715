//! Reading a file of index rows.

use std::ops::Range;

use super::{Index, Laps, Loader};
use crate::{
    disk::{self, File, PIECE_LEN},
    format::{OffsetWidth, Row},
};

/// The whole rows that a file had when this was made. Rows are numbered from 0.
pub(crate) struct IndexFile {
    file: File,
    width: OffsetWidth,
    rows: u64,
    laps: Laps,
}

impl IndexFile {
    pub(crate) fn new(file: &File, width: OffsetWidth) -> disk::Result<Self> {
        Ok(Self {
            file: file.clone(),
            width,
            rows: file.stat()?.len / width.row_len() as u64,
            laps: Laps::default(),
        })
    }

    /// Gives out true offsets in place of the stored ones.
    pub(crate) fn with(self, laps: Laps) -> Self {
        Self { laps, ..self }
    }

    /// Leaves out the rows from number `count` on.
    pub(crate) fn up_to(self, count: u64) -> Self {
        Self { rows: self.rows.min(count), ..self }
    }

    pub(crate) fn width(&self) -> OffsetWidth {
        self.width
    }

    pub(crate) fn row_count(&self) -> u64 {
        self.rows
    }

    /// Where in the file row `number` starts.
    pub(crate) fn position(&self, number: u64) -> u64 {
        number * self.width.row_len() as u64
    }

    pub(crate) fn read(&self, numbers: Range<u64>) -> disk::Result<Vec<Row>> {
        let mut rows = Vec::new();
        self.for_each(numbers, |row| rows.push(row))?;
        Ok(rows)
    }

    /// What all the rows add up to, taken on trust.
    pub(crate) fn load(&self) -> disk::Result<Index> {
        let mut loader = Loader::default();
        self.for_each_run(0..self.rows, |rows| loader.extend(rows))?;
        Ok(loader.finish())
    }

    /// Writes all rows to `target` in this `width`. Offsets that are beyond it wrap around.
    pub(crate) fn copy_as(&self, width: OffsetWidth, target: &File) -> disk::Result<()> {
        let rows_at_once = (PIECE_LEN / width.row_len()) as u64;
        (0..self.rows).step_by(rows_at_once as usize).try_for_each(|first| {
            let rows = self.read(first..first + rows_at_once)?;
            target.write(&[width.encode(&rows)], first * width.row_len() as u64)
        })
    }

    /// Visits those of the rows `numbers` that exist, in order and in bounded memory.
    pub(crate) fn for_each(&self, numbers: Range<u64>, mut visit: impl FnMut(Row)) -> disk::Result<()> {
        self.for_each_run(numbers, |rows| rows.iter().copied().for_each(&mut visit))
    }

    /// Likewise, many at a time.
    pub(crate) fn for_each_run(
        &self,
        numbers: Range<u64>,
        mut visit: impl FnMut(&[Row]),
    ) -> disk::Result<()> {
        let rows_per_piece = PIECE_LEN / self.width.row_len();
        let end = numbers.end.min(self.rows);
        let (mut piece, mut rows) = (Vec::new(), Vec::new());
        for first in (numbers.start..end).step_by(rows_per_piece) {
            piece.resize(self.position((end - first).min(rows_per_piece as u64)) as usize, 0);
            self.file.read_exact(&mut piece, self.position(first))?;
            rows.clear();
            rows.extend(self.width.rows(&piece));
            self.laps.apply(first, &mut rows);
            visit(&rows);
        }
        Ok(())
    }
}
