//! The stretches of a shard that the `.ecsum` has a checksum for.

use super::{EncodedVolume, Inventory};
use crate::format::{Crc, ShardId, Span};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    pub(crate) span: Span,
    pub(crate) checksum: Crc,
    /// Whether the checksum is known to be of right bytes.
    pub(crate) is_checked: bool,
}

impl EncodedVolume {
    /// `None` if there is no sound `.ecsum` that fits the shard.
    pub(crate) fn blocks(&self, inventory: &Inventory, shard: ShardId) -> Option<Vec<Block>> {
        let sums = inventory.sums().ok()??;
        let len = self.shard(shard)?.len;
        let sum = sums.shards.get(&shard).filter(|sum| sum.len == len)?;
        let block = |(&checksum, offset): (&Crc, u64)| Block {
            span: Span { shard, offset, len: sums.block_len.min(len - offset) },
            checksum,
            is_checked: sums.is_checked,
        };
        Some(sum.blocks.iter().zip((0..len).step_by(sums.block_len as usize)).map(block).collect())
    }
}
