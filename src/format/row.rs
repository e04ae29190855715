//! The rows of `.idx`, `.ecx` and `.sdx` files.

use std::fmt;

use bytes::Buf;

use super::{ALIGNMENT, NeedleId, Version};

/// How many bytes a row spends on its offset. Go fixes this when it is built; here it belongs to the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OffsetWidth {
    Four = 4,
    Five = 5,
}

impl OffsetWidth {
    pub(crate) const ALL: [Self; 2] = [Self::Four, Self::Five];

    pub(crate) fn from_bytes(bytes: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|&width| width as u32 == bytes)
    }

    /// How the Go build for this width starts its version.
    pub(crate) fn build_name(self) -> &'static str {
        match self {
            Self::Four => "30GB",
            Self::Five => "8000GB",
        }
    }

    pub(crate) const fn row_len(self) -> usize {
        12 + self as usize
    }

    /// The length of `.dat` that rows can address: 32 GiB or 8 TiB.
    pub(crate) const fn max_volume_len(self) -> u64 {
        ALIGNMENT << (8 * self as u64)
    }

    pub(crate) fn encode(self, rows: &[Row]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(rows.len() * self.row_len());
        rows.iter().for_each(|row| row.encode(self, &mut bytes));
        bytes
    }

    /// The whole rows at the start of `bytes`.
    #[inline]
    pub(crate) fn rows(self, bytes: &[u8]) -> impl DoubleEndedIterator<Item = Row> + ExactSizeIterator {
        bytes.chunks_exact(self.row_len()).map(move |row| self.parse_row(row))
    }

    #[inline]
    fn parse_row(self, mut row: &[u8]) -> Row {
        let (id, low) = (row.get_u64(), row.get_u32());
        // The fifth byte was added later: it is the most significant, yet comes last.
        let high = if self == Self::Five { row.get_u8() } else { 0 };
        let offset = (u64::from(high) << 32 | u64::from(low)) * ALIGNMENT;
        Row { id: NeedleId(id), offset, size: row.get_i32() }
    }
}

impl fmt::Display for OffsetWidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-byte", *self as u8)
    }
}

/// Where a needle's record lies in a `.dat`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// In bytes from the start of the file.
    pub(crate) offset: u64,
    /// The size in the record's header: that of its body alone.
    pub(crate) size: u32,
}

impl Extent {
    /// Where the next record starts.
    pub(crate) fn end(self, version: Version) -> u64 {
        self.offset + version.record_len(self.size)
    }
}

/// One change to an index. The last row for an id wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Row {
    pub(crate) id: NeedleId,
    /// In bytes from the start of the `.dat`.
    pub(crate) offset: u64,
    /// Negative for a delete.
    pub(crate) size: i32,
}

impl Row {
    pub(crate) fn put(id: NeedleId, extent: Extent) -> Self {
        Self { id, offset: extent.offset, size: extent.size.cast_signed() }
    }

    /// `tombstone` is the offset of the delete's record, or 0 where none can be written, as on a tiered volume.
    pub(crate) fn delete(id: NeedleId, tombstone: u64) -> Self {
        Self { id, offset: tombstone, size: -1 }
    }

    /// Where the needle now is, or `None` if this row deletes it.
    #[inline]
    pub(crate) fn live(self) -> Option<Extent> {
        let size = u32::try_from(self.size).ok()?;
        (self.offset != 0).then_some(Extent { offset: self.offset, size })
    }

    /// The record that was appended with this row: the needle, or a delete's tombstone.
    #[inline]
    pub(crate) fn record(self) -> Option<Extent> {
        (self.offset != 0).then_some(Extent { offset: self.offset, size: self.size.max(0).cast_unsigned() })
    }

    /// Appends the row to `out`. An offset beyond [`OffsetWidth::max_volume_len`] wraps around, as in Go.
    pub(crate) fn encode(self, width: OffsetWidth, out: &mut Vec<u8>) {
        debug_assert!(self.offset.is_multiple_of(ALIGNMENT));
        let units = self.offset / ALIGNMENT;
        out.extend(self.id.0.to_be_bytes());
        out.extend((units as u32).to_be_bytes());
        if width == OffsetWidth::Five {
            out.push((units >> 32) as u8);
        }
        out.extend(self.size.to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_most_significant_byte_comes_last() {
        let mut bytes = Vec::new();
        Row::delete(NeedleId(7), 0x01_0203_0405 * 8).encode(OffsetWidth::Five, &mut bytes);
        assert_eq!(bytes, [0, 0, 0, 0, 0, 0, 0, 7, 2, 3, 4, 5, 1, 0xff, 0xff, 0xff, 0xff]);
        assert_eq!(OffsetWidth::Four.max_volume_len(), 32 << 30);
    }

    proptest! {
        #[test]
        fn rows_round_trip_in_both_widths(id: u64, offset: u64, size: i32) {
            for width in OffsetWidth::ALL {
                let row = Row { id: NeedleId(id), offset: offset % width.max_volume_len() / 8 * 8, size };
                let mut bytes = Vec::new();
                row.encode(width, &mut bytes);
                prop_assert_eq!(bytes.len(), width.row_len());
                bytes.push(0);
                prop_assert_eq!(width.rows(&bytes).collect::<Vec<_>>(), [row]);
            }
        }
    }
}
