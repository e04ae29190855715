//! Taking in files that were copied from a peer, without mixing two encodes and without undoing a delete.

use std::collections::HashSet;

use super::{Error, Holding, Inventory, Result, SortedIndex, journal};
use crate::{
    disk::Staged,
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

    /// Whether the folder's files are from an earlier encode. They must go first, or the new `.vif` would pass
    /// them off as its own.
    pub(crate) fn supersedes(&self, holding: &Holding) -> Result<bool> {
        let time = |encoding: Option<Encoding>| encoding.map(|e| e.encoded_at_ns).filter(|&time| time > 0);
        match time(self.encoding()).zip(time(holding.recorded())) {
            Some((ours, theirs)) if ours < theirs => Err(Error::Outdated),
            Some((ours, theirs)) => Ok(ours > theirs),
            None => Ok(false),
        }
    }

    /// Puts the files in the `holding`'s folder. Shards come last, so none is ever there without its deletes.
    pub(crate) fn install(self, inventory: &Inventory, holding: &Holding) -> Result<()> {
        let (files, encoding) = (&holding.files, self.encoding());
        let time = |encoding: Encoding| encoding.encoded_at_ns;
        let mut deletes = self.deletes;
        if self.index.is_some() && encoding.is_none_or(|new| time(new) == time(inventory.encoding())) {
            deletes.extend(inventory.folded_deletes()?);
        }
        for (path, _) in holding.indexes.iter().filter(|_| self.only_of.is_some()) {
            files.disk().set_aside_file(path)?;
        }
        let index = holding.indexes.first().filter(|_| self.index.is_none());
        let journal = index.map_or_else(|| files.in_index_dir("ecj"), |(path, _)| path.with_extension("ecj"));
        journal::add_missing(files.disk(), &journal, deletes)?;

        // The `.vif` tells which encode the shards are from, so it comes along whether it was asked for or not.
        match (encoding, self.info) {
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
