//! From data shards back to a plain volume. Only live needles are copied, so the result is already vacuumed.

use tokio_util::sync::CancellationToken;

use super::{
    EncodedVolume, Error, Inventory, Result, ShardFiles, audit::Audit, index, local::LocalShards, sums::Sums,
    sweep::Sweep,
};
use crate::{
    disk::{PIECE_LEN, Staged},
    format::{
        Encoding, Extent, NeedleId, OffsetWidth, Row, ShardSet, Superblock,
        needle::{Damage, HEADER_LEN},
    },
};

/// A whole `.dat`, durable but still under a temporary name.
pub(crate) struct Decoded {
    files: ShardFiles,
    encoding: Encoding,
    dat: Staged,
    rows: Vec<Row>,
    width: OffsetWidth,
}

impl EncodedVolume {
    /// Decodes into `files` the needles that are neither deleted here nor `gone`, and checks each of them. The
    /// caller is about to delete the shards, so any doubt ends it.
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
        let mut shards = self.local_shards();
        let old = shards.superblock()?;
        // The `.vif` may be a default that stands in for a lost one. If the superblock is wrong, needles fail.
        shards.encoding.version = old.version;

        let (entries, folded) = (self.index.rows()?, inventory.folded_deletes()?);
        let is_deleted = |id| self.journal.contains(id) || folded.contains(&id) || gone(id);
        let live = entries.iter().filter(|entry| !is_deleted(entry.id));
        let mut kept: Vec<_> = live.filter_map(|entry| Some((entry.id, entry.live()?))).collect();
        // Peers that tail a volume rely on its records being in the order of their append times.
        kept.sort_unstable_by_key(|(_, extent)| extent.offset);

        let sums = inventory.sums().ok().flatten().filter(|sums| sums.is_checked);
        let is_index_proven = sums.is_some_and(|sums| sums.vouches_for_index(&entries));
        let mut proof = AsEncoded { shards: &shards, sums, is_index_proven, proven: ShardSet::default() };
        let dat = files.disk().stage(&files.in_data_dir("dat"))?;
        let mut pending = Vec::from(Superblock { revision: old.revision.wrapping_add(1), ..old }.to_bytes());
        shards.append(Superblock::LEN as u64..old.end(), &mut pending)?;

        let (mut rows, mut written) = (Vec::with_capacity(kept.len()), 0);
        for &(id, extent) in &kept {
            if cancel.is_cancelled() {
                return Err(Error::Cancelled);
            } else if extent.end(old.version) > shards.capacity() {
                return Err(Error::BadRow(id));
            }
            rows.push(Row::put(id, Extent { offset: written + pending.len() as u64, ..extent }));
            let damage = shards.copy_record(id, extent, &mut pending, |pending| {
                if pending.len() >= PIECE_LEN {
                    dat.file().write_behind(pending, written)?;
                    written += pending.len() as u64;
                    pending.clear();
                }
                Ok(())
            })?;
            if let Some(damage) = damage {
                proof.require(id, extent, damage, cancel)?;
                let volume = self.name.id;
                tracing::warn!("needle {id} of volume {volume} was damaged before it was encoded: {damage}");
            }
        }
        Audit { shards: &shards, entries: &entries, kept: &kept, is_deleted: &is_deleted }
            .run(old.end(), cancel)
            .or_else(|error| match error {
                Error::Unindexed { .. } if is_index_proven => Ok(()),
                error => Err(error),
            })?;
        // On these words the shell deletes the shards, so they come after every check.
        if kept.is_empty() {
            return Err(Error::NothingLive);
        }
        dat.file().write(&[pending], written)?;
        dat.file().sync()?;
        Ok(Decoded { files: files.clone(), encoding: shards.encoding, dat, rows, width: self.index.width() })
    }
}

/// The proof that a damaged record was encoded so, and that no parity anywhere can give it back.
struct AsEncoded<'a> {
    shards: &'a LocalShards,
    /// Only such as were taken from checked bytes.
    sums: Option<&'a Sums>,
    is_index_proven: bool,
    proven: ShardSet,
}

impl AsEncoded<'_> {
    fn require(
        &mut self,
        id: NeedleId,
        extent: Extent,
        damage: Damage,
        cancel: &CancellationToken,
    ) -> Result<()> {
        let Encoding { ratio, version, .. } = self.shards.encoding;
        let own = self.shards.layout().shards(extent.offset..extent.end(version));
        let damaged = |shards| Err(Error::Damaged { id, shards, damage });
        // The checksum of the index leaves out the sizes, so only the record can confirm this one.
        let header = self.shards.read(extent.offset..extent.offset + HEADER_LEN)?;
        let has_id = header[4..12] == id.0.to_be_bytes() || self.is_index_proven;
        if !has_id || header[12..] != extent.size.to_be_bytes() {
            return Err(Error::Misplaced { id, shards: own, damage });
        }
        let unproven = own.without(self.proven);
        if unproven.is_empty() {
            return Ok(());
        } else if let Some(sums) = self.sums {
            let these = self.shards.without(ShardSet::ALL.without(unproven));
            let differing =
                sums.mismatches(&Sweep::over(&these, sums.block_len, cancel).read_only(&these)?.sums);
            self.proven = self.proven.union(unproven);
            return if differing.is_empty() { Ok(()) } else { damaged(differing) };
        }
        let sweep = Sweep::over(self.shards, Sums::USUAL_BLOCK_LEN, cancel);
        if self.shards.ids() != ratio.all() || sweep.read_only(self.shards)?.disagreement.is_some() {
            return damaged(own);
        }
        self.proven = ratio.all();
        Ok(())
    }
}

impl Decoded {
    /// The needles that the volume has.
    pub(crate) fn ids(&self) -> impl Iterator<Item = NeedleId> {
        self.rows.iter().map(|row| row.id)
    }

    /// Puts the volume in place, where there must be none. The `.dat` comes last, since it makes the files a volume.
    pub(crate) fn commit(self) -> Result<()> {
        let (files, disk) = (&self.files, self.files.disk());
        let info = files.read_info()?;
        // Go reads the records in the version that the `.vif` names.
        if info.as_ref().is_none_or(|info| ![0, self.encoding.version as u32].contains(&info.version)) {
            files.record(&self.encoding, info.unwrap_or_default())?;
        }
        let idx = disk.stage(&files.in_index_dir("idx"))?;
        index::write_rows(idx.file(), &self.rows, self.width)?;
        idx.commit()?;
        Ok(self.dat.commit()?)
    }
}
