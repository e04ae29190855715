//! How a plain volume stands to the shards of the same name. An encode that was given up leaves both, and so does
//! a decode. `docs/erasure-coding.md` has the argument.
//!
//! It reads the files as they are, mounted or not, and no time has any part in it.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{
    Error, Holding, Inventory, Journal, Lineage, PlainCopy, Result, ShardFiles, SortedIndex,
    ancestry::{Ancestry, Trace},
    entries,
    local::{LocalShards, parse_superblock},
};
use crate::{
    disk::{self, File, Open},
    format::{NeedleId, OffsetWidth, Row, Superblock, needle::Head},
    index::IndexFile,
};

const INDEX_SAMPLE: usize = 64;

pub(crate) struct Comparison {
    pub(crate) files: ShardFiles,
    shards: LocalShards,
    /// As far as the `.ecx` reaches.
    index_end: u64,
    /// As far as is known. The `.vif` may be wrong about it.
    encoded_len: u64,
    dat: Option<(File, u64)>,
    revision: Option<u16>,
    pub(crate) lineage: Lineage,
    /// The last entry for each id in the `.idx`, if there is one.
    plain: Option<HashMap<NeedleId, Row>>,
    /// The ids that any entry of the `.idx` deletes.
    ever_deleted: HashSet<NeedleId>,
    /// The `.ecx`, if there is one.
    encoded: Option<HashMap<NeedleId, Row>>,
    /// What the shards have deleted.
    deleted: HashSet<NeedleId>,
}

impl Inventory {
    /// One for each plain volume. There need be no complete shard, and no index.
    pub(crate) fn comparisons(&self) -> impl Iterator<Item = Result<Comparison>> {
        let plain = self.holdings.iter().filter(|holding| holding.has_plain_volume());
        plain.map(|holding| Comparison::new(self, holding))
    }

    /// One that cannot be read is not hidden, and does not silence the shards either.
    pub(crate) fn plain_copies(&self) -> Vec<PlainCopy> {
        let judge = |holding: &Holding| {
            Comparison::new(self, holding).map(|comparison| comparison.verdict()).unwrap_or_else(|error| {
                tracing::error!("cannot compare volume {} with its shards: {error}", self.name.id);
                PlainCopy::agreeing(holding.files.clone())
            })
        };
        self.holdings.iter().filter(|holding| holding.has_plain_volume()).map(judge).collect()
    }

    /// For plain volumes that have been in use since they were `known`. Any needle may have changed in one that
    /// cannot be read now.
    pub(crate) fn plain_copies_since(&self, known: &[PlainCopy]) -> Vec<PlainCopy> {
        let is_readable = known.iter().all(|copy| self.holding(copy.files.disk_id).is_some());
        match self.comparisons().map(|comparison| Ok(comparison?.verdict())).collect::<Result<_>>() {
            Ok(copies) if is_readable => copies,
            _ => known.iter().map(|copy| PlainCopy { lineage: Lineage::Later, ..copy.clone() }).collect(),
        }
    }
}

impl Comparison {
    fn new(inventory: &Inventory, holding: &Holding) -> Result<Self> {
        let (files, disk) = (&holding.files, holding.files.disk());
        let index = inventory.index().ok().map(|(files, path, _)| files.disk().open(path, Open::Read));
        let index = index.map(|file| file.and_then(SortedIndex::open)).transpose()?;
        let entries = index.as_ref().map(SortedIndex::rows).transpose()?;
        let mut deleted = Journal::read_all(inventory)?;
        deleted.extend(entries.iter().flatten().filter(|entry| entry.size == -1).map(|entry| entry.id));

        let stated = holding.info.as_ref().and_then(|info| info.offset_width());
        let sound_index = index.filter(|index| index.looks_whole().unwrap_or(false));
        let idx = read_idx(files, stated.or(sound_index.map(|index| index.width())))?;
        let ever_deleted = idx.iter().flatten().filter(|entry| entry.live().is_none()).map(|entry| entry.id);
        let by_id = |entries: Vec<Row>| -> HashMap<_, _> {
            entries.into_iter().map(|entry| (entry.id, entry)).collect()
        };

        let dat =
            disk.open_if_present(&files.in_data_dir("dat"), Open::Read)?.filter(|_| !holding.is_tiered());
        let dat = dat.map(|dat| dat.stat().map(|stat| (dat, stat.len))).transpose()?;
        let start = dat.as_ref().and_then(|(dat, _)| dat.read_vec(0, Superblock::LEN).ok());
        let shards = LocalShards::open(inventory);
        let ends = entries.iter().flatten().filter_map(|it| Some(it.record()?.end(shards.encoding.version)));
        let index_end = ends.max().unwrap_or(0);
        let mut comparison = Self {
            files: files.clone(),
            index_end,
            encoded_len: shards.encoding.dat_len.unwrap_or(0).max(index_end),
            shards,
            dat,
            revision: start.and_then(parse_superblock).map(|superblock| superblock.revision),
            lineage: Lineage::Unproven,
            ever_deleted: ever_deleted.collect(),
            plain: idx.map(by_id),
            encoded: entries.clone().map(by_id),
            deleted,
        };
        comparison.lineage = comparison.trace();
        comparison.consult(&entries.unwrap_or_default(), inventory.stands_alone());
        Ok(comparison)
    }

    /// Adds what the `.ecx` shows to what the bytes have.
    fn consult(&mut self, encoded: &[Row], stands_alone: bool) {
        let (Some(plain), Some((_, len))) = (&self.plain, &self.dat) else { return };
        match self.lineage {
            // An older `.idx` has come back, from before a delete that left no tombstone.
            Lineage::Source | Lineage::Grown => {
                let left_out = entries::left_out(encoded, plain);
                if !left_out.is_empty() && encoded.iter().all(|entry| self.leads_to_its_record(entry)) {
                    let own = left_out.into_iter().filter(|entry| self.leads_to_its_record(entry));
                    self.deleted.extend(Vec::from_iter(own.map(|entry| entry.id)));
                }
            }
            Lineage::SameRevision | Lineage::Unproven
                if !stands_alone
                    && entries::lags(encoded, plain, *len, self.lineage == Lineage::SameRevision) =>
            {
                self.lineage = Lineage::Lagging;
            }
            _ => {}
        }
    }

    /// A needle that the shards have intact, while the same write has rotted in the plain volume.
    pub(crate) fn only_sound_copy(&self) -> Result<Option<NeedleId>> {
        let (Some(plain), Some((dat, len))) = (&self.plain, &self.dat) else { return Ok(None) };
        let mut entries = Vec::from_iter(plain.values().filter(|entry| !self.deleted.contains(&entry.id)));
        entries.sort_unstable_by_key(|entry| entry.offset);
        if let Some(id) = self.misfiled(&entries) {
            return Ok(Some(id));
        }
        for entry in entries {
            let theirs = self.encoded_entry(entry.id).and_then(|it| it.live());
            let Some((ours, theirs)) = entry.live().zip(theirs) else { continue };
            let version = self.shards.encoding.version;
            if ours.size == theirs.size
                && ours.end(version) <= *len
                && theirs.end(version) <= self.shards.capacity()
                && ((self.lineage == Lineage::Grown && ours == theirs)
                    || self.shards.has_record(theirs.offset, dat, ours)?)
                && !self.shards.has_bytes(theirs.offset, dat, ours)?
                && self.shards.check(entry.id, theirs)?.is_none()
            {
                return Ok(Some(entry.id));
            }
        }
        Ok(None)
    }

    /// A needle that only the `.ecx` leads to, because the id in its plain entry has rotted. The `entries` are in the
    /// order of their offsets.
    fn misfiled(&self, entries: &[&Row]) -> Option<NeedleId> {
        let plain = self.plain.as_ref().filter(|_| self.lineage == Lineage::Grown)?;
        let is_misfiled = |theirs: &&Row| {
            let in_its_place = entries.binary_search_by_key(&theirs.offset, |ours| ours.offset);
            in_its_place.is_ok_and(|at| entries[at].id != theirs.id && entries[at].size == theirs.size)
                && !self.deleted.contains(&theirs.id)
                && plain.get(&theirs.id).is_none_or(|ours| (1..theirs.offset).contains(&ours.offset))
                && self.leads_to_its_record(theirs)
        };
        self.encoded.iter().flat_map(HashMap::values).filter(is_misfiled).map(|entry| entry.id).min()
    }

    pub(crate) fn verdict(&self) -> PlainCopy {
        let appended =
            (self.lineage == Lineage::Grown && !self.has_own_index()).then(|| self.appended_ids()).flatten();
        let (is_misindexed, mut changed) = (appended.is_some(), appended.unwrap_or_default());
        if let Some(plain) = self.plain.as_ref().filter(|_| self.lineage != Lineage::Later && !is_misindexed)
        {
            changed.extend(plain.values().filter(|entry| self.is_news(entry)).map(|entry| entry.id));
            // A vacuum leaves no trace of a delete.
            let absent = self.encoded.iter().flatten().filter(|(id, _)| !plain.contains_key(id));
            changed.extend(absent.filter(|_| self.lineage == Lineage::Unproven).map(|(&id, _)| id));
        }
        // A superblock that is lost is written anew, with revision 0.
        let (lineage, revision) = (self.lineage, self.dat.as_ref().map(|_| self.revision.unwrap_or(0)));
        PlainCopy { files: self.files.clone(), lineage, revision, is_misindexed, changed: Arc::new(changed) }
    }

    /// What was written to the encoded `.dat` afterwards: live entries, and deletes of needles in the shards.
    pub(crate) fn later_entries(&self) -> impl Iterator<Item = &Row> {
        let is_of_this_dat = matches!(self.lineage, Lineage::Source | Lineage::Part | Lineage::Grown);
        let entries = self.plain.iter().filter(move |_| is_of_this_dat).flat_map(HashMap::values);
        entries.filter(|entry| self.is_news(entry))
    }

    /// The needles that the shards have deleted, of which the plain volume still has the very same record.
    pub(crate) fn missed_deletes(&self) -> Vec<NeedleId> {
        let is_missed = |id: &NeedleId| {
            let ours = self.plain.as_ref()?.get(id)?;
            let (extent, theirs) = (ours.live()?, self.encoded_entry(*id));
            // Go's decode cuts deleted records off the end, where the same id may then be written again.
            let is_in_place = self.is_same_entry(ours) && !self.ever_deleted.contains(id);
            let is_same_record =
                || self.shards.has_record(theirs?.offset, &self.dat.as_ref()?.0, extent).ok();
            Some(match self.lineage {
                Lineage::Source | Lineage::Part | Lineage::Grown => ours.offset < self.encoded_len,
                Lineage::SameRevision => is_in_place || is_same_record()?,
                Lineage::Earlier | Lineage::Lagging => false,
                Lineage::Later => is_same_record()?,
                Lineage::Unproven => is_same_record().unwrap_or(is_in_place),
            })
        };
        let mut missed: Vec<_> =
            self.deleted.iter().copied().filter(|id| is_missed(id) == Some(true)).collect();
        missed.sort_unstable();
        missed
    }

    /// For a decode that is to replace the plain volume, whose last entries for each id are `entries`: the ids
    /// that it has deleted, provided that the shards have the very record of each of its other needles.
    pub(crate) fn deletes_if_covered(&self, dat: &File, entries: &[Row]) -> Result<HashSet<NeedleId>> {
        let mut deleted = HashSet::new();
        for entry in entries {
            match (entry.live(), self.encoded_entry(entry.id)) {
                (None, _) if self.lineage == Lineage::Later => drop(deleted.insert(entry.id)),
                (None, _) if !self.is_news(entry) => {}
                (None, _) if self.lineage == Lineage::Unproven => return Err(Error::Forgotten(entry.id)),
                (None, _) => drop(deleted.insert(entry.id)),
                (Some(extent), Some(theirs)) if self.shards.has_record(theirs.offset, dat, extent)? => {}
                _ => return Err(Error::Superseded(entry.id)),
            }
        }
        // It may have deleted such a needle and been vacuumed, or never have had it.
        let is_absent = |id: &&NeedleId| {
            !self.deleted.contains(id) && entries.binary_search_by_key(id, |entry| &entry.id).is_err()
        };
        match self.encoded.iter().flat_map(HashMap::keys).filter(is_absent).min() {
            Some(&id) => Err(Error::Forgotten(id)),
            None => Ok(deleted),
        }
    }

    fn encoded_entry(&self, id: NeedleId) -> Option<&Row> {
        self.encoded.as_ref()?.get(&id)
    }

    fn is_same_entry(&self, ours: &Row) -> bool {
        self.encoded_entry(ours.id)
            .is_some_and(|it| it.offset == ours.offset && [ours.size, -1].contains(&it.size))
    }

    /// Whether an entry of the `.idx` says something that the shards do not know.
    fn is_news(&self, ours: &Row) -> bool {
        let theirs = self.encoded_entry(ours.id);
        let is_later = |theirs: &Row| ours.offset > theirs.offset || self.lineage == Lineage::Unproven;
        if ours.live().is_none() {
            return !self.deleted.contains(&ours.id)
                && theirs.is_some_and(|it| ours.offset == 0 || is_later(it));
        }
        match self.lineage {
            _ if self.is_same_entry(ours) => false,
            Lineage::Part | Lineage::Earlier | Lineage::Lagging => ours.offset >= self.encoded_len,
            Lineage::Source | Lineage::Grown
                if theirs.is_none() && self.deleted.contains(&ours.id) && ours.offset < self.index_end =>
            {
                false
            }
            // One of the two indexes is damaged or old, and the records tell which.
            Lineage::Source => {
                self.leads_to_its_record(ours)
                    && theirs.is_none_or(|theirs| is_later(theirs) || !self.leads_to_its_record(theirs))
            }
            _ => true,
        }
    }

    fn leads_to_its_record(&self, entry: &Row) -> bool {
        let bytes = self.dat.as_ref().and_then(|(dat, _)| dat.read_vec(entry.offset, Head::LEN).ok());
        let head = bytes.and_then(|bytes| Head::parse(&bytes, self.shards.encoding.version).ok());
        head.is_some_and(|head| head.id == entry.id && [head.size.cast_signed(), -1].contains(&entry.size))
    }

    /// An index that is not its own may still meet a record of the right id here and there, so most must.
    fn has_own_index(&self) -> bool {
        let Some(plain) = &self.plain else { return false };
        let sample: Vec<_> =
            plain.values().filter(|entry| entry.live().is_some()).take(INDEX_SAMPLE).collect();
        10 * sample.iter().filter(|entry| self.leads_to_its_record(entry)).count() >= 9 * sample.len()
    }

    fn trace(&mut self) -> Lineage {
        let Some(&(ref dat, len)) = self.dat.as_ref() else { return Lineage::Unproven };
        let Self { revision, index_end, encoded_len, .. } = *self;
        match (Ancestry { shards: &self.shards, dat, len, revision, index_end, encoded_len }).trace() {
            Trace::Settled(lineage) => lineage,
            Trace::GrownFrom(len) => {
                self.encoded_len = len;
                Lineage::Grown
            }
            // With an index of its own it may be another replica, which is vacuumed at its own times.
            Trace::EarlierRevision if self.has_own_index() => Lineage::Unproven,
            Trace::SameRevision if self.plain.is_some() => Lineage::SameRevision,
            Trace::EarlierRevision | Trace::SameRevision => Lineage::Earlier,
        }
    }

    /// The ids of the records that were appended since the encode. `None` if their chain is broken.
    fn appended_ids(&self) -> Option<HashSet<NeedleId>> {
        let ((dat, len), mut ids, mut at) = (self.dat.as_ref()?, HashSet::new(), self.encoded_len);
        while at < *len {
            let head = Head::parse(&dat.read_vec(at, Head::LEN).ok()?, self.shards.encoding.version).ok()?;
            ids.insert(head.id);
            at += head.record_len();
        }
        (at == *len).then_some(ids)
    }
}

/// An `.idx` beside its `.dat` wins. Its length overrules the `likely` width.
fn read_idx(files: &ShardFiles, likely: Option<OffsetWidth>) -> disk::Result<Option<Vec<Row>>> {
    let mut found =
        files.in_both_dirs("idx").into_iter().map(|path| files.disk().open_if_present(&path, Open::Read));
    let Some(file) = found.find_map(disk::Result::transpose).transpose()? else { return Ok(None) };
    let len = file.stat()?.len;
    let fits = |width: &OffsetWidth| len.is_multiple_of(width.row_len() as u64);
    let width = likely.into_iter().chain(OffsetWidth::ALL).find(fits).or(likely).unwrap_or(OffsetWidth::Four);
    IndexFile::new(&file, width)?.read(0..u64::MAX).map(Some)
}
