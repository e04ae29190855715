//! The `.ecj` file: the ids of the needles that were deleted after the encode.
//!
//! There is one beside each `.ecx`, and all are kept alike, so that it does not matter which of them Go reads, a
//! peer copies or a failing disk takes away. A journal is never folded into its `.ecx` and removed, because
//! `ec.decode` gathers only the journals of the other servers. Go before 4.21 answers reads from the `.ecx` alone,
//! so for its sake deletes are marked there as well.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use parking_lot::RwLock;

use super::{Holding, Inventory, ShardFiles, SortedIndex};
use crate::{
    disk::{self, Disk, File, Open, Stat},
    format::{NeedleId, Row},
};

const ENTRY_LEN: u64 = 8;
const SMALL_INDEX_LEN: u64 = 64 << 10;

pub(crate) struct Journal {
    copies: Vec<(Disk, PathBuf)>,
    /// Some entries may be an earlier encode's, for ids that were written again.
    may_be_stale: bool,
    /// Never held across I/O.
    deleted: RwLock<HashSet<NeedleId>>,
}

impl Journal {
    /// Reads every copy, and adds to each what only the others have. Like [`Journal::record`], it must not run
    /// beside another change to the same files.
    pub(crate) fn open(inventory: &Inventory) -> disk::Result<Self> {
        let copies = Self::copies_in(inventory);
        let may_be_stale = inventory.current().any(Holding::may_have_stale_journal);
        let contents = copies.iter().map(|(disk, path)| {
            if may_be_stale && inventory.is_newer_than(disk.stat(path)?) {
                tracing::warn!("ignoring {path:?}, which an earlier encode has left");
                return Ok(HashSet::new());
            }
            read_if_present(disk, path)
        });
        let contents = contents.collect::<disk::Result<Vec<_>>>()?;
        let mut deleted: HashSet<_> = contents.iter().flatten().copied().collect();
        for ((disk, path), content) in copies.iter().zip(&contents) {
            if let Err(error) = append(disk, path, &deleted.difference(content).copied().collect::<Vec<_>>())
            {
                tracing::warn!("{error}");
            }
        }
        deleted.extend(inventory.marked_in_rivals());
        Ok(Self { copies, may_be_stale, deleted: RwLock::new(deleted) })
    }

    /// What the copies hold together. It changes none of them.
    pub(super) fn read_all(inventory: &Inventory) -> disk::Result<HashSet<NeedleId>> {
        let mut deleted = inventory.marked_in_rivals();
        for (disk, path) in Self::copies_in(inventory) {
            deleted.extend(read_if_present(&disk, &path)?);
        }
        Ok(deleted)
    }

    fn copies_in(inventory: &Inventory) -> Vec<(Disk, PathBuf)> {
        let beside = |(files, index, _): (&ShardFiles, &PathBuf, _)| {
            (files.disk().clone(), index.with_extension("ecj"))
        };
        // A copy can bring deletes to a folder that has no index of its own.
        let strays = inventory.current().filter(|holding| holding.has_deletes && !holding.has_index());
        let strays = strays.map(|Holding { files, .. }| (files.disk().clone(), files.in_index_dir("ecj")));
        inventory.indexes().into_iter().map(beside).chain(strays).collect()
    }

    /// Marks one delete in each `.ecx`, or else all that are not marked yet. The journal has them either way.
    pub(crate) fn mark_in_indexes(&self, only: Option<NeedleId>) {
        // A mark cannot be taken back.
        if only.is_none() && self.may_be_stale {
            return;
        }
        let mark = |(disk, journal): &(Disk, PathBuf)| {
            let Some(file) = disk.open_if_present(&journal.with_extension("ecx"), Open::Update)? else {
                return Ok(());
            };
            let index = SortedIndex::open(file)?;
            only.map_or_else(|| index.mark_all_deleted(|id| self.contains(id)), |id| index.mark_deleted(id))
        };
        for error in self.copies.iter().filter(|_| self.count() > 0).map(mark).filter_map(Result::err) {
            tracing::warn!("Go before 4.21 would not see a delete: {error}");
        }
    }

    /// The whole entries of one file.
    pub(crate) fn read(file: &File) -> disk::Result<HashSet<NeedleId>> {
        let mut ids = HashSet::new();
        file.for_each_piece(0..file.stat()?.len, |piece| {
            ids.extend(piece.as_chunks().0.iter().map(|&entry| NeedleId(u64::from_be_bytes(entry))));
            Ok(())
        })?;
        Ok(ids)
    }

    pub(crate) fn contains(&self, id: NeedleId) -> bool {
        self.deleted.read().contains(&id)
    }

    pub(crate) fn count(&self) -> u64 {
        self.deleted.read().len() as u64
    }

    /// Succeeds once the deletes are durable in some copy. The others catch up when they are next opened.
    pub(crate) fn record(&self, ids: impl IntoIterator<Item = NeedleId>) -> disk::Result<()> {
        let new: Vec<_> = ids.into_iter().filter(|&id| !self.contains(id)).collect();
        let outcomes = self.copies.iter().map(|(disk, path)| append(disk, path, &new));
        let logged = outcomes.map(|outcome| outcome.inspect_err(|error| tracing::error!("{error}")));
        logged.reduce(Result::or).unwrap_or(Ok(()))?;
        self.deleted.write().extend(new);
        Ok(())
    }
}

impl Inventory {
    /// Whether every shard and index was written after that file. Times decide only what is read.
    fn is_newer_than(&self, file: Option<Stat>) -> bool {
        let mut stats =
            self.current().flat_map(|it| it.shards.values().chain(it.indexes.iter().map(|(_, stat)| stat)));
        file.is_some_and(|file| stats.all(|stat| stat.modified > file.modified))
    }

    /// The deletes that are marked in another copy of the `.ecx` than the one in use, which is where Go's rebuild
    /// leaves those of a journal. Large copies that nothing has written to since they were made are not read.
    fn marked_in_rivals(&self) -> HashSet<NeedleId> {
        let (Ok((files, path, chosen)), mut marked) = (self.index(), HashSet::new()) else {
            return HashSet::new();
        };
        let entries = |files: &ShardFiles, path| {
            files
                .disk()
                .open(path, Open::Read)
                .and_then(|file| SortedIndex::open(file)?.rows())
                .unwrap_or_default()
        };
        let mut ours = None;
        for (rival, other, stat) in self.indexes() {
            if other != path && (stat.modified != chosen.modified || stat.len <= SMALL_INDEX_LEN) {
                // An id may have been written again since an earlier encode deleted it.
                let pairs =
                    ours.get_or_insert_with(|| entries(files, path)).iter().zip(entries(rival, other));
                let deletes =
                    pairs.filter(|(ours, it)| ours.size != -1 && *it == Row::delete(ours.id, ours.offset));
                marked.extend(deletes.map(|(ours, _)| ours.id));
            }
        }
        marked
    }

    /// The deletes that Go has folded into any `.ecx` here, and that would be lost with that file.
    pub(crate) fn folded_deletes(&self) -> disk::Result<HashSet<NeedleId>> {
        let mut ids = HashSet::new();
        for (files, path, _) in self.indexes() {
            let index = SortedIndex::open(files.disk().open(path, Open::Read)?)?;
            index.for_each(|row| ids.extend((row.size == -1).then_some(row.id)))?;
        }
        Ok(ids)
    }
}

/// Appends those of `ids` that one file does not have yet.
pub(super) fn add_missing(disk: &Disk, path: &Path, ids: HashSet<NeedleId>) -> disk::Result<()> {
    append(disk, path, &ids.difference(&read_if_present(disk, path)?).copied().collect::<Vec<_>>())
}

fn read_if_present(disk: &Disk, path: &Path) -> disk::Result<HashSet<NeedleId>> {
    disk.open_if_present(path, Open::Read)?.as_ref().map_or_else(|| Ok(HashSet::new()), Journal::read)
}

/// Part of an entry at the end was never acknowledged, and is overwritten so that those after it line up.
fn append(disk: &Disk, path: &Path, ids: &[NeedleId]) -> disk::Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    let entries: Vec<_> = ids.iter().flat_map(|id| id.0.to_be_bytes()).collect();
    let Some(file) = disk.open_if_present(path, Open::Update)? else { return disk.replace(path, &entries) };
    file.write(&[entries], file.stat()?.len / ENTRY_LEN * ENTRY_LEN)?;
    file.sync()?;
    // Go does not sync the name of a new journal, and our own attempt may have failed.
    path.parent().map_or(Ok(()), |dir| disk.sync_dir(dir))
}
