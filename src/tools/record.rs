//! Reading one record from a `.dat` or from shards. Unlike a server's read, it also shows one that has expired
//! or fails its checksum.

use std::ops::Range;

use super::ToolError;
use crate::{
    disk::{File, PIECE_LEN},
    erasure::EncodedVolume,
    format::{
        CrcHasher, Extent, NeedleId, Version,
        needle::{Damage, Head, Tail},
    },
};

pub(super) enum Storage {
    Dat { file: File, len: u64, version: Version },
    Shards(Box<EncodedVolume>),
    Remote,
}

impl Storage {
    /// The version of the record at `extent`, which must be all there.
    fn version_at(&self, extent: Extent) -> Result<Version, ToolError> {
        match self {
            Self::Dat { len, version, .. } if extent.end(*version) <= *len => Ok(*version),
            Self::Shards(volume) if volume.shards_of(extent).is_some() => Ok(volume.encoding.version),
            Self::Remote => Err(ToolError::Tiered),
            _ => Err(Damage::Truncated.into()),
        }
    }

    fn read(&self, range: Range<u64>) -> Result<Vec<u8>, ToolError> {
        match self {
            Self::Dat { file, .. } => Ok(file.read_vec(range.start, (range.end - range.start) as usize)?),
            Self::Shards(volume) => {
                let mut bytes = Vec::new();
                for span in volume.layout().spans(range) {
                    let shard = volume.shard(span.shard).ok_or(ToolError::NoShard(span.shard))?;
                    bytes.extend(shard.file.read_vec(span.offset, span.len as usize)?);
                }
                Ok(bytes)
            }
            Self::Remote => Err(ToolError::Tiered),
        }
    }
}

pub(super) struct Record<'a> {
    storage: &'a Storage,
    offset: u64,
    pub(super) head: Head,
    pub(super) tail: Tail,
}

impl<'a> Record<'a> {
    pub(super) fn read(storage: &'a Storage, id: NeedleId, extent: Extent) -> Result<Self, ToolError> {
        let (Extent { offset, size }, version) = (extent, storage.version_at(extent)?);
        let head =
            Head::parse_expected(&storage.read(offset..offset + Head::LEN as u64)?, version, id, size)?;
        let tail = head.tail_range();
        let tail = Tail::parse(&head, storage.read(offset + tail.start..offset + tail.end)?.into())?;
        Ok(Self { storage, offset, head, tail })
    }

    /// The data as it is stored, a piece at a time.
    pub(super) fn pieces(&self) -> impl Iterator<Item = Result<Vec<u8>, ToolError>> {
        let data = self.head.data_range();
        let (start, end) = (self.offset + data.start, self.offset + data.end);
        (start..end).step_by(PIECE_LEN).map(move |at| self.storage.read(at..end.min(at + PIECE_LEN as u64)))
    }

    pub(super) fn verify(&self) -> Result<(), ToolError> {
        let mut hasher = CrcHasher::new();
        for piece in self.pieces() {
            hasher.update(&piece?);
        }
        if self.head.size == 0 { Ok(()) } else { Ok(self.tail.verify(hasher.finish())?) }
    }
}
