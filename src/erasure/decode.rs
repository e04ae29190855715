//! From data shards back to a plain volume. Only live needles are copied, so the result is already vacuumed.

use std::ops::Range;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::{EncodedVolume, Error, Inventory, Result, ShardFiles, index};
use crate::{
    disk::{File, PIECE_LEN, Staged},
    format::{
        CrcHasher, Extent, NeedleId, OffsetWidth, Row, ShardSet, Superblock,
        needle::{Damage, Head, Tail},
    },
};

/// A whole `.dat`, durable but still under a temporary name.
pub(crate) struct Decoded {
    files: ShardFiles,
    dat: Staged,
    rows: Vec<Row>,
    width: OffsetWidth,
}

impl EncodedVolume {
    /// Decodes into `files` the needles that are neither deleted here nor `gone`, and checks each of them.
    pub(crate) fn decode(
        &self,
        inventory: &Inventory,
        files: &ShardFiles,
        gone: impl Fn(NeedleId) -> bool,
        cancel: &CancellationToken,
    ) -> Result<Decoded> {
        if let Some(missing) = self.encoding.ratio.data().without(self.local()).iter().next() {
            return Err(Error::MissingData(missing));
        }
        let (folded, mut live) = (inventory.folded_deletes()?, Vec::new());
        let is_deleted = |id| self.journal.contains(id) || folded.contains(&id) || gone(id);
        self.index
            .for_each(|row| live.extend(row.live().filter(|_| !is_deleted(row.id)).map(|at| (row.id, at))))?;
        if live.is_empty() {
            return Err(Error::NothingLive);
        }
        // Peers that tail a volume rely on its records being in the order of their append times.
        live.sort_unstable_by_key(|(_, extent)| extent.offset);

        let dat = files.disk().stage(&files.in_data_dir("dat"))?;
        let mut copier = Copier { volume: self, target: dat.file(), written: 0, pending: Vec::new() };
        copier.copy_superblock()?;
        let (mut rows, mut vouched_for) = (Vec::with_capacity(live.len()), ShardSet::default());
        for (id, extent) in live {
            if cancel.is_cancelled() {
                return Err(Error::Cancelled);
            }
            let shards = self.shards_of(extent).ok_or(Error::BadRow(id))?;
            rows.push(Row::put(id, Extent { offset: copier.len(), ..extent }));
            let Some(damage) = copier.copy_record(id, extent)? else { continue };
            // The caller is about to delete the parity. That loses nothing only if the shards are as they were made.
            let doubtful = self.doubtful(inventory, shards.without(vouched_for), cancel)?;
            if !doubtful.is_empty() {
                return Err(Error::Damaged { id, shards: doubtful, damage });
            }
            vouched_for = vouched_for.union(shards);
            tracing::warn!(
                "needle {id} of volume {} was damaged before it was encoded: {damage}",
                self.name.id
            );
        }
        copier.flush()?;
        dat.file().sync()?;
        Ok(Decoded { files: files.clone(), dat, rows, width: self.index.width() })
    }
}

impl Decoded {
    /// The needles that the volume has.
    pub(crate) fn ids(&self) -> impl Iterator<Item = NeedleId> {
        self.rows.iter().map(|row| row.id)
    }

    /// Puts the volume in place, where there must be none. The `.dat` comes last, since it makes the files a volume.
    pub(crate) fn commit(self, encoded: &EncodedVolume) -> Result<()> {
        let (files, disk) = (&self.files, self.files.disk());
        if files.read_info()?.is_none() {
            files.record(&encoded.encoding, Default::default())?;
        }
        let idx = disk.stage(&files.in_index_dir("idx"))?;
        index::write_rows(idx.file(), &self.rows, self.width)?;
        idx.commit()?;
        Ok(self.dat.commit()?)
    }
}

struct Copier<'a> {
    volume: &'a EncodedVolume,
    target: &'a File,
    written: u64,
    /// What follows the bytes that are written.
    pending: Vec<u8>,
}

impl Copier<'_> {
    fn len(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    fn copy_superblock(&mut self) -> Result<()> {
        let parsed = self.copy(0..Superblock::LEN as u64)?.try_into().ok().map(Superblock::parse);
        let old =
            parsed.and_then(|parsed| parsed.ok()).filter(|old| old.version == self.volume.encoding.version);
        let old = old.ok_or(Error::Superblock)?;
        self.pending = Superblock { revision: old.revision.wrapping_add(1), ..old }.to_bytes().into();
        self.copy(Superblock::LEN as u64..old.end()).map(drop)
    }

    /// Copies a record as it is, and says what is wrong with it.
    fn copy_record(&mut self, id: NeedleId, extent: Extent) -> Result<Option<Damage>> {
        let version = self.volume.encoding.version;
        let (len, mut head) = (version.record_len(extent.size), Err(Damage::Truncated));
        let (mut hasher, mut tail) = (CrcHasher::new(), Vec::new());
        for start in (0..len).step_by(PIECE_LEN) {
            let end = len.min(start + PIECE_LEN as u64);
            let piece = self.copy(extent.offset + start..extent.offset + end)?;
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

    /// Appends this part of the original `.dat`, and returns it.
    fn copy(&mut self, range: Range<u64>) -> Result<&[u8]> {
        if self.pending.len() >= PIECE_LEN {
            self.flush()?;
        }
        let start = self.pending.len();
        self.pending.extend_from_slice(&vec![0; (range.end - range.start) as usize]);
        let mut rest = &mut self.pending[start..];
        for span in self.volume.layout().spans(range) {
            let shard = self.volume.shard(span.shard).ok_or(Error::MissingData(span.shard))?;
            let part;
            (part, rest) = rest.split_at_mut(span.len as usize);
            shard.file.read_exact(part, span.offset).map_err(|error| Error::Shard(span.shard, error))?;
        }
        Ok(&self.pending[start..])
    }

    fn flush(&mut self) -> Result<()> {
        self.target.write_behind(&self.pending, self.written)?;
        self.written = self.len();
        self.pending.clear();
        Ok(())
    }
}
