//! An encoded volume with those of its shards that are mounted here.

use std::{sync::Arc, time::SystemTime};

use super::{Holding, Inventory, Journal, PlainCopy, Result, SortedIndex, local::LocalShards};
use crate::{
    disk::{self, Fault, File, Open, Stat},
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
    /// Shards of the current encode that are cut short. They are not reported, but what they have is read.
    pub(crate) remnants: Vec<Shard>,
    /// The plain volumes of this name on this server, mounted or not, when they were last compared.
    pub(crate) plain_copies: Vec<PlainCopy>,
    /// The encode was given up before its shards were dealt out, and the volume has moved on. No master is told.
    pub(crate) is_abandoned: bool,
}

#[derive(Clone)]
pub(crate) struct Shard {
    pub(crate) id: ShardId,
    pub(crate) disk_id: u32,
    pub(crate) encoded_at_ns: i64,
    pub(crate) is_current: bool,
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
        let (mut shards, mut remnants) = (Vec::new(), Vec::new());
        for holding in &inventory.holdings {
            let (files, wanted, complete) = (&holding.files, wanted(holding), inventory.complete_in(holding));
            let (disk_id, is_current) = (files.disk_id, inventory.is_current(holding));
            let encoded_at_ns = inventory.encoding_in(holding).encoded_at_ns;
            for (&id, &Stat { len, .. }) in &holding.shards {
                let kind = match complete.contains(id) {
                    true if wanted.contains(id) => &mut shards,
                    false if is_current && len > 0 => &mut remnants,
                    _ => continue,
                };
                match files.disk().open(&files.shard(id), Open::Read) {
                    Ok(file) => {
                        kind.push(Shard { id, disk_id, encoded_at_ns, is_current, len, file, fault: None })
                    }
                    Err(error) => tracing::error!("{error}"),
                }
            }
        }
        let encoding = inventory.encoding();
        let longest = shards.iter().filter(|shard| shard.is_current).map(|shard| shard.len).max();
        Ok(Self {
            name: inventory.name.clone(),
            shard_len: encoding.block_len.or(encoding.shard_len().max(longest)).unwrap_or(0),
            journal: Arc::new(Journal::open(inventory)?),
            plain_copies: Vec::new(),
            is_abandoned: false,
            encoding,
            index,
            shards,
            remnants,
        })
    }

    /// Takes up what a comparison with the plain volumes has shown. Too few shards to stand alone are part of a
    /// volume that other servers have the rest of, whatever has become of a replica here.
    pub(crate) fn beside(self, plain_copies: Vec<PlainCopy>) -> Self {
        let is_abandoned = self.stands_alone() && plain_copies.iter().any(PlainCopy::has_moved_on);
        Self { plain_copies, is_abandoned, ..self }
    }

    fn stands_alone(&self) -> bool {
        self.local().len() >= self.encoding.ratio.needed()
    }

    /// Whether a `.dat` here must take no writes, which Go would hide behind these shards: nothing shows that it is
    /// the later, or they are part of a volume that other servers share, and so cannot be set aside.
    pub(crate) fn has_doubtful_copy(&self) -> bool {
        self.plain_copies
            .iter()
            .any(|copy| copy.is_doubtful() || (copy.has_moved_on() && !self.stands_alone()))
    }

    /// Whether the shards may answer for this needle in place of any plain volume here.
    pub(crate) fn may_answer_for(&self, id: NeedleId) -> bool {
        self.plain_copies.iter().all(|copy| copy.agrees_on(id))
    }

    pub(super) fn local_shards(&self) -> LocalShards {
        let current = self.shards.iter().rev().filter(|shard| shard.is_current);
        let files = current.map(|shard| (shard.id, shard.file.clone())).collect();
        LocalShards { encoding: self.encoding, shard_len: self.shard_len, files }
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
        self.shards.iter().find(|shard| shard.id == id && shard.is_current)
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
        let capacity = self.shard_len * self.encoding.ratio.needed() as u64;
        (end <= capacity).then(|| self.layout().shards(extent.offset..end))
    }

    /// The entries that must lead to their records for the index to count as proven around `id`. `None` if it is
    /// known to be damaged.
    pub(crate) fn entries_to_check(
        &self,
        inventory: &Inventory,
        id: NeedleId,
    ) -> disk::Result<Option<Vec<Row>>> {
        if let Ok(Some(sums)) = inventory.sums()
            && sums.covers_index()
        {
            return Ok(sums.vouches_for_index(&self.index.rows()?).then(Vec::new));
        }
        Ok(self.index.sample(id)?.filter(|sample| sample.is_sorted_by(|a, b| a.id < b.id)))
    }

    /// The expiry of the `.vif`, unless the shards here show it to be too early: it may be that of an earlier
    /// encode, or have come from a slow clock. 0 is never.
    pub(crate) fn confirmed_expiry(&self) -> u64 {
        let (shards, stated) = (self.local_shards(), self.encoding.expires_at);
        let Ok(superblock) = shards.superblock() else { return stated };
        let Some(ttl) = superblock.ttl.duration() else { return 0 };
        // A vacuum sorts records by id, so the newest may be anywhere.
        let entries = self.index.rows().unwrap_or_default();
        let tails = entries.iter().filter_map(|entry| shards.tail_of(entry.id, entry.live()?).ok()?);
        let newest = tails.map(|tail| tail.append_at_ns / 1_000_000_000).max();
        stated.max(newest.map_or(0, |newest| newest + ttl.as_secs()))
    }

    pub(crate) fn has_expired(&self, now: SystemTime) -> bool {
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        (1..now.as_secs()).contains(&self.encoding.expires_at)
    }
}
