//! The `.ecx` file: the rows that were live at the encode, sorted by id. It is searched where it lies, so an
//! encoded volume costs no memory and no time at start.

use std::{cmp::Ordering, ops::Range, path::Path};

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
        let sample = |limit: u64| file.read_vec(0, len.min(limit) as usize);
        let start = sample(4096)?;
        let mut width = detect_width(&start, len);
        if !is_sound(&Vec::from_iter(width.rows(&start))) {
            width = detect_width(&sample(1 << 20)?, len);
        }
        Ok(Self { file, len, width })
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
        Ok(count > 0
            && !self.ends_in_part_of_a_row()
            && is_sound(&file.read(0..ROWS_PER_READ)?)
            && is_sound(&file.read(count.saturating_sub(ROWS_PER_READ)..count)?))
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
        let mut found = self.width.rows(&bytes).filter(|row| row.id == id);
        let first = found.next();
        if found.next().is_none() {
            return Ok(first);
        }
        // A damaged id has made a twin of this one, and Go's search may well come upon the right entry.
        let entries: Vec<_> = self.width.rows(&bytes).collect();
        let halved = halve(0..entries.len() as u64, id, |number| Ok(entries[number as usize]))?;
        Ok(halved.map(|number| entries[number as usize]).or(first))
    }

    /// Some entries from all over the index, with those around `id`. `None` if a binary search misses that.
    pub(super) fn sample(&self, id: NeedleId) -> disk::Result<Option<Vec<Row>>> {
        let (file, count) = (IndexFile::new(&self.file, self.width)?, self.row_count());
        let Some(near) = self.position(id)? else { return Ok(None) };
        let mut numbers: Vec<_> = (0..=8).map(|eighth| count.saturating_sub(1) * eighth / 8).collect();
        numbers.extend(near.saturating_sub(2)..near + 3);
        numbers.sort_unstable();
        numbers.dedup();
        let entries = numbers.into_iter().map(|at| file.read(at..at + 1));
        Ok(Some(entries.collect::<disk::Result<Vec<_>>>()?.concat()))
    }

    fn position(&self, id: NeedleId) -> disk::Result<Option<u64>> {
        halve(0..self.row_count(), id, |number| {
            let bytes = self.file.read_vec(number * self.row_len(), self.width.row_len())?;
            Ok(self.width.rows(&bytes).next().expect("a whole entry was read"))
        })
    }

    pub(super) fn mark_deleted(&self, id: NeedleId) -> disk::Result<()> {
        self.position(id)?.map_or(Ok(()), |number| self.mark(number))
    }

    pub(super) fn mark_all_deleted(&self, is_deleted: impl Fn(NeedleId) -> bool) -> disk::Result<()> {
        let (mut numbers, mut unmarked) = (0.., Vec::new());
        self.for_each(|row| unmarked.extend(numbers.next().filter(|_| row.size >= 0 && is_deleted(row.id))))?;
        unmarked.iter().try_for_each(|&number| self.mark(number))?;
        if unmarked.is_empty() { Ok(()) } else { self.file.sync() }
    }

    /// The size comes last in an entry.
    fn mark(&self, number: u64) -> disk::Result<()> {
        self.file.write(&[(-1_i32).to_be_bytes()], (number + 1) * self.row_len() - 4)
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

fn is_sound(entries: &[Row]) -> bool {
    entries.is_sorted_by(|a, b| a.id < b.id) && entries.iter().all(|entry| entry.offset > 0)
}

/// The number of the entry that a binary search ends on.
fn halve(
    mut numbers: Range<u64>,
    id: NeedleId,
    entry: impl Fn(u64) -> disk::Result<Row>,
) -> disk::Result<Option<u64>> {
    while !numbers.is_empty() {
        let middle = numbers.start.midpoint(numbers.end);
        match entry(middle)?.id.cmp(&id) {
            Ordering::Equal => return Ok(Some(middle)),
            Ordering::Less => numbers.start = middle + 1,
            Ordering::Greater => numbers.end = middle,
        }
    }
    Ok(None)
}

/// Nothing records the width of an `.ecx`. Read in the wrong one, its rows drift by a byte each, so their ids do
/// not ascend for long. In a file too short to show that, the drift still blows the numbers up.
fn detect_width(start: &[u8], len: u64) -> OffsetWidth {
    /// What one damaged entry accounts for.
    const STRAY_FAULTS: usize = 2;
    /// Weighed against the digits: less than the 40 bits that two rows gain by drifting.
    const BITS_PER_FAULT: usize = 30;

    let rows_of = |width: OffsetWidth| {
        Vec::from_iter(width.rows(start).filter(|row| (row.id.0, row.offset, row.size) != (0, 0, 0)))
    };
    let compared = OffsetWidth::ALL.map(|width| rows_of(width).len()).into_iter().min().unwrap_or(0);
    let oddity = |&width: &OffsetWidth| {
        let rows = rows_of(width);
        let out_of_order = rows.windows(2).filter(|pair| pair[0].id >= pair[1].id).count();
        // The mark of a delete is written in place, and a crash may have left only its first bytes.
        let faults = out_of_order + rows.iter().filter(|row| row.offset == 0 || row.size >> 24 < -1).count();
        let is_cut = !len.is_multiple_of(width.row_len() as u64);
        let numbers = rows[..compared].iter().flat_map(|row| [row.id.0, row.offset, row.size.max(0) as u64]);
        let bits: usize = numbers.map(|number| (u64::BITS - number.leading_zeros()) as usize).sum();
        (faults.saturating_sub(STRAY_FAULTS), bits + BITS_PER_FAULT * (faults + usize::from(is_cut)))
    };
    [OffsetWidth::Five, OffsetWidth::Four].into_iter().min_by_key(oddity).unwrap_or(OffsetWidth::Five)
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

    /// Short files, as they are the ones that show least.
    fn short_indexes(width: OffsetWidth) -> impl Iterator<Item = Vec<u8>> {
        let shapes = [(1, 300), (1, 256), (3, 0), (256, 4096), (1, -1), (0x1357_9bdf_2468, 1 << 20)];
        (1..20).flat_map(move |count| {
            shapes.map(|(step, size): (u64, i32)| {
                let mut bytes = Vec::new();
                for n in 1..=count {
                    let offset = 8 + (n * 7 % 23) * (u64::from(size.unsigned_abs()) / 8 * 8 + 40);
                    Row { id: NeedleId(n * step), offset, size }.encode(width, &mut bytes);
                }
                bytes
            })
        })
    }

    #[test]
    fn a_short_index_tells_its_width() {
        for width in OffsetWidth::ALL {
            for bytes in short_indexes(width) {
                assert_eq!(detect_width(&bytes, bytes.len() as u64), width, "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_flipped_bit_or_a_cut_does_not_change_the_width() {
        for width in OffsetWidth::ALL {
            let mut whole = Vec::new();
            for (id, offset, size) in
                [(1, 856, 312), (2, 14048, 84), (4, 8, 2633), (5, 4000, 676), (9, 16, -1)]
            {
                Row { id: NeedleId(id), offset, size }.encode(width, &mut whole);
            }
            for len in 2 * width.row_len()..whole.len() {
                assert_eq!(detect_width(&whole[..len], len as u64), width, "cut to {len}");
            }
            for bit in 0..8 * whole.len() {
                let mut flipped = whole.clone();
                flipped[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(detect_width(&flipped, flipped.len() as u64), width, "bit {bit}");
            }
        }
    }
}
