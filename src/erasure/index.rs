//! The `.ecx` file: the rows that were live at the encode, sorted by id. It is searched where it lies, so an
//! encoded volume costs no memory and no time at start.

use std::{cmp::Ordering, path::Path};

use super::{Error, Result};
use crate::{
    disk::{self, Disk, File, PIECE_LEN},
    format::{NeedleId, OffsetWidth, Row},
    index::IndexFile,
};

/// About a page. Once a search is down to this many rows, one read is cheaper than more halving.
const ROWS_PER_READ: u64 = 240;

#[derive(Clone)]
pub(crate) struct SortedIndex {
    file: File,
    len: u64,
    width: OffsetWidth,
}

impl SortedIndex {
    pub(crate) fn open(file: File) -> disk::Result<Self> {
        let len = file.stat()?.len;
        let start = file.read_vec(0, len.min(4096) as usize)?;
        Ok(Self { file, len, width: detect_width(&start, len) })
    }

    /// The same index from `path`, if that has a whole copy which can be read.
    pub(super) fn reopen(&self, disk: &Disk, path: &Path) -> disk::Result<Option<Self>> {
        disk.successor(&self.file, path, self.len)?.map(Self::open).transpose()
    }

    pub(super) fn has_failed_a_read(&self) -> bool {
        self.file.has_failed_a_read()
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.file.is_lost(self.len)
    }

    pub(crate) fn width(&self) -> OffsetWidth {
        self.width
    }

    pub(crate) fn row_count(&self) -> u64 {
        self.len / self.row_len()
    }

    pub(super) fn ends_in_part_of_a_row(&self) -> bool {
        !self.len.is_multiple_of(self.row_len())
    }

    /// Judges by the two ends, which is where a crash or a broken copy shows.
    pub(super) fn looks_whole(&self) -> disk::Result<bool> {
        let (file, count) = (IndexFile::new(&self.file, self.width)?, self.row_count());
        let is_sound =
            |rows: Vec<Row>| rows.is_sorted_by(|a, b| a.id < b.id) && rows.iter().all(|row| row.offset > 0);
        Ok(count > 0
            && !self.ends_in_part_of_a_row()
            && is_sound(file.read(0..ROWS_PER_READ)?)
            && is_sound(file.read(count.saturating_sub(ROWS_PER_READ)..count)?))
    }

    pub(crate) async fn find(&self, id: NeedleId) -> disk::Result<Option<Row>> {
        let (mut low, mut high) = (0, self.row_count());
        while high - low > ROWS_PER_READ {
            let middle = low.midpoint(high);
            let bytes = self.file.read(middle * self.row_len(), self.width.row_len()).await?;
            match self.width.rows(&bytes).next().map(|row| (row.id.cmp(&id), row)) {
                Some((Ordering::Equal, row)) => return Ok(Some(row)),
                Some((Ordering::Less, _)) => low = middle + 1,
                _ => high = middle,
            }
        }
        let bytes = self.file.read(low * self.row_len(), ((high - low) * self.row_len()) as usize).await?;
        Ok(self.width.rows(&bytes).find(|row| row.id == id))
    }

    pub(crate) fn for_each(&self, visit: impl FnMut(Row)) -> disk::Result<()> {
        IndexFile::new(&self.file, self.width)?.for_each(0..self.row_count(), visit)
    }

    pub(crate) fn rows(&self) -> disk::Result<Vec<Row>> {
        IndexFile::new(&self.file, self.width)?.read(0..self.row_count())
    }

    /// Rewrites a file that is not yet in place, if its rows have another width.
    pub(crate) fn convert(self, width: OffsetWidth) -> Result<()> {
        if width == self.width {
            return Ok(());
        }
        let rows = self.rows()?;
        if rows.iter().any(|row| row.offset >= width.max_volume_len()) {
            return Err(Error::TooWide(width));
        }
        self.file.truncate(0)?;
        Ok(write_rows(&self.file, &rows, width)?)
    }

    fn row_len(&self) -> u64 {
        self.width.row_len() as u64
    }
}

pub(super) fn write_rows(file: &File, rows: &[Row], width: OffsetWidth) -> disk::Result<()> {
    let (mut piece, mut offset) = (Vec::new(), 0);
    for rows in rows.chunks(PIECE_LEN / width.row_len()) {
        piece.clear();
        rows.iter().for_each(|row| row.encode(width, &mut piece));
        file.write_behind(&piece, offset)?;
        offset += piece.len() as u64;
    }
    Ok(())
}

/// Nothing records the width of an `.ecx`. Read in the wrong one, its rows drift by a byte each, so their ids do
/// not ascend for long. The length decides among files that are too short to show that.
fn detect_width(start: &[u8], len: u64) -> OffsetWidth {
    let evidence = |&width: &OffsetWidth| {
        let rows: Vec<_> = width.rows(start).collect();
        let out_of_order = rows.windows(2).filter(|pair| pair[0].id >= pair[1].id).count();
        (std::cmp::Reverse(out_of_order), len.is_multiple_of(width.row_len() as u64))
    };
    OffsetWidth::ALL.into_iter().max_by_key(evidence).unwrap_or(OffsetWidth::Five)
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::disk::{Open, faulty::FaultyDisk};

    #[tokio::test]
    async fn rows_are_found_in_either_width_at_any_count_and_spacing() {
        let file = FaultyDisk::default().disk().open(Path::new("/data/7.ecx"), Open::Create).unwrap();
        for (count, step) in
            [1, 2, 3, 16, 17, 272, 1000].into_iter().flat_map(|n| [(n, 2), (n, 0x1357_9bdf_2468)])
        {
            let row = |n: u64| Row { id: NeedleId(n * step), offset: n * 1096, size: 1050 };
            let rows: Vec<_> = (1..=count).map(row).collect();
            file.truncate(0).unwrap();
            write_rows(&file, &rows, OffsetWidth::Five).unwrap();
            for width in OffsetWidth::ALL {
                SortedIndex::open(file.clone()).unwrap().convert(width).unwrap();
                let index = SortedIndex::open(file.clone()).unwrap();
                assert_eq!(index.width(), width, "{count} rows");
                for row in &rows {
                    assert_eq!(index.find(row.id).await.unwrap(), Some(*row));
                    assert_eq!(index.find(NeedleId(row.id.0 + 1)).await.unwrap(), None);
                }
            }
        }
    }
}
