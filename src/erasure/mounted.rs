//! An encoded volume with those of its shards that are mounted here.

use std::{sync::Arc, time::SystemTime};

use super::{Holding, Inventory, Journal, Result, ShardFiles, SortedIndex};
use crate::{
    disk::{self, Fault, File, Open},
    format::{Encoding, Extent, Layout, NeedleId, Row, ShardId, ShardSet, VolumeName},
};

/// Only its journal ever changes. Mounting or unmounting a shard makes a new one, and reads finish on the old.
#[derive(Clone)]
pub(crate) struct EncodedVolume {
    pub(crate) name: VolumeName,
    pub(crate) encoding: Encoding,
    pub(crate) shard_len: u64,
    pub(crate) index: SortedIndex,
    pub(crate) journal: Arc<Journal>,
    /// By disk, and then by id. Those of an earlier encode are reported, so that the shell can remove them, but
    /// never read.
    pub(crate) shards: Vec<Shard>,
    /// The folders that also had a plain volume of this name when this was made.
    pub(crate) plain_copies: Vec<ShardFiles>,
}

#[derive(Clone)]
pub(crate) struct Shard {
    pub(crate) id: ShardId,
    pub(crate) disk_id: u32,
    pub(crate) encoded_at_ns: i64,
    pub(crate) len: u64,
    pub(crate) file: File,
    /// Why it is out of service, apart from the state of its whole folder.
    pub(crate) fault: Option<Fault>,
}

impl EncodedVolume {
    /// Mounts those of the shards that are `wanted` from each folder which are complete there.
    pub(crate) fn open(inventory: &Inventory, wanted: impl Fn(&Holding) -> ShardSet) -> Result<Self> {
        let (files, path, _) = inventory.index()?;
        let index = SortedIndex::open(files.disk().open(path, Open::Read)?)?;
        let mut shards = Vec::new();
        for holding in &inventory.holdings {
            let (files, wanted) = (&holding.files, wanted(holding));
            let encoded_at_ns = inventory.encoding_in(holding).encoded_at_ns;
            for id in inventory.complete_in(holding).iter().filter(|&id| wanted.contains(id)) {
                let len = holding.shards[&id].len;
                match files.disk().open(&files.shard(id), Open::Read) {
                    Ok(file) => shards.push(Shard {
                        id,
                        disk_id: files.disk_id,
                        encoded_at_ns,
                        len,
                        file,
                        fault: None,
                    }),
                    Err(error) => tracing::error!("{error}"),
                }
            }
        }
        let encoding = inventory.encoding();
        let plain = inventory.holdings.iter().filter(|holding| holding.dat.is_some());
        Ok(Self {
            name: inventory.name.clone(),
            shard_len: encoding.shard_len().or(shards.iter().map(|shard| shard.len).max()).unwrap_or(0),
            journal: Arc::new(Journal::open(inventory)?),
            plain_copies: plain.map(|holding| holding.files.clone()).collect(),
            encoding,
            index,
            shards,
        })
    }

    /// Whether a read has failed in a way that should be looked into.
    pub(crate) fn is_suspect(&self) -> bool {
        let mut in_service = self.shards.iter().filter(|shard| shard.fault.is_none());
        in_service.any(|shard| shard.file.has_failed_a_read() || self.index.has_failed_a_read())
    }

    /// A copy of the index that can be read, for when the one in use cannot.
    pub(crate) fn spare_index(&self, inventory: &Inventory) -> Option<SortedIndex> {
        let mut copies = inventory.indexes().into_iter().filter(|_| inventory.encoding() == self.encoding);
        copies.find_map(|(files, path, _)| self.index.reopen(files.disk(), path).ok()?)
    }

    pub(crate) fn layout(&self) -> Layout {
        self.encoding.layout(self.shard_len)
    }

    /// A shard of the current encode.
    pub(crate) fn shard(&self, id: ShardId) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.id == id && shard.encoded_at_ns == self.encoding.encoded_at_ns)
    }

    /// The shards of the current encode.
    pub(crate) fn local(&self) -> ShardSet {
        ShardSet::ALL.iter().filter(|&id| self.shard(id).is_some()).collect()
    }

    pub(crate) fn on_disk(&self, disk_id: u32) -> ShardSet {
        self.shards.iter().filter(|shard| shard.disk_id == disk_id).map(|shard| shard.id).collect()
    }

    /// The mounted shards of each disk.
    pub(crate) fn by_disk(&self) -> impl Iterator<Item = &[Shard]> {
        self.shards.chunk_by(|a, b| a.disk_id == b.disk_id)
    }

    /// The needle's row, which is that of a delete if the journal says so.
    pub(crate) async fn find(&self, id: NeedleId) -> disk::Result<Option<Row>> {
        let row = self.index.find(id).await?;
        Ok(row.map(|row| if self.journal.contains(id) { Row::delete(id, row.offset) } else { row }))
    }

    /// The data shards that a record lies in. `None` if it would end beyond them, as only a damaged row says.
    pub(crate) fn shards_of(&self, extent: Extent) -> Option<ShardSet> {
        let end = extent.end(self.encoding.version);
        let len = self.encoding.dat_len.unwrap_or(self.shard_len * self.encoding.ratio.needed() as u64);
        (end <= len).then(|| self.layout().shards(extent.offset..end))
    }

    pub(crate) fn has_expired(&self, now: SystemTime) -> bool {
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        (1..now.as_secs()).contains(&self.encoding.expires_at)
    }
}
