//! One pass along a set of shards, a piece at a time: read some, compute others from them, and checksum all.
//! Those that are read beyond what the computing needs are compared with what the first ones say they hold.

use tokio_util::sync::CancellationToken;

use super::{
    Error, Recipe, Result,
    local::LocalShards,
    sums::{ShardSum, ShardSums},
};
use crate::{
    disk,
    format::{CrcHasher, Ratio, ShardId, ShardSet},
};

/// It divides every length of a checksummed block.
const PIECE_LEN: usize = 256 << 10;
const CACHE_LINE: usize = 64;
/// Pieces that started a multiple of the page size apart would all compete for one set of the cache.
const STRIDE: usize = PIECE_LEN + 5 * CACHE_LINE;

pub(super) struct Sweep<'a> {
    pub(super) ratio: Ratio,
    /// If any shard is to be computed, these must be enough for that.
    pub(super) read: ShardSet,
    pub(super) compute: ShardSet,
    pub(super) shard_len: u64,
    pub(super) summed_block_len: u64,
    pub(super) cancel: &'a CancellationToken,
}

pub(super) struct Swept {
    pub(super) sums: ShardSums,
    /// The first offset at which the shards that were read contradict each other.
    pub(super) disagreement: Option<u64>,
}

impl<'a> Sweep<'a> {
    /// Reads all of `shards`, and computes none.
    pub(super) fn over(shards: &LocalShards, summed_block_len: u64, cancel: &'a CancellationToken) -> Self {
        let (ratio, read, shard_len) = (shards.encoding.ratio, shards.ids(), shards.shard_len);
        Self { ratio, read, compute: ShardSet::default(), shard_len, summed_block_len, cancel }
    }

    pub(super) fn read_only(&self, shards: &LocalShards) -> Result<Swept> {
        self.run(|id, piece, offset| shards.files[&id].read_exact(piece, offset), |_, _, _| Ok(()))
    }

    /// Has `fill` read each piece of a shard, and shows `emit` each computed one, with their offsets.
    pub(super) fn run(
        &self,
        mut fill: impl FnMut(ShardId, &mut [u8], u64) -> disk::Result<()>,
        mut emit: impl FnMut(ShardId, &[u8], u64) -> disk::Result<()>,
    ) -> Result<Swept> {
        let numbers = |shards: ShardSet| shards.iter().map(ShardId::number);
        let from: Vec<_> = numbers(self.read).take(self.ratio.needed()).collect();
        let spare: ShardSet = self.read.iter().skip(from.len()).collect();
        let recipe = Recipe::new(&from, &numbers(self.compute).chain(numbers(spare)).collect::<Vec<_>>());

        let ids: Vec<_> = self.read.iter().chain(self.compute.iter()).chain(spare.iter()).collect();
        let mut storage = vec![0; ids.len() * STRIDE + CACHE_LINE];
        let start = storage.as_ptr().align_offset(CACHE_LINE);
        let lane = |(id, buffer)| Lane { id, buffer, hasher: CrcHasher::new(), sum: ShardSum::default() };
        let mut lanes: Vec<_> = ids.into_iter().zip(storage[start..].chunks_mut(STRIDE)).map(lane).collect();

        let mut disagreement = None;
        for offset in (0..self.shard_len).step_by(PIECE_LEN) {
            if self.cancel.is_cancelled() {
                return Err(Error::Cancelled);
            }
            let len = (self.shard_len - offset).min(PIECE_LEN as u64) as usize;
            let (read, computed) = lanes.split_at_mut(self.read.len());
            for lane in &mut *read {
                fill(lane.id, &mut lane.buffer[..len], offset)
                    .map_err(|error| Error::Shard(lane.id, error))?;
                lane.add_to_sum(len, self);
            }
            recipe.apply(
                &read[..from.len()].iter().map(|lane| &lane.buffer[..len]).collect::<Vec<_>>(),
                &mut computed.iter_mut().map(|lane| &mut lane.buffer[..len]).collect::<Vec<_>>(),
            );
            let (computed, expected) = computed.split_at_mut(self.compute.len());
            if disagreement.is_none() {
                let pairs = read[from.len()..].iter().zip(&*expected);
                let differences =
                    pairs.filter_map(|(a, b)| first_difference(&a.buffer[..len], &b.buffer[..len]));
                disagreement = differences.min().map(|at| offset + at as u64);
            }
            for lane in computed {
                lane.add_to_sum(len, self);
                emit(lane.id, &lane.buffer[..len], offset)?;
            }
        }
        lanes.truncate(self.read.len() + self.compute.len());
        Ok(Swept { sums: lanes.into_iter().map(|lane| (lane.id, lane.sum)).collect(), disagreement })
    }
}

fn first_difference(a: &[u8], b: &[u8]) -> Option<usize> {
    if a == b { None } else { a.iter().zip(b).position(|(a, b)| a != b) }
}

/// One shard's place in a sweep.
struct Lane<'a> {
    id: ShardId,
    buffer: &'a mut [u8],
    hasher: CrcHasher,
    sum: ShardSum,
}

impl Lane<'_> {
    fn add_to_sum(&mut self, len: usize, sweep: &Sweep) {
        self.hasher.update(&self.buffer[..len]);
        self.sum.len += len as u64;
        if self.sum.len.is_multiple_of(sweep.summed_block_len) || self.sum.len == sweep.shard_len {
            self.sum.blocks.push(std::mem::replace(&mut self.hasher, CrcHasher::new()).finish());
        }
    }
}
