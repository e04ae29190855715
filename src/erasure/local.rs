//! The encoded `.dat`, as far as the shard files of this server give it. For jobs: every call blocks.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;

use super::{Error, Inventory, Recipe, Result, holding::usual_len};
use crate::{
    disk::{File, Open, PIECE_LEN},
    format::{
        CrcHasher, Encoding, Extent, Layout, NeedleId, ShardId, ShardSet, Span, Superblock, Version,
        needle::{Damage, HEADER_LEN, Head, Tail},
    },
};

#[derive(Clone)]
pub(super) struct LocalShards {
    pub(super) encoding: Encoding,
    pub(super) shard_len: u64,
    pub(super) files: BTreeMap<ShardId, File>,
}

impl LocalShards {
    /// Every file of the current encode that opens, complete or not.
    pub(super) fn open(inventory: &Inventory) -> Self {
        let (encoding, found) = (inventory.encoding(), inventory.longest_copies());
        let usual = usual_len(found.values().map(|&(_, len)| len)).map(|(len, _)| len);
        let files = found.iter().filter_map(|(&id, (files, _))| {
            let opened = files.disk().open(&files.shard(id), Open::Read);
            Some((id, opened.inspect_err(|error| tracing::error!("{error}")).ok()?))
        });
        Self { encoding, shard_len: encoding.shard_len().or(usual).unwrap_or(0), files: files.collect() }
    }

    pub(super) fn ids(&self) -> ShardSet {
        self.files.keys().copied().collect()
    }

    pub(super) fn without(&self, shards: ShardSet) -> Self {
        let mut rest = self.clone();
        rest.files.retain(|&id, _| !shards.contains(id));
        rest
    }

    /// How many more there are than it takes to compute all others.
    pub(super) fn spare_count(&self) -> usize {
        self.files.len().saturating_sub(self.encoding.ratio.needed())
    }

    pub(super) fn layout(&self) -> Layout {
        self.encoding.layout(self.shard_len)
    }

    /// The length of the `.dat` with the zeros that fill up the shards.
    pub(super) fn capacity(&self) -> u64 {
        self.shard_len * self.encoding.ratio.needed() as u64
    }

    /// From the shard itself, or else computed from the first others.
    pub(super) fn read_span(&self, shard: ShardId, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if let Some(file) = self.files.get(&shard) {
            return file.read_exact(buffer, offset).map_err(|error| Error::Shard(shard, error));
        } else if self.files.len() < self.encoding.ratio.needed() {
            return Err(Error::MissingData(shard));
        }
        let from: Vec<_> = self.ids().iter().take(self.encoding.ratio.needed()).collect();
        let mut inputs = vec![vec![0; buffer.len()]; from.len()];
        from.iter().zip(&mut inputs).try_for_each(|(&id, input)| self.read_span(id, offset, input))?;
        let (from, inputs): (Vec<_>, Vec<_>) =
            from.iter().zip(&inputs).map(|(id, input)| (id.number(), input.as_slice())).unzip();
        Recipe::new(&from, &[shard.number()]).apply(&inputs, &mut [buffer]);
        Ok(())
    }

    /// Appends this part of the `.dat` to `buffer`.
    pub(super) fn append(&self, range: Range<u64>, buffer: &mut Vec<u8>) -> Result<()> {
        let mut at = buffer.len();
        buffer.extend_from_slice(&vec![0; (range.end - range.start) as usize]);
        for Span { shard, offset, len } in self.layout().spans(range) {
            self.read_span(shard, offset, &mut buffer[at..][..len as usize])?;
            at += len as usize;
        }
        Ok(())
    }

    pub(super) fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.append(range, &mut bytes).map(|()| bytes)
    }

    pub(super) fn superblock(&self) -> Result<Superblock> {
        parse_superblock(self.read(0..Superblock::LEN as u64)?).ok_or(Error::Superblock)
    }

    /// `None` unless a record that fits in the shards seems to start there.
    pub(super) fn head_at(&self, offset: u64) -> Result<Option<Head>> {
        if offset + Head::LEN as u64 > self.capacity() {
            return Ok(None);
        }
        let head = Head::parse(&self.read(offset..offset + Head::LEN as u64)?, self.encoding.version).ok();
        Ok(head.filter(|head| head.id.0 != 0 && offset + head.record_len() <= self.capacity()))
    }

    /// Says what is wrong with a record.
    pub(super) fn check(&self, id: NeedleId, extent: Extent) -> Result<Option<Damage>> {
        self.copy_record(id, extent, &mut Vec::new(), |buffer| {
            buffer.clear();
            Ok(())
        })
    }

    /// Appends a record to `buffer` as it is, and says what is wrong with it. `drain` comes before each piece.
    pub(super) fn copy_record(
        &self,
        id: NeedleId,
        extent: Extent,
        buffer: &mut Vec<u8>,
        mut drain: impl FnMut(&mut Vec<u8>) -> Result<()>,
    ) -> Result<Option<Damage>> {
        let version = self.encoding.version;
        if extent.end(version) > self.capacity() {
            return Ok(Some(Damage::Truncated));
        }
        let (len, mut head) = (version.record_len(extent.size), Err(Damage::Truncated));
        let (mut hasher, mut tail) = (CrcHasher::new(), Vec::new());
        for start in (0..len).step_by(PIECE_LEN) {
            drain(buffer)?;
            let (end, filled) = (len.min(start + PIECE_LEN as u64), buffer.len());
            self.append(extent.offset + start..extent.offset + end, buffer)?;
            let piece = &buffer[filled..];
            if start == 0 {
                head = Head::parse_expected(piece, version, id, extent.size);
            }
            let at = |offset: u64| (offset.clamp(start, end) - start) as usize;
            if let Ok(head) = &head {
                hasher.update(&piece[at(head.data_range().start)..at(head.data_range().end)]);
                tail.extend_from_slice(&piece[at(head.tail_range().start)..at(head.tail_range().end)]);
            }
        }
        let verify = |head: Head| Tail::parse(&head, Bytes::from(tail))?.verify(hasher.finish());
        // An empty file has no data for its checksum to be of.
        Ok(head.and_then(|head| if head.size > 0 { verify(head) } else { Ok(()) }).err())
    }

    /// What follows the data of a record. `None` if it is not the one that the index says.
    pub(super) fn tail_of(&self, id: NeedleId, extent: Extent) -> Result<Option<Tail>> {
        let head = self.head_at(extent.offset)?.filter(|head| (head.id, head.size) == (id, extent.size));
        let Some(head) = head else { return Ok(None) };
        let Range { start, end } = head.tail_range();
        Ok(Tail::parse(&head, self.read(extent.offset + start..extent.offset + end)?.into()).ok())
    }

    /// Whether the record at `ours` is the one that `dat` has at `theirs`. A vacuum and a decode move records,
    /// but keep the header, the checksum and the append time, which together tell one write from any other.
    pub(super) fn has_record(&self, ours: u64, dat: &File, theirs: Extent) -> Result<bool> {
        let checksum = HEADER_LEN + u64::from(theirs.size);
        let ending_len = if self.encoding.version == Version::V3 { 12 } else { 4 };
        for (start, len) in [(0, HEADER_LEN), (checksum, ending_len)] {
            let range = ours + start..ours + start + len;
            if range.end > self.capacity()
                || self.read(range)? != dat.read_vec(theirs.offset + start, len as usize)?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the two records are alike in every byte, up to the end of their checksums.
    pub(super) fn has_bytes(&self, ours: u64, dat: &File, theirs: Extent) -> Result<bool> {
        let len = HEADER_LEN + u64::from(theirs.size) + 4;
        for start in (0..len).step_by(PIECE_LEN) {
            let piece = self.read(ours + start..ours + len.min(start + PIECE_LEN as u64))?;
            if !dat.read_vec(theirs.offset + start, piece.len()).is_ok_and(|bytes| bytes == piece) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

pub(super) fn parse_superblock(bytes: Vec<u8>) -> Option<Superblock> {
    Superblock::parse(bytes.try_into().ok()?).ok()
}
