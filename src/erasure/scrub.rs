//! The checks that need only this server's files: of the index, and of the shards against their checksums.
//! They report, and change nothing.

use tokio_util::sync::CancellationToken;

use super::{
    EncodedVolume, Error, Inventory, Result,
    sums::{ShardSums, Sums},
    sweep::Sweep,
};
use crate::{
    disk::Throttle,
    format::{Row, ShardSet},
};

/// A lost shard fails every needle in it, and the answer must fit in a message.
const MAX_DETAILS: usize = 100;

#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) files: u64,
    pub(crate) broken_shards: ShardSet,
    details: Vec<String>,
    left_out: u64,
}

impl Findings {
    pub(crate) fn note(&mut self, detail: impl ToString) {
        match self.details.len() < MAX_DETAILS {
            true => self.details.push(detail.to_string()),
            false => self.left_out += 1,
        }
    }

    pub(crate) fn is_sound(&self) -> bool {
        self.details.is_empty() && self.broken_shards.is_empty()
    }

    pub(crate) fn details(&self) -> impl Iterator<Item = String> {
        let more = (self.left_out > 0).then(|| format!("and {} more", self.left_out));
        self.details.iter().cloned().chain(more)
    }
}

impl EncodedVolume {
    /// Also returns the rows that lead somewhere, in the order of their records.
    pub(crate) fn scrub_index(&self) -> (Findings, Vec<Row>) {
        let mut findings = Findings { files: self.index.row_count(), ..Findings::default() };
        let mut rows = self.index.rows().map_err(|error| findings.note(error)).unwrap_or_default();
        if self.index.ends_in_part_of_a_row() {
            findings.note("the .ecx ends in part of a row");
        } else if findings.files == 0 {
            findings.note("the .ecx is empty");
        }
        for pair in rows.windows(2).filter(|pair| pair[0].id >= pair[1].id) {
            findings.note(format_args!("needle {} is out of order in the .ecx", pair[1].id));
        }
        rows.retain(|row| {
            let is_bad = row.size >= 0 && row.live().and_then(|extent| self.shards_of(extent)).is_none();
            if is_bad {
                findings.note(Error::BadRow(row.id));
            }
            row.size >= 0 && !is_bad
        });
        rows.sort_unstable_by_key(|row| row.offset);
        let end = |row: Row| row.live().map_or(0, |extent| extent.end(self.encoding.version));
        for pair in rows.windows(2).filter(|pair| end(pair[0]) > pair[1].offset) {
            findings.note(format_args!("needle {} overlaps needle {}", pair[1].id, pair[0].id));
        }
        (findings, rows)
    }

    /// Reads every local shard, parity included. A volume without an `.ecsum` passes.
    pub(crate) fn scrub_checksums(
        &self,
        inventory: &Inventory,
        throttle: &Throttle,
        cancel: &CancellationToken,
    ) -> Result<Findings> {
        let mut findings = Findings::default();
        let Some(sums) = inventory.sums().map_err(|error| findings.note(error)).ok().flatten() else {
            return Ok(findings);
        };
        let (mut found, mut broken, none) = (ShardSums::new(), ShardSet::default(), ShardSet::default());
        // One after another, which is what a spinning disk reads fastest.
        for id in self.local().iter() {
            match self.sum(sums, id.into(), none, throttle, cancel) {
                Ok(sum) => found.extend(sum),
                Err(Error::Cancelled) => return Err(Error::Cancelled),
                Err(error) => {
                    findings.note(error);
                    broken.insert(id);
                }
            }
        }

        // The fault may be in the checksums, and an operator deletes the shards that are reported broken.
        let (ratio, mut differing) = (self.encoding.ratio, sums.mismatches(&found));
        let sound = self.local().without(differing).without(broken);
        if differing.len() > ratio.parity().len() {
            findings
                .note(format_args!("shards {differing} all differ from the .ecsum: suspect stale sidecar"));
            differing = none;
        } else if !differing.is_empty() && sound.len() >= ratio.needed() {
            let by_parity = self.sum(sums, sound, differing, throttle, cancel).unwrap_or_default();
            for id in differing.iter().filter(|id| by_parity.get(id) == found.get(id)) {
                findings.note(format_args!(
                    "shard {id} differs from the .ecsum but agrees with parity: stale sidecar"
                ));
                differing = differing.without(id.into());
            }
        }
        differing.iter().for_each(|id| findings.note(format_args!("shard {id}: checksum mismatch")));
        findings.broken_shards = broken.union(differing);
        Ok(findings)
    }

    /// The checksums of the local shards `read`, and those that the shards `compute` have if these are right.
    fn sum(
        &self,
        sums: &Sums,
        read: ShardSet,
        compute: ShardSet,
        throttle: &Throttle,
        cancel: &CancellationToken,
    ) -> Result<ShardSums> {
        let shard_len = read.iter().filter_map(|id| self.shard(id)).map(|shard| shard.len).max().unwrap_or(0);
        let (ratio, summed_block_len) = (self.encoding.ratio, sums.block_len);
        let fill = |id, piece: &mut [u8], offset| {
            throttle.pace_blocking(piece.len());
            self.shard(id).expect("only local shards are read").file.read_exact(piece, offset)
        };
        Ok(Sweep { ratio, read, compute, shard_len, summed_block_len, cancel }
            .run(fill, |_, _, _| Ok(()))?
            .sums)
    }
}
