//! Taking in files that were copied from a peer, without mixing two encodes and without undoing a delete.

use std::collections::HashSet;

use super::{Error, Holding, Inventory, Result, SortedIndex, journal};
use crate::{
    disk::{Open, Staged},
    format::{Encoding, NeedleId, OffsetWidth, VolumeInfo},
};

/// What one copy has brought. The files are durable, and staged for one folder.
#[derive(Default)]
pub(crate) struct Arrival {
    pub(crate) shards: Vec<Staged>,
    pub(crate) index: Option<Staged>,
    pub(crate) sums: Option<Staged>,
    pub(crate) deletes: HashSet<NeedleId>,
    /// The source's `.vif`, which says what encode all this is from.
    pub(crate) info: Option<VolumeInfo>,
    /// The encode that it must be a sound index of, if nobody has ordered the copy.
    pub(crate) only_of: Option<Encoding>,
}

impl Arrival {
    fn encoding(&self) -> Option<Encoding> {
        self.info.as_ref().and_then(Encoding::recorded_in)
    }

    /// Checks the files, and gives the index the `width` that this server's volumes have.
    pub(crate) fn prepare(&self, width: OffsetWidth) -> Result<()> {
        let expected = self.encoding().and_then(|encoding| encoding.shard_len()).unwrap_or(1);
        for shard in self.shards.iter().map(Staged::file) {
            let len = shard.stat()?.len;
            if len < expected {
                return Err(Error::ShortShard { len, expected });
            }
        }
        let Some(index) = &self.index else { return Ok(()) };
        match SortedIndex::open(index.file().clone())? {
            index if index.row_count() == 0 => Err(Error::EmptyIndex),
            _ if self.only_of.is_some_and(|wanted| self.encoding() != Some(wanted)) => Err(Error::UnfitIndex),
            index if self.only_of.is_some() && !index.looks_whole()? => Err(Error::UnfitIndex),
            index => index.convert(width),
        }
    }

    /// Whether the folder's files are from another encode, and must make way, or the new `.vif` would pass them off
    /// as its own. The times only choose between that and a refusal, so neither way is anything deleted.
    pub(crate) fn supersedes(&self, holding: &Holding, is_mounted: bool) -> Result<bool> {
        let Some((ours, theirs)) = self.encoding().zip(holding.recorded()) else { return Ok(false) };
        let is_same = ours.may_be(&theirs) && !self.differs_without_a_time(holding, &ours, &theirs)?;
        match (ours.encoded_at_ns, theirs.encoded_at_ns) {
            _ if is_same => Ok(false),
            _ if holding.shards.is_empty() => Ok(true),
            _ if self.shards.is_empty() && self.index.is_none() => Err(Error::OtherEncode),
            (ours @ 1.., theirs @ 1..) if ours < theirs => Err(Error::Outdated),
            (1.., 1..) => Ok(true),
            _ if is_mounted => Err(Error::OtherEncode),
            _ => Ok(true),
        }
    }

    /// Older releases record no time. Then the length tells, or an index that has other entries.
    fn differs_without_a_time(&self, holding: &Holding, ours: &Encoding, theirs: &Encoding) -> Result<bool> {
        if ours.encoded_at_ns != 0 && theirs.encoded_at_ns != 0 {
            return Ok(false);
        } else if ours.dat_len.zip(theirs.dat_len).is_some_and(|(ours, theirs)| ours != theirs) {
            return Ok(true);
        }
        let Some((new, (path, _))) = self.index.as_ref().zip(holding.indexes.first()) else {
            return Ok(false);
        };
        let old = SortedIndex::open(holding.files.disk().open(path, Open::Read)?)?;
        // One that is damaged is being replaced for that very reason.
        if self.only_of.is_some() || !old.looks_whole()? {
            return Ok(false);
        }
        let mut pairs = old.rows()?.into_iter().zip(SortedIndex::open(new.file().clone())?.rows()?);
        Ok(pairs.any(|(old, new)| (old.id, old.offset) != (new.id, new.offset)))
    }

    /// Puts the files in the `holding`'s folder. Shards come last, so none is ever there without its deletes.
    pub(crate) fn install(self, inventory: &Inventory, holding: &Holding) -> Result<()> {
        let (files, encoding) = (&holding.files, self.encoding());
        let mut deletes = self.deletes;
        if self.index.is_some() && encoding.is_none_or(|new| new.may_be(&inventory.encoding())) {
            deletes.extend(inventory.folded_deletes()?);
        }
        for (path, _) in holding.indexes.iter().filter(|_| self.only_of.is_some()) {
            files.disk().set_aside_file(path)?;
        }
        // Go before 4.31 leaves it behind when it removes the last shard.
        if holding.shards.is_empty()
            && holding.recorded().is_none()
            && self.sums.is_none()
            && encoding.is_some()
        {
            files.disk().move_aside(&files.in_data_dir("ecsum"), "it is left from other shards")?;
        }
        let index = holding.indexes.first().filter(|_| self.index.is_none());
        let journal = index.map_or_else(|| files.in_index_dir("ecj"), |(path, _)| path.with_extension("ecj"));
        journal::add_missing(files.disk(), &journal, deletes)?;

        // The `.vif` tells which encode the shards are from, so it comes along whether it was asked for or not.
        match (encoding, self.info) {
            // A stamp that a holder has is one that Go asks it for.
            (Some(encoding), _)
                if holding
                    .recorded()
                    .is_some_and(|it| it.encoded_at_ns != 0 && encoding.encoded_at_ns == 0) => {}
            (Some(encoding), _) if holding.has_plain_volume() => {
                files.record(&encoding, holding.plain_info())?
            }
            (Some(encoding), Some(info)) if holding.recorded() != Some(encoding) => {
                files.record(&encoding, info)?
            }
            (None, Some(info)) if holding.info.is_none() && info.files.is_empty() => {
                files.disk().replace(&files.in_data_dir("vif"), &info.to_bytes())?
            }
            _ => {}
        }
        Ok(self.sums.into_iter().chain(self.index).chain(self.shards).try_for_each(Staged::commit)?)
    }
}
