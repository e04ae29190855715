//! What the folders hold of one encoded volume, and what follows from that.
//!
//! The shards, the index and the `.vif` may each be on another disk, and a disk may have shards of an earlier
//! encode. The `.vif` beside a shard says which encode it is from; the latest on this server is the current one.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use super::{
    Error, Result, ShardFiles, SortedIndex,
    sums::{BadSums, Sums},
};
use crate::{
    disk::{self, Disk, Open, Stat},
    format::{Encoding, ShardId, ShardSet, VolumeInfo, VolumeName},
};

/// What one folder has under the volume's name.
pub(crate) struct Holding {
    pub(crate) files: ShardFiles,
    /// Complete or not.
    pub(super) shards: BTreeMap<ShardId, Stat>,
    /// Each `.ecx`.
    pub(super) indexes: Vec<(PathBuf, Stat)>,
    /// Whether an `.ecj` has entries.
    pub(super) has_deletes: bool,
    pub(super) dat: Option<Stat>,
    pub(super) info: Option<VolumeInfo>,
    pub(super) sums: Option<std::result::Result<Sums, BadSums>>,
}

impl Holding {
    fn survey(files: ShardFiles) -> disk::Result<Self> {
        let disk = files.disk();
        let (mut shards, mut indexes, mut has_deletes) = (BTreeMap::new(), Vec::new(), false);
        for id in ShardSet::ALL.iter() {
            shards.extend(disk.stat(&files.shard(id))?.map(|stat| (id, stat)));
        }
        for path in files.in_both_dirs("ecx") {
            has_deletes |= disk.stat(&path.with_extension("ecj"))?.is_some_and(|stat| stat.len > 0);
            indexes.extend(disk.stat(&path)?.map(|stat| (path, stat)));
        }
        let sums = files.read("ecsum")?.and_then(|bytes| Sums::parse(&bytes).transpose());
        let (dat, info) = (disk.stat(&files.in_data_dir("dat"))?, files.read_info()?);
        Ok(Self { files, shards, indexes, has_deletes, dat, info, sums })
    }

    /// Every shard that has a file, complete or not.
    pub(crate) fn shard_files(&self) -> ShardSet {
        self.shards.keys().copied().collect()
    }

    pub(crate) fn has_index(&self) -> bool {
        !self.indexes.is_empty()
    }

    /// Whether a plain volume, local or tiered, shares the `.vif`.
    pub(crate) fn has_plain_volume(&self) -> bool {
        self.dat.is_some() || self.info.as_ref().is_some_and(|info| !info.files.is_empty())
    }

    /// What the `.vif` says of the plain volume, if there is one.
    pub(crate) fn plain_info(&self) -> VolumeInfo {
        self.info.clone().filter(|_| self.has_plain_volume()).unwrap_or_default()
    }

    /// What the `.vif` says of the encode.
    pub(crate) fn recorded(&self) -> Option<Encoding> {
        self.info.as_ref().and_then(Encoding::recorded_in)
    }

    /// What the `.ecsum` says of it, which is the layout alone.
    fn summed(&self) -> Option<Encoding> {
        let ec_shard_config = Some(self.sums.as_ref()?.as_ref().ok()?.config);
        let version = self.info.as_ref().map_or(0, |info| info.version);
        Some(Encoding::of(&VolumeInfo { version, ec_shard_config, ..VolumeInfo::default() }))
    }

    /// One of the two is wrong, and reading by that one would give the wrong bytes.
    fn contradicts_itself(&self) -> bool {
        self.recorded()
            .zip(self.summed())
            .is_some_and(|(recorded, summed)| !recorded.is_laid_out_like(&summed))
    }
}

pub(crate) struct Inventory {
    pub(crate) name: VolumeName,
    pub(crate) holdings: Vec<Holding>,
    /// Why a folder is not among the holdings.
    pub(super) unreadable: Option<disk::Error>,
}

impl Inventory {
    /// A folder that cannot be read is left out, so that the shards in the others are still served.
    pub(crate) fn survey(name: &VolumeName, folders: impl IntoIterator<Item = ShardFiles>) -> Self {
        let mut inventory = Self { name: name.clone(), holdings: Vec::new(), unreadable: None };
        for files in folders {
            match Holding::survey(files) {
                Ok(holding) => inventory.holdings.push(holding),
                Err(error) => {
                    tracing::error!("ec volume {}: {error}", name.id);
                    inventory.unreadable = Some(error);
                }
            }
        }
        inventory
    }

    /// For work that must not overlook a file.
    pub(crate) fn of_every_folder(self) -> disk::Result<Self> {
        self.unreadable.clone().map_or(Ok(self), Err)
    }

    pub(crate) fn holding(&self, disk_id: u32) -> Option<&Holding> {
        self.holdings.iter().find(|holding| holding.files.disk_id == disk_id)
    }

    pub(crate) fn has_shards(&self) -> bool {
        self.holdings.iter().any(|holding| !holding.shards.is_empty())
    }

    /// The current encode.
    pub(crate) fn encoding(&self) -> Encoding {
        let recorded = self.holdings.iter().filter_map(Holding::recorded);
        let latest = recorded.max_by_key(|encoding| (encoding.encoded_at_ns, encoding.dat_len));
        latest.or_else(|| self.holdings.iter().find_map(Holding::summed)).unwrap_or_else(|| {
            // The oldest releases recorded only the version. A plain volume's expiry is not that of its shards.
            let mut infos = self.holdings.iter().filter_map(|holding| {
                let info = holding.info.clone()?;
                Some(if holding.has_plain_volume() { VolumeInfo { expire_at_sec: 0, ..info } } else { info })
            });
            Encoding::of(&infos.next().unwrap_or_default())
        })
    }

    /// The encode that a folder's shards are from.
    pub(crate) fn encoding_in(&self, holding: &Holding) -> Encoding {
        holding.recorded().unwrap_or_else(|| {
            let current = self.encoding();
            holding.summed().filter(|summed| !summed.is_laid_out_like(&current)).unwrap_or(current)
        })
    }

    /// The folders whose files are from the current encode.
    pub(super) fn current(&self) -> impl Iterator<Item = &Holding> {
        let current = self.encoding().encoded_at_ns;
        self.holdings.iter().filter(move |holding| self.encoding_in(holding).encoded_at_ns == current)
    }

    /// The shards in a folder that are as long as their encode made them.
    pub(crate) fn complete_in(&self, holding: &Holding) -> ShardSet {
        let encoding = self.encoding_in(holding);
        // With no record, a `.dat` here is that of an encode which did not get as far as writing one.
        let source = holding.dat.filter(|_| holding.recorded().is_none());
        let len = encoding.shard_len().or(source.map(|dat| encoding.ratio.shard_len(dat.len))).unwrap_or(0);
        let whole = holding.shards.iter().filter(|(_, stat)| stat.len >= len.max(1));
        whole.map(|(&id, _)| id).filter(|&id| encoding.ratio.all().contains(id)).collect()
    }

    /// Each `.ecx` of the current encode, once.
    pub(super) fn indexes(&self) -> Vec<(&ShardFiles, &PathBuf, Stat)> {
        let mut indexes: Vec<_> = self
            .current()
            .flat_map(|holding| holding.indexes.iter().map(|(path, stat)| (&holding.files, path, *stat)))
            .collect();
        indexes.sort_by_key(|&(_, path, _)| path);
        indexes.dedup_by_key(|&mut (_, path, _)| path);
        indexes
    }

    /// The `.ecx` to go by. A shorter one is what a broken copy left, and one that was changed later has had
    /// deletes folded into it by Go.
    pub(super) fn index(&self) -> Result<(&ShardFiles, &PathBuf, Stat)> {
        if self.current().any(Holding::contradicts_itself) {
            return Err(Error::Contradiction);
        }
        let indexes = self.indexes();
        let has_rivals = indexes.len() > 1;
        let rank = |&(files, path, stat): &(&ShardFiles, &PathBuf, Stat)| {
            (has_rivals && is_sound_index(files, path), stat.len, stat.modified)
        };
        indexes.into_iter().max_by_key(rank).ok_or(Error::NoIndex)
    }

    pub(crate) fn lacks_sound_index(&self) -> bool {
        self.has_shards() && !self.indexes().iter().any(|(files, path, _)| is_sound_index(files, path))
    }

    /// Whether there are shards that cannot be mounted for want of an index.
    pub(crate) fn lacks_index(&self) -> bool {
        self.has_shards() && self.indexes().is_empty()
    }

    /// The checksums of the current encode. A damaged file counts only if there is no sound one.
    pub(super) fn sums(&self) -> std::result::Result<Option<&Sums>, BadSums> {
        let found = self.current().filter_map(|holding| holding.sums.as_ref());
        found.max_by_key(|sums| sums.is_ok()).map(|sums| sums.as_ref().map_err(|&error| error)).transpose()
    }

    /// The folder for new files of the current encode: the one with the most shards.
    pub(crate) fn home(&self) -> Result<&Holding> {
        self.current().max_by_key(|holding| (holding.has_index(), holding.shards.len())).ok_or(Error::NoIndex)
    }

    /// Where to look for a file that a peer asks for, best first. It takes all that it gets for one encode.
    pub(crate) fn places_for(&self, extension: &str) -> Vec<(&Disk, PathBuf)> {
        let mut holdings: Vec<_> = self.current().collect();
        holdings.sort_by_key(|holding| holding.recorded().is_none());
        let index = self.index().ok().filter(|_| matches!(extension, "ecx" | "ecj"));
        let index = index.map(|(files, path, _)| (files.disk(), path.with_extension(extension)));
        let others = holdings.into_iter().flat_map(|Holding { files, .. }| {
            files.in_both_dirs(extension).into_iter().map(move |path| (files.disk(), path))
        });
        index.into_iter().chain(others).collect()
    }

    /// Whether another folder has the `.vif` that this one lacks.
    pub(super) fn has_record_for(&self, holding: &Holding) -> bool {
        holding.recorded().is_none() && self.current().any(|other| other.recorded().is_some())
    }

    /// A `.vif` that a `.dat` shares is left to the loading of that, which writes a new one.
    pub(crate) fn set_garbled_infos_aside(&self) -> disk::Result<()> {
        let is_bare = |it: &&Holding| it.info.is_none() && it.dat.is_none() && !it.shards.is_empty();
        self.holdings.iter().filter(is_bare).try_for_each(|holding| holding.files.set_garbled_info_aside())
    }

    /// Gives a folder its own copy of what its shards need, so that they outlast the disk that has it now.
    pub(crate) fn copy_index_to(&self, holding: &Holding) -> Result<()> {
        let (source, index, _) = self.index()?;
        let files = &holding.files;
        if self.has_record_for(holding) {
            files.record(&self.encoding(), holding.plain_info())?;
        }
        // The `.ecx` comes last: once it is there, the folder needs no other.
        for extension in ["ecj", "ecx"].into_iter().filter(|_| !holding.has_index()) {
            let target = files.in_index_dir(extension);
            if let Some(from) = source.disk().open_if_present(&index.with_extension(extension), Open::Read)?
                && !files.disk().exists(&target)?
            {
                let (staged, stat) = (files.disk().stage(&target)?, from.stat()?);
                from.copy_to(0..stat.len, staged.file())?;
                staged.file().set_modified(stat.modified);
                staged.commit()?;
            }
        }
        Ok(())
    }

    /// Deletes the shards, and all that goes with them, in the folders that are `doomed`.
    pub(crate) fn discard(&self, doomed: impl Fn(&Holding) -> bool, reason: &str) -> disk::Result<()> {
        let (doomed, spared): (Vec<_>, Vec<_>) = self.holdings.iter().partition(|holding| doomed(holding));
        // All folders share `-dir.idx`.
        let in_use = |path: &PathBuf| {
            let mut users = spared.iter().filter(|holding| !holding.shards.is_empty());
            users.any(|holding| path.parent() == Some(&holding.files.folder.index_dir))
        };
        for holding in doomed {
            let files = &holding.files;
            // Without the `.ecx`, what a crash leaves of the rest is never mounted, with or without its deletes.
            let mut paths = files.in_both_dirs("ecx");
            paths.extend(["ecj", "ecsum"].iter().flat_map(|extension| files.in_both_dirs(extension)));
            paths.retain(|path| !in_use(path));
            paths.extend(holding.shards.keys().map(|&id| files.shard(id)));
            // One that does not parse may be all that there is of a tiered volume.
            paths.extend(
                (holding.info.is_some() && !holding.has_plain_volume()).then(|| files.in_data_dir("vif")),
            );
            paths.iter().try_for_each(|path| files.disk().delete(path, reason))?;
            files.disk().sync_dir(&files.folder.data_dir)?;
        }
        Ok(())
    }
}

fn is_sound_index(files: &ShardFiles, path: &Path) -> bool {
    let index = files.disk().open(path, Open::Read).and_then(SortedIndex::open);
    index.and_then(|index| index.looks_whole()).unwrap_or(false)
}
