//! Making the shards that this server lacks, or has in a damaged state, from those that it has.

use std::collections::BTreeMap;

use tokio_util::sync::CancellationToken;

use super::{Error, Inventory, Result, ShardFiles, encode::stage_shards, sums::Sums, sweep::Sweep};
use crate::{
    disk::{File, Open, Staged},
    format::{ShardId, ShardSet},
};

impl Inventory {
    /// Returns the shards that it made. They are checked against the `.ecsum` in the same pass as the shards that
    /// they are made from, so only a damaged one among those costs a second pass.
    pub(crate) fn rebuild(&self, ignore_sums: bool, cancel: &CancellationToken) -> Result<ShardSet> {
        self.index()?;
        let (encoding, home) = (self.encoding(), &self.home()?.files);
        let (ratio, sums) = (encoding.ratio, if ignore_sums { None } else { self.sums()? });
        let found = self.longest_copies();
        let longest = found.values().map(|&(_, len)| len).max();
        let summed_len = sums.map(|sums| sums.shards[&ShardId::FIRST].len);
        let shard_len = encoding.shard_len().or(summed_len).or(longest).unwrap_or(0);
        let summed_block_len = sums.map_or(Sums::USUAL_BLOCK_LEN, |sums| sums.block_len);

        let mut sources = BTreeMap::<ShardId, File>::new();
        for (&id, (files, _)) in found.iter().filter(|&(_, &(_, len))| len == shard_len) {
            sources.insert(id, files.disk().open(&files.shard(id), Open::Read)?);
        }
        let present: ShardSet = found.keys().copied().collect();
        let mut read: ShardSet = sources.keys().copied().collect();
        loop {
            if read.len() < ratio.needed() {
                let (missing, damaged) = (ratio.all().without(present), present.without(read));
                return Err(Error::TooFew { needed: ratio.needed(), missing, damaged });
            }
            let compute = ratio.all().without(read);
            // A damaged shard is replaced where it is, so that no second copy of it remains.
            let staged =
                stage_shards(compute, shard_len, |id| found.get(&id).map_or(home, |&(files, _)| files))?;
            let swept = Sweep { ratio, read, compute, shard_len, summed_block_len, cancel }.run(
                |id, piece, offset| sources[&id].read_exact(piece, offset),
                |id, piece, offset| staged[&id].file().write_cold(piece, offset),
            );
            let shards = match swept {
                Err(error @ Error::Shard(id, _)) => {
                    tracing::error!("ec volume {}: {error}", self.name.id);
                    read = read.without(id.into());
                    continue;
                }
                other => other?,
            };

            let wrong = sums.map(|sums| sums.mismatches(&shards)).unwrap_or_default();
            let damaged = wrong.without(compute);
            if damaged.len() > ratio.parity().len() || (damaged.is_empty() && !wrong.is_empty()) {
                return Err(Error::StaleSums(if damaged.is_empty() { wrong } else { damaged }));
            } else if !damaged.is_empty() {
                tracing::warn!("ec volume {}: shards {damaged} do not match their checksums", self.name.id);
                read = read.without(damaged);
                continue;
            }

            staged.into_values().try_for_each(Staged::commit)?;
            // Shards from before there were checksums get them now, while all have just been read.
            if self.sums() == Ok(None) {
                let sums = Sums { config: encoding.shape(), block_len: summed_block_len, shards };
                home.disk().replace(&home.in_data_dir("ecsum"), &sums.to_bytes())?;
            }
            return Ok(compute);
        }
    }

    /// For each shard of the current encode, the folder that has the most of it, and how much that is.
    fn longest_copies(&self) -> BTreeMap<ShardId, (&ShardFiles, u64)> {
        let all = self.encoding().ratio.all();
        let mut copies: Vec<_> = self
            .current()
            .flat_map(|holding| holding.shards.iter().map(|(&id, stat)| (id, (&holding.files, stat.len))))
            .filter(|&(id, _)| all.contains(id))
            .collect();
        copies.sort_by_key(|&(_, (_, len))| len);
        let mut longest = BTreeMap::new();
        longest.extend(copies);
        longest
    }
}
