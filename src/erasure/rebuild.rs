//! Making the shards that this server lacks, or has in a damaged state, from those that it has.

use std::{cell::OnceCell, collections::BTreeMap};

use tokio_util::sync::CancellationToken;

use super::{
    Error, Inventory, Journal, Result, ShardFiles, SortedIndex, blame,
    encode::stage_shards,
    local::LocalShards,
    sums::Sums,
    sweep::{Sweep, Swept},
};
use crate::{
    disk::{Open, Staged},
    format::{Extent, Feature, NeedleId, ShardId, ShardSet},
};

impl Inventory {
    /// Returns the shards that it made. Those that it reads are checked against each other and the `.ecsum` in the
    /// same pass. Only where that proves too little, or finds a damaged one, are they read again.
    ///
    /// `on_trust` leaves out the `.ecsum` and the needles' checksums, and then none is recorded.
    pub(crate) fn rebuild(&self, on_trust: bool, cancel: &CancellationToken) -> Result<ShardSet> {
        self.index()?;
        let (encoding, home) = (self.encoding(), &self.home()?.files);
        let sums = self.sums().inspect_err(|error| tracing::warn!("ec volume {}: {error}", self.name.id));
        let (ratio, sums) = (encoding.ratio, sums.ok().flatten().filter(|_| !on_trust));
        let found = self.longest_copies();
        let block_len = sums.map_or(Sums::USUAL_BLOCK_LEN, |sums| sums.block_len);
        let mut shards = LocalShards::open(self);
        let shard_len = shards.shard_len;
        shards.files.retain(|id, _| found.get(id).is_some_and(|&(_, len)| len == shard_len));
        let present: ShardSet = found.keys().copied().collect();
        let mut checks =
            Checks { inventory: self, sums, on_trust, cancel, live: OnceCell::new(), was_wrong: false };
        loop {
            if shards.ids().len() < ratio.needed() {
                let (missing, damaged) = (ratio.all().without(present), present.without(shards.ids()));
                return Err(Error::TooFew { needed: ratio.needed(), missing, damaged });
            }
            let compute = ratio.all().without(shards.ids());
            // A damaged shard is replaced where it is, so that no second copy of it remains.
            let staged =
                stage_shards(compute, shard_len, |id| found.get(&id).map_or(home, |&(files, _)| files))?;
            let swept = Sweep { compute, ..Sweep::over(&shards, block_len, cancel) }.run(
                |id, piece, offset| shards.files[&id].read_exact(piece, offset),
                |id, piece, offset| staged[&id].file().write_cold(piece, offset),
            );
            let swept = match swept {
                Err(error @ Error::Shard(id, _)) => {
                    tracing::error!("ec volume {}: {error}", self.name.id);
                    shards = shards.without(id.into());
                    continue;
                }
                other => other?,
            };
            let wrong = checks.wrong_shards(&shards, &swept)?;
            if !wrong.is_empty() {
                tracing::warn!("ec volume {}: shards {wrong} are damaged", self.name.id);
                shards = shards.without(wrong);
                continue;
            }

            staged.into_values().try_for_each(Staged::commit)?;
            if !on_trust && sums.is_none_or(|sums| !sums.mismatches(&swept.sums).is_empty()) {
                self.record_sums(home, &Sums::checked(encoding.shape(), block_len, swept.sums, None))?;
            }
            return Ok(compute);
        }
    }

    /// In place of every other, each of which has just been shown to be wrong.
    fn record_sums(&self, home: &ShardFiles, sums: &Sums) -> Result<()> {
        for files in self.current().map(|holding| &holding.files) {
            for path in files.in_both_dirs("ecsum") {
                files.disk().move_aside(&path, "the shards have been checked, and it differs from them")?;
            }
        }
        if home.folder.compat().allows(Feature::ShardChecksums) {
            home.disk().replace(&home.in_data_dir("ecsum"), &sums.to_bytes())?;
        }
        Ok(())
    }

    /// For each shard of the current encode, the folder that has the most of it, and how much that is.
    pub(super) fn longest_copies(&self) -> BTreeMap<ShardId, (&ShardFiles, u64)> {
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

/// What a rebuild asks of the shards that it reads.
struct Checks<'a> {
    inventory: &'a Inventory,
    sums: Option<&'a Sums>,
    on_trust: bool,
    cancel: &'a CancellationToken,
    live: OnceCell<Vec<(NeedleId, Extent)>>,
    /// Some have been left out, so the agreement of the rest is no longer that of all.
    was_wrong: bool,
}

impl Checks<'_> {
    /// Those to do without in another pass. None means that all are right.
    fn wrong_shards(&mut self, shards: &LocalShards, swept: &Swept) -> Result<ShardSet> {
        let differing = self.sums.map(|sums| sums.mismatches(&swept.sums)).unwrap_or_default();
        let differing_inputs = differing.without(ShardSet::ALL.without(shards.ids()));
        if let Some(offset) = swept.disagreement {
            self.was_wrong = true;
            return blame::wrong_shards(shards, offset, self.live()?, differing_inputs, self.cancel)?
                .ok_or(Error::Disagreement { offset });
        }
        let has_spare = shards.spare_count() > 0;
        // If none or most of them differ, it is rather the `.ecsum` that is wrong, and the needles decide.
        if !has_spare && (1..=shards.encoding.ratio.parity().len()).contains(&differing_inputs.len()) {
            // So they do among releases that leave it behind, and have no way to ask for a rebuild without it.
            let may_be_stale = !self.inventory.home()?.files.folder.compat().allows(Feature::ShardChecksums);
            return match may_be_stale.then(|| shards.superblock().and_then(|_| self.verify_needles(shards))) {
                Some(Ok(())) => Ok(ShardSet::default()),
                Some(Err(Error::Cancelled)) => Err(Error::Cancelled),
                _ => Ok(differing_inputs),
            };
        }
        let is_proven = differing.is_empty()
            && (self.sums.is_some_and(|sums| sums.is_checked) || (has_spare && !self.was_wrong));
        if !is_proven && !self.on_trust {
            self.verify_needles(shards)?;
        }
        Ok(ShardSet::default())
    }

    fn verify_needles(&self, shards: &LocalShards) -> Result<()> {
        for &(id, extent) in self.live()? {
            if self.cancel.is_cancelled() {
                return Err(Error::Cancelled);
            } else if let Some(damage) = shards.check(id, extent)? {
                return Err(Error::Unverified { id, damage });
            }
        }
        Ok(())
    }

    /// In the order of their records.
    fn live(&self) -> Result<&[(NeedleId, Extent)]> {
        if let Some(live) = self.live.get() {
            return Ok(live);
        }
        let (files, path, _) = self.inventory.index()?;
        let (deleted, mut live) = (Journal::read_all(self.inventory)?, Vec::new());
        SortedIndex::open(files.disk().open(path, Open::Read)?)?.for_each(|entry| {
            live.extend(
                entry.live().filter(|_| !deleted.contains(&entry.id)).map(|extent| (entry.id, extent)),
            );
        })?;
        live.sort_unstable_by_key(|(_, extent)| extent.offset);
        Ok(self.live.get_or_init(|| live))
    }
}
