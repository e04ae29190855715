//! Working out the right bytes for a block of a local shard that differs from the `.ecsum`.
//!
//! The checksum may be the wrong one of the two: Go and our earlier releases recorded those of whatever they found.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, try_join_all},
};

use super::reader::{Means, Reader};
use crate::{
    cluster::{ShardPeers, joined},
    disk::{self, Folder, PIECE_LEN, Patches},
    erasure::{Block, EncodedVolume, Shard},
    format::{CrcHasher, Extent, NeedleId, ShardSet, Span},
    volume::{Located, ReadError, Source},
};

pub(in crate::node) enum BlockFinding {
    Repairable(Patches),
    /// Parity or a needle's checksum says that the block is right.
    StaleSum,
    NoParity,
}

pub(in crate::node) struct BlockRepair<'a> {
    pub(in crate::node) volume: &'a Arc<EncodedVolume>,
    pub(in crate::node) peers: &'a Arc<ShardPeers>,
    pub(in crate::node) folder: &'a Folder,
    pub(in crate::node) shard: &'a Shard,
    pub(in crate::node) block: Block,
}

impl BlockRepair<'_> {
    pub(in crate::node) async fn find(&self) -> Result<BlockFinding, ReadError> {
        for distrusted in self.guesses() {
            let (mut patches, mut hasher, mut changed) =
                (Patches::new(self.folder), CrcHasher::new(), Vec::new());
            for span in pieces(self.block.span) {
                let (right, found) = (self.rebuilt(span, distrusted).await?, self.stored(span).await?);
                hasher.update(&right);
                changed.extend((right != found).then_some(span));
                patches.compare(span.offset, &found, &right).await?;
                tokio::task::yield_now().await;
            }
            if hasher.finish() == self.block.checksum {
                return self.confirm(patches, changed).await;
            } else if patches.is_empty() {
                return Ok(BlockFinding::StaleSum);
            }
        }
        Ok(BlockFinding::NoParity)
    }

    /// A second shard may be damaged in the same block, so each is left out in turn.
    fn guesses(&self) -> Vec<ShardSet> {
        let others = self.volume.encoding.ratio.all().without(self.shard.id.into());
        [self.shard.id].into_iter().chain(others.iter()).map(ShardSet::from).collect()
    }

    async fn confirm(&self, patches: Patches, changed: Vec<Span>) -> Result<BlockFinding, ReadError> {
        for &span in changed.iter().filter(|_| !self.block.is_checked) {
            let found = self.stored(span).await?;
            for distrusted in self.guesses() {
                if self.rebuilt(span, distrusted).await.is_ok_and(|rebuilt| rebuilt == found) {
                    return Ok(BlockFinding::StaleSum);
                }
            }
        }
        let patches = Arc::new(patches);
        for (id, extent) in self.needles_in(changed).await? {
            let (stored, version) = (Arc::new(self.reader(id, extent)), self.volume.encoding.version);
            let now = Located { source: stored.clone(), version, revision: 0, id, extent };
            let (volume, shard, patches) = (self.volume.clone(), self.shard.id.into(), patches.clone());
            let then = Located { source: Arc::new(AfterRepair { stored, volume, shard, patches }), ..now };
            if then.verify().await.is_err() && now.verify().await.is_ok() {
                return Ok(BlockFinding::StaleSum);
            }
        }
        Ok(Arc::into_inner(patches).map_or(BlockFinding::NoParity, BlockFinding::Repairable))
    }

    /// The live needles that have a byte in one of the `spans`.
    async fn needles_in(&self, spans: Vec<Span>) -> disk::Result<Vec<(NeedleId, Extent)>> {
        let volume = self.volume.clone();
        let spans = spans.into_iter().filter(|span| volume.encoding.ratio.data().contains(span.shard));
        let start = |span: Span| volume.layout().dat_offset(span.shard, span.offset);
        let ranges: Vec<Range<u64>> = spans.map(|span| start(span)..start(span) + span.len).collect();
        disk::background(move || {
            let mut needles = Vec::new();
            volume.index.for_each(|entry| {
                let overlaps = |extent: &Extent| {
                    ranges
                        .iter()
                        .any(|it| extent.offset < it.end && it.start < extent.end(volume.encoding.version))
                };
                let extent = entry.live().filter(overlaps).filter(|&it| volume.shards_of(it).is_some());
                needles
                    .extend(extent.filter(|_| !volume.journal.contains(entry.id)).map(|it| (entry.id, it)));
            })?;
            Ok(needles)
        })
        .await
    }

    fn reader(&self, id: NeedleId, extent: Extent) -> Reader {
        Reader::new(self.volume, self.peers, id, extent).limited_to(Means::Parity, false)
    }

    async fn rebuilt(&self, span: Span, distrusted: ShardSet) -> Result<Bytes, ReadError> {
        self.reader(NeedleId(0), Extent { offset: 0, size: 0 }).without(distrusted).rebuilt(span).await
    }

    async fn stored(&self, span: Span) -> disk::Result<Bytes> {
        self.shard.file.read(span.offset, span.len as usize).await
    }
}

pub(in crate::node) fn pieces(span: Span) -> impl Iterator<Item = Span> {
    let end = span.offset + span.len;
    let piece = move |offset| Span { offset, len: (end - offset).min(PIECE_LEN as u64), ..span };
    (span.offset..end).step_by(PIECE_LEN).map(piece)
}

/// The `.dat` as it will be once one shard is patched.
struct AfterRepair {
    stored: Arc<Reader>,
    volume: Arc<EncodedVolume>,
    shard: ShardSet,
    patches: Arc<Patches>,
}

impl Source for AfterRepair {
    fn read(&self, offset: u64, len: usize) -> BoxFuture<'_, Result<Bytes, ReadError>> {
        let layout = self.volume.layout();
        let read = move |span: Span| async move {
            let found =
                self.stored.read(layout.dat_offset(span.shard, span.offset), span.len as usize).await?;
            match self.shard.contains(span.shard) {
                true => Ok(self.patches.lay_over(span.offset, found).await?),
                false => Ok(found),
            }
        };
        try_join_all(layout.spans(offset..offset + len as u64).map(read)).map(|read| read.map(joined)).boxed()
    }
}
